"""What is measured, where, when and by which platform; observed and wanted alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.observation import Footprints

# The platform without bias or noise.
TRUTH = -1
_SAMPLED_STEPS = 20


@dataclass(frozen=True)
class Measurements:
    """Means of the field over footprints, each as one platform sees it.

    A measurement is ``gain * (design @ slopes + the residual field) + bias @ offsets + noise``.

    Attributes
    ----------
    footprints : Footprints
        One for each of the n measurements.
    traits : ndarray of shape (n_nodes, n_traits)
        The standardised covariates that weigh the field's components at each node.
    step, platform : ndarray of shape (n,)
    unit : ndarray of shape (n,)
        Measurements of platform 0 with the same unit share a lasting offset.
    design, bias : ndarray of shape (n, p) and (n, b)
        The footprints' mean covariates, for the field's mean and for the platforms' biases.
    """

    footprints: Footprints
    static: Floats
    step: Integers
    platform: Integers
    group: Integers
    design: Floats
    bias: Floats

    def __len__(self) -> int:
        return len(self.step)

    @classmethod
    def join(cls, parts: Sequence[Measurements]) -> Measurements:
        """Put measurements end to end."""
        names = ("static", "step", "platform", "group", "design", "bias")
        columns = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
        return cls(Footprints.join([part.footprints for part in parts]), *columns)

    @property
    def is_point(self) -> Mask:
        """Whether each footprint has a single node."""
        return np.diff(self.footprints.weights.indptr) == 1

    def columns(self, gain: Floats) -> Floats:
        """Return the matrix whose product with slopes and offsets is the mean: (n, p + b)."""
        return np.hstack([gain[self.platform, None] * self.design, self.bias])

    def places(self, pace: float) -> Floats:
        """Return the centroids, with each step `pace` metres long: shape (n, 3)."""
        return np.column_stack([self.footprints.centres, pace * self.step])

    def pace(self) -> float:
        """Return the usual spacing within a platform and step, in metres.

        With steps of that length, the neighbours of a measurement spread over space and time
        alike, whatever the covariance turns out to be.
        """
        centres, spacing = self.footprints.centres, []
        steps = np.unique(self.step)
        for step in steps[:: -(-len(steps) // _SAMPLED_STEPS)] if len(steps) > 1 else ():
            for platform in np.unique(self.platform):
                xy = centres[(self.step == step) & (self.platform == platform)]
                if (count := min(len(xy) - 1, 4)) > 0:
                    spacing.append(KDTree(xy).query(xy, [count + 1])[0].ravel() / np.sqrt(count))
        usual = float(np.median(np.concatenate(spacing))) if spacing else 0.0
        return usual or self.footprints.diameter / 10
