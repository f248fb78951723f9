"""What is measured, where, when and by which platform; and the covariances of pairs of those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.mixture import (
    ALONG_AXES,
    ALONG_DIAGONALS,
    DURATION,
    KNOTS,
    LAST_ROOT,
    N_SHAPE,
    RANGE,
    SMOOTHNESS,
    VARIANCE,
    Mixture,
)

# The platform without bias or noise.
TRUTH = -1
_SAMPLED_STEPS = 20
# Close values of a smooth field are collinear to within the error of the tabulated correlations.
# Noise of at least this share of their variance keeps their matrix positive definite.
LEAST_NOISE = 1e-6
_ROUGH = 0.75  # a smoothness up to which that is not needed


@dataclass(frozen=True)
class Measurements:
    """Means of the field over footprints, each as one platform sees it.

    A measurement is ``gain * (design @ slopes + the residual field) + bias @ offsets + noise``.

    Attributes
    ----------
    footprints : Footprints
        One for each of the n measurements.
    static : ndarray of shape (n_nodes, n_static)
        The standardised covariates that weigh the field's components at each node.
    step, platform : ndarray of shape (n,)
    group : ndarray of shape (n,)
        Measurements of platform 0 with the same sensor group share an offset.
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


class PairCovariances:
    """Double averages of a mixture over the nodes of two footprints, with gains and noise.

    Parameters
    ----------
    measurements : Measurements
    mixture : Mixture
    free : ndarray of int, optional
        The positions in the mixture's vector of the parameters to differentiate by.
    """

    def __init__(
        self, measurements: Measurements, mixture: Mixture, free: Integers | None = None
    ) -> None:
        shares, nodes = measurements.footprints.weights, measurements.footprints.nodes
        static = measurements.static.take(shares.indices, axis=0)
        weights = np.ascontiguousarray(mixture.weights(static))
        a, b = mixture.shape[:, ALONG_AXES], mixture.shape[:, ALONG_DIAGONALS]
        variance, range_, duration = np.exp(mixture.shape[:, [VARIANCE, RANGE, DURATION]].T)
        shape = np.column_stack(
            [variance, range_**-2, duration**-2, a, b, np.sqrt(1 + a**2 + b**2)]
        )
        self._free = np.zeros(0, dtype=np.intp) if free is None else free
        smooth = np.isin(np.arange(mixture.n_components) * N_SHAPE + SMOOTHNESS, self._free).any()
        self._arguments = (
            shares.indptr.astype(np.intp),
            nodes.take(shares.indices, axis=0),
            weights,
            weights * shares.data[:, None],
            np.ascontiguousarray(static),
            np.column_stack([measurements.step, measurements.platform, measurements.group]),
            shape,
            mixture.tables(bool(smooth)),
            mixture.gains,
            np.exp(mixture.noise),
            LEAST_NOISE * bool(mixture.shape[:, SMOOTHNESS].max() > np.log(_ROUGH)),
        )

    def __call__(self, first: Integers, second: Integers) -> tuple[Floats, Floats]:
        """Return the covariances, with shape (n_pairs,), and their slopes, (n_pairs, n_free)."""
        return _covariances(first, second, self._free, *self._arguments)

    def dense(self) -> Floats:
        """Return the covariances of all the measurements, with shape (n, n)."""
        n = len(self._arguments[0]) - 1
        return self(*np.divmod(np.arange(n * n), n))[0].reshape(n, n)


@compiled
def _covariances(
    first: Integers,
    second: Integers,
    free: Integers,
    starts: Integers,
    nodes: Floats,
    weights: Floats,
    shares: Floats,
    static: Floats,
    labels: Integers,
    shape: Floats,
    tables: Floats,
    gain: Floats,
    noise: Floats,
    least: float,
) -> tuple[Floats, Floats]:
    values, slopes = np.empty(len(first)), np.empty((len(first), len(free)))
    n_components, width, n_platforms = len(shape), static.shape[1] + 1, len(gain) - 1
    at_alpha = N_SHAPE * n_components
    at_gain = at_alpha + width * n_components
    # `whole` is laid out as the mixture's vector. `held` has each node's part of each component.
    whole = np.zeros(at_gain + 2 * n_platforms + 1)
    held = np.zeros((2 * np.diff(starts).max(), n_components))
    wanted, scale = len(free) > 0, KNOTS / LAST_ROOT
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        one, n_one, other, n_other = starts[i], starts[i + 1], starts[j], starts[j + 1]
        n_one, n_other = n_one - one, n_other - other
        lag = float(labels[i, 0] - labels[j, 0]) ** 2
        both, field = gain[labels[i, 1]] * gain[labels[j, 1]], 0.0
        if wanted:
            whole[:] = 0
            held[: n_one + n_other] = 0
        for c in range(n_components):
            variance, near = shape[c, 0], shape[c, 1]
            a, b, middle = shape[c, 3], shape[c, 4], shape[c, 5]
            in_time = lag * shape[c, 2]
            total = by_xx = by_yy = by_xy = by_time = by_smoothness = 0.0
            for p in range(n_one):
                for q in range(n_other):
                    dx = nodes[one + p, 0] - nodes[other + q, 0]
                    dy = nodes[one + p, 1] - nodes[other + q, 1]
                    xx, yy, xy = dx * dx * near, dy * dy * near, 2 * dx * dy * near
                    square = max((middle + a) * xx + (middle - a) * yy + b * xy, 0.0) + in_time
                    root = math.sqrt(math.sqrt(square)) * scale
                    if root >= KNOTS:
                        continue
                    k = int(root)
                    u, share = root - k, variance * shares[one + p, c] * shares[other + q, c]
                    c1, c2, c3 = tables[c, k, 1], tables[c, k, 2], tables[c, k, 3]
                    part = share * (tables[c, k, 0] + u * (c1 + u * (c2 + u * c3)))
                    total += part
                    if wanted:
                        held[p, c] += part
                        held[n_one + q, c] += part
                        slope = (
                            share * (c1 + u * (2 * c2 + 3 * u * c3)) * root / (4 * square + 1e-300)
                        )
                        by_xx += slope * xx
                        by_yy += slope * yy
                        by_xy += slope * xy
                        by_time += slope * in_time
                        c1, c2, c3 = tables[c, k, 5], tables[c, k, 6], tables[c, k, 7]
                        by_smoothness += share * (tables[c, k, 4] + u * (c1 + u * (c2 + u * c3)))
            field += total
            if wanted:
                at, plain = N_SHAPE * c, (by_xx + by_yy) * both
                whole[at + VARIANCE] = both * total
                whole[at + RANGE] = -2 * (middle * plain + both * (a * (by_xx - by_yy) + b * by_xy))
                whole[at + DURATION] = -2 * both * by_time
                whole[at + ALONG_AXES] = plain * a / middle + both * (by_xx - by_yy)
                whole[at + ALONG_DIAGONALS] = plain * b / middle + both * by_xy
                whole[at + SMOOTHNESS] = both * by_smoothness

        own = labels[i, 1]
        is_same = i == j and own >= 0
        is_sensor = own == 0 and labels[j, 1] == 0 and labels[i, 2] == labels[j, 2]
        raised = 1.0
        if is_same and noise[own] < least * both * field:
            raised, is_same = 1 + least, False
        values[pair] = raised * both * field + is_same * noise[own] + is_sensor * noise[n_platforms]
        if not wanted:
            continue
        for p in range((n_one + n_other) * (n_components > 1)):
            node, total = one + p if p < n_one else other + p - n_one, 0.0
            for c in range(n_components):
                total += held[p, c]
            for c in range(1, n_components):
                pull = both * (held[p, c] - weights[node, c] * total)
                whole[at_alpha + width * c] += pull
                for k in range(1, width):
                    whole[at_alpha + width * c + k] += pull * static[node, k - 1]
        whole[at_gain + own] += gain[labels[j, 1]] * field
        whole[at_gain + labels[j, 1]] += gain[own] * field
        if raised > 1:
            whole *= raised
        whole[at_gain + n_platforms + own] = is_same * noise[own]
        whole[-1] = is_sensor * noise[n_platforms]
        for k in range(len(free)):
            slopes[pair, k] = whole[free[k]]
    return values, slopes
