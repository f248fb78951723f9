"""Means over areas and windows from a fitted kriging model, with its trend."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import reproject
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.kriging.block import BlockKriging
from mlfusion.geostat.observation import Footprints
from mlfusion.models.kriging.regressor import KrigingRegressor

_TILE_NODES = 200_000
_SAMPLED_STEPS = 31  # of a longer window, for the mean of the covariates
_NODES_PER_SIDE = 10, 20, 40
_CONVERGED = 0.02  # the change in an area's variance, as a share, that is not worth more nodes


def resolve_nodes(model: KrigingRegressor, cover: Callable[[int], Footprints]) -> int:
    """Double the nodes along a side of the area that `cover` lays out until its variance holds."""
    previous = np.inf
    for per_side in _NODES_PER_SIDE:
        blocks = BlockKriging(model.record_, model.covariance_, cover(per_side))
        # What the area shares with a far place is no part of what the nodes must resolve.
        variance = blocks.own_variance(1)[0] - model.covariance_(1e12, 0)
        if abs(variance - previous) <= _CONVERGED * variance:
            return per_side // 2
        previous = variance
    return per_side


def krige_blocks(
    model: KrigingRegressor, blocks: Footprints, windows: Integers
) -> tuple[Floats, Floats]:
    """Return each block's mean and its error variance, both with shape (n_windows, n_blocks).

    `blocks` are on the model's plane, and `windows`, of shape (n_windows, 2), holds the first
    and last step of each. Every covariate of the model must have a grid.
    """
    mean, variance = np.empty((2, len(windows), len(blocks)))
    size = max(1, _TILE_NODES * len(blocks) // len(blocks.nodes))
    work = [(start, w) for start in range(0, len(blocks), size) for w in range(len(windows))]
    for start, number in track(work, "Upscaling", len(work)):
        tile = slice(start, start + size)
        if number == 0:
            kriging = BlockKriging(model.record_, model.covariance_, blocks[tile])
            design = _BlockDesign(model, kriging.blocks)
        first, last = windows[number]
        kriged = model.trend_.apply(kriging.krige(first, last), design.over(first, last))
        mean[number, tile], variance[number, tile] = kriged
    return mean, variance


class _BlockDesign:
    """The covariates of a model, averaged over the nodes and steps at which they have a value."""

    def __init__(self, model: KrigingRegressor, blocks: Footprints) -> None:
        self.model, self.weights = model, blocks.weights
        self.constant: Floats | None = np.empty((len(blocks), 0))
        if not model.drift_.names:
            return
        frame, (time,) = model.frame_, model.steps()
        native = reproject(blocks.nodes, frame.projection.plane, frame.projection.crs)
        self.nodes = frame.rows(pd.DataFrame(native, columns=["x", "y"]).assign(time=time))
        timed = any(grid.timed for grid in model.covariates_.grids.values())
        self.constant = None if timed else self._mean(self.nodes.step[:1])

    def over(self, first: int, last: int) -> Floats:
        if self.constant is not None:
            return self.constant
        return self._mean(np.unique(np.linspace(first, last, _SAMPLED_STEPS).round().astype(int)))

    def _mean(self, steps: Integers) -> Floats:
        total, share = np.zeros((2, self.weights.shape[0], len(self.model.drift_.names)))
        axis, nodes = self.nodes.axis, self.nodes
        delay = nodes.time[0] - axis.start(nodes.step[0])
        for step in steps:
            time = np.full(len(nodes), axis.start(step) + delay)
            rows = replace(nodes, step=np.full(len(nodes), step), time=time)
            design = self.model.drift_.design(self.model.covariates_.attach(rows))
            total += self.weights @ np.nan_to_num(design)
            share += self.weights @ ~np.isnan(design)
        return total / np.where(share > 0, share, np.nan)
