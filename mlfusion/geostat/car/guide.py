"""How the field would answer a change of each parameter, as learnt during the warm-up.

These are rough, and need only be fixed: they decide how well a chain mixes, not what it samples.
"""

from __future__ import annotations

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.car.model import Model, State


class Guide:
    """The directions of one chain's moves. All are 0 for a model without a field.

    Attributes
    ----------
    free : ndarray of shape (n,)
        The share of each of the field's modes that the data leave free.
    absorbed : ndarray of shape (n,)
        The part of the covariate that the data see, and the field can stand in for.
    bow : ndarray of shape (n,)
        The exponential's quadratic term, where only the coarse product sees the level.
    anchor, lean : ndarray of shape (n,)
        A cell's fine mean, or else its mean level; and the prior mean's usual departure from
        that, per unit of `slack`.
    exchange : float
        The spatial variance that can pass for a unit of white noise in the fine means.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.count = model, 0
        blank: Floats = np.zeros(len(model.scene.block))
        self.free = self.absorbed = self.bow = self.anchor = self.lean = self.level = blank
        self.exchange = 0.0

    def slack(self, state: State, precision: Floats) -> Floats:
        """Return the field's variance in each cell, given its neighbours and fine values."""
        stiffness = self.model.lattice.n_neighbours / state.spatial_variance
        return 1 / (stiffness + precision / (1 + state.cell_variance * precision))

    def learn(self, state: State, prior: Floats, precision: Floats) -> None:
        """Take in one state, with its prior means and fine precisions."""
        model, scene, lattice = self.model, self.model.scene, self.model.lattice
        self.count += 1
        # Recent states count for more, so that the start is forgotten.
        weight = 3 / (self.count + 2)
        lean = (scene.count > 0) * (prior - scene.mean) / self.slack(state, precision)
        self.lean = self.lean + weight * (lean - self.lean)
        self.level = self.level + weight * (state.level - self.level)
        self.anchor = np.where(scene.count > 0, scene.mean, self.level)
        if self.count % 10 != 1:
            return
        # What each product tells of a cell, as a precision.
        size, slope = np.median(scene.size), (state.coarse_gain / state.fine_gain) ** 2
        coarse = slope / (size * state.coarse_variance + slope * state.cell_variance)
        fine = precision / (1 + state.cell_variance * precision)
        # Averaging over a block hides the modes that are shorter than it.
        seen = np.exp(-lattice.eigenvalues * size / (12 if lattice.n_neighbours == 4 else 36))
        known = state.spatial_variance * (fine.mean() + coarse * seen)
        self.free = lattice.eigenvalues / (lattice.eigenvalues + known)
        if scene.covariate is not None:
            self.absorbed = lattice.to_cells((1 - self.free) * model.layer.modes[0])
        has, reach = scene.count > 0, model.layer.reach[1:]
        weights = reach / (state.spatial_variance * reach + np.median(1 / fine[has])) ** 2
        self.exchange = float(
            has[lattice.neighbours[has]].mean() * weights.sum() / (weights @ reach)
        )
        share = coarse / (coarse + scene.block_sums(fine) / scene.size)
        # The line through the coarse product takes up the constant and the linear part.
        square = (self.level - self.level.mean()) ** 2 / 2
        bow = share[scene.block] * (square - square.mean())
        self.bow = lattice.to_cells((1 - self.free) * lattice.to_modes(bow))
