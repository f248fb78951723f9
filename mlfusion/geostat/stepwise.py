"""Krige every time step with one covariance, with leave-one-out values in closed form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.panel import Panel, Targets
from mlfusion.geostat.likeness import LikenessCovariance
from mlfusion.geostat.pooled import PooledCovariance
from mlfusion.geostat.weighing import weigh


class StepKriging:
    """Ordinary kriging of several variables, step by step, with the same weights.

    The system is inverted once for each pattern of missing sites. That inverse also gives
    the prediction at each site without its own unit (Dubrule 1983). Only the dual weights
    are kept, so a prediction costs one product with the covariances of its place.

    Parameters
    ----------
    covariance : PooledCovariance or LikenessCovariance
        The nugget counts as noise, so the surface is smooth through the sites.
    panel : Panel
        The sites and their units.
    values : ndarray of shape (n_steps, n_sites, n_variables)
        The first variable's NaNs mark the missing sites; the others must be given elsewhere.
    traits : ndarray of shape (n_sites, n_traits), optional
        The sites' covariates, as the covariance takes them.

    Attributes
    ----------
    left_out : ndarray of shape (n_steps, n_sites, n_variables)
        The prediction at each site from the other units; NaN if there are none.
    """

    def __init__(
        self,
        covariance: PooledCovariance | LikenessCovariance,
        panel: Panel,
        values: Floats,
        traits: Floats | None = None,
    ) -> None:
        self.traits = np.zeros((len(panel.xy), 0)) if traits is None else traits
        self.covariance, self.xy = covariance, panel.xy
        self.dual = np.zeros(values.shape)
        self.constant = np.full((len(values), values.shape[2]), np.nan)
        self.left_out = np.full(values.shape, np.nan)

        signal = covariance.between(panel.xy, panel.xy, self.traits, self.traits)
        units, sizes = np.unique(panel.units, return_counts=True)
        moved = [panel.units == unit for unit in units[sizes > 1]]
        for present, steps in patterns(~np.isnan(values[:, :, 0])):
            self._solve(signal, values, present, steps, moved)

    def _solve(
        self, signal: Floats, values: Floats, present: Mask, steps: Integers, moved: list[Mask]
    ) -> None:
        sites = np.flatnonzero(present)
        n = len(sites)
        links = np.column_stack([signal[:, sites], np.ones(len(signal))])
        system = np.vstack([links[sites], np.append(np.ones(n), 0)])
        system[np.diag_indices(n)] += np.broadcast_to(self.covariance.nugget, len(signal))[sites]
        inverse = np.linalg.inv(system)
        known = values[steps[:, None], sites]
        # Solving for departures from one site keeps a constant step exactly constant.
        level = known[:, :1]
        solution = inverse[:, :n] @ (known - level)
        self.dual[steps[:, None], sites] = solution[:, :n]
        self.constant[steps] = solution[:, n] + level[:, 0]

        left_out = links @ solution + level
        own = np.diag(inverse)[:n, None] if n > 1 else np.nan
        left_out[:, sites] = known - solution[:, :n] / own
        for unit in moved:
            drop = np.flatnonzero(unit[sites])
            if len(drop) == n:
                left_out[:, unit] = np.nan
            elif len(drop):
                share = inverse[:, drop] @ np.linalg.inv(inverse[np.ix_(drop, drop)])
                left_out[:, unit] = links[unit] @ (solution - share @ solution[:, drop]) + level
        self.left_out[steps] = left_out

    def predict(self, targets: Targets, traits: Floats | None = None) -> Floats:
        """Return shape (n, n_variables); NaN for a step without readings.

        A training row is predicted from the other units. `traits` has shape (n, n_traits).
        """
        own = targets.own[targets.place]
        result = self.left_out[targets.step, own]
        if (own < 0).any():
            traits = np.zeros((len(own), 0)) if traits is None else traits
            by_place: Floats = np.empty((len(targets.own), traits.shape[1]))
            by_place[targets.place] = traits
            if (by_place[targets.place] != traits).any():
                xy, by_place = targets.xy[targets.place], traits
                targets = replace(targets, xy=xy, own=own, place=np.arange(len(own)))

            def weights(part: slice) -> Floats:
                places = targets.xy[part]
                return self.covariance.between(places, self.xy, by_place[part], self.traits)

            fresh = self.constant[targets.step] + weigh(targets, weights, self.dual)
            result[own < 0] = fresh[own < 0]
        result[targets.step < 0] = np.nan
        return result


def patterns(present: Mask) -> Iterator[tuple[Mask, Integers]]:
    """Yield each distinct, non-empty line of `present` with the numbers of the lines like it."""
    alike: dict[bytes, list[int]] = {}
    for step in np.flatnonzero(present.any(axis=1)):
        alike.setdefault(present[step].tobytes(), []).append(int(step))
    for steps in alike.values():
        yield present[steps[0]], np.array(steps)
