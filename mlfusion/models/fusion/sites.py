"""At a sensor's own place, use its reading; or if it is silent, its site effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Panel, Targets
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.core.data.splitters import predict_folds
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.geostat.covariance.kernels import compiled, nearest_site, weigh
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.calibration import Calibration
from mlfusion.models.fusion.learner import Learner
from mlfusion.models.fusion.recipe import CrossFit

_RADII = 2.0 ** np.arange(-6, 0.5, 0.5)  # in sensor spacings
# Shares of the held-out squared error: a gain that is no luck, and a loss that does no harm.
_CLEAR_GAIN, _HARMLESS = 0.02, 0.001
_ROUNDS, _MOST_STEPS = 3, 120
_WET_READINGS = 20
_TILE_ROWS = 25_000


@dataclass(frozen=True)
class SiteCorrection:
    """What the blend misses at each sensor, which fades out as ``(1 - distance / radius) ** 2``.

    The blend treats a part of each reading as noise, since that is best for other places. This
    gives that part back to the sensor's own, so that the map passes through the readings.

    Attributes
    ----------
    radius : float
        Metres.
    floor : float or None
        The dry value of an intermittent variable, whose site effects are ratios less one.
    panel : Panel
    residuals : ndarray of shape (n_steps, n_sites)
        Reading minus blend; NaN where the sensor is silent.
    effects : ndarray of shape (n_sites, 2)
        What the blend misses on average while the sensor is silent, and while all are.
    """

    radius: float
    floor: float | None
    panel: Panel
    residuals: Floats
    effects: Floats

    @classmethod
    def fit(
        cls,
        folds: CrossFit,
        calibration: Calibration,
        rows: Rows,
        covariates: Covariates,
        floor: float | None,
        n_jobs: int | None,
    ) -> SiteCorrection:
        """Choose the radius on held-out sensors, and find the site effects of the training rows."""
        panel, learner = Panel.of(rows.labelled), folds.learner
        radius = _radius(folds, calibration, panel.spacing)
        effects = _site_effects(learner, calibration, rows, covariates, floor, n_jobs)
        blank = cls(radius, floor, panel, effects, effects)
        return blank.with_data(learner, calibration, rows, n_jobs)

    def with_data(
        self, learner: Learner, calibration: Calibration, rows: Rows, n_jobs: int | None
    ) -> SiteCorrection:
        """Return a copy with the residuals of these rows. A new sensor has no site effect."""
        read = rows.labelled
        panel, places = Panel.of(read), read.as_places()
        tiles = [slice(start, start + _TILE_ROWS) for start in range(0, len(read), _TILE_ROWS)]
        blend = run_threads(
            lambda t: calibration.predict(learner.predict(places[t])), tiles, n_jobs, "Fitting"
        )
        residuals = panel.lay_out(read, read.value - np.concatenate(blend))
        was = same_sites(panel.xy, self.panel.xy)
        effects = np.where(was[:, None] < 0, 0, self.effects[was])
        return replace(self, panel=panel, residuals=residuals, effects=effects)

    def apply(self, rows: Rows, blend: Floats) -> Floats:
        """Return the prediction at places, given the blend there."""
        every, result = self.panel.locate(rows), blend.copy()
        distance = nearest_site(every.xy, self.panel.xy, np.full(len(every.xy), -1))
        targets, near = every.at(np.flatnonzero(distance < self.radius))
        if near.size:
            result[near] = self._corrected(targets, blend[near])
        return result

    def _corrected(self, targets: Targets, blend: Floats) -> Floats:
        steps, line = targets.lines
        residuals = np.where(steps[:, None] < 0, np.nan, self.residuals[steps])
        silent = np.isnan(residuals)
        effects = silent * self.effects.T[1 * (steps < 0)]
        table = np.dstack([np.ones(silent.shape), np.nan_to_num(residuals), effects])
        # Probes within a metre of each other are at one site.
        inner = min(1.0, self.radius / 10)

        def weights(part: slice) -> Floats:
            return _odds(targets.xy[part], self.panel.xy, inner, self.radius)

        total, residual, effect = weigh(replace(targets, step=line), weights, table).T
        if self.floor is None:
            return blend + (residual + effect) / (1 + total)
        excess = blend - self.floor
        corrected = excess + (residual + effect * excess) / (1 + total)
        return self.floor + np.where(corrected > 1e-9 * excess, corrected, 0)


@compiled
def _odds(places: Floats, sites: Floats, inner: float, radius: float) -> Floats:
    """Return ``f / (1 - f)`` of each site's share ``f``, so that the nearest outweighs the rest."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty((len(places), len(sites)))
    for i in range(len(places)):
        for j in range(len(x)):
            distance = np.sqrt((x[j] - places[i, 0]) ** 2 + (y[j] - places[i, 1]) ** 2)
            share = min(max((radius - distance) / (radius - inner), 0.0), 1.0) ** 2
            result[i, j] = share / max(1 - share, 1e-14)
    return result


def _radius(folds: CrossFit, calibration: Calibration, spacing: float) -> float:
    """Return the radius that helps held-out sensors most, or else the greatest that does no harm.

    Where no two sensors are close, nothing can show harm. So the latter is also held to half the
    share of the variance within steps that the neighbours explain.
    """
    near, base, value = folds.neighbours, folds.base, folds.rows.value
    if not len(near.get("row", ())):
        return spacing * _RADII[0]
    error = (value - calibration.predict(base))[near["row"]]
    shares = (1 - near["gap"] / (spacing * _RADII[:, None])).clip(0) ** 2
    left = ((error - shares * (near["value"] - calibration.predict(near))) ** 2).sum(axis=1)
    loss = left / max(error @ error, 1e-300) - 1
    nearby, everywhere = (np.mean((base[name] - value) ** 2) for name in ("mean", "step_mean"))
    explained = 1 - nearby / everywhere if everywhere else 0
    harmless = _RADII[(np.maximum.accumulate(loss) <= _HARMLESS) & (explained / 2 >= _RADII)].max(
        initial=_RADII[0]
    )
    return spacing * float(max(harmless, _RADII[loss.argmin()] * (loss.min() < -_CLEAR_GAIN)))


def _site_effects(
    learner: Learner,
    calibration: Calibration,
    rows: Rows,
    covariates: Covariates,
    floor: float | None,
    n_jobs: int | None,
) -> Floats:
    """Silence a third of the readings at a time, and average what the model then misses."""
    sites, steps = np.unique(rows.labelled.site), rows.labelled.steps[0]
    if len(steps) < 2 or len(sites) < 2:
        return np.zeros((len(sites), 2))
    rows = rows[np.isin(rows.step, steps[:: 1 + len(steps) // _MOST_STEPS])].labelled
    rows = learner.design.products.attach(rows)
    turn = np.random.default_rng(0).permutation(len(rows)) % _ROUNDS

    def predict(own: Any) -> list[Floats]:
        base = learner.with_data(rows[~own], covariates).predict(rows[own].renumbered())
        return [
            calibration.predict(base),
            calibration.predict(base | {"distance": base["distance"] + np.inf}),
        ]

    site: Integers = np.searchsorted(sites, rows.site)

    def total(values: Floats) -> Floats:
        return np.bincount(site, values, len(sites)).astype(float)

    found = predict_folds(predict, turn, n_jobs, "Fitting")
    if floor is None:
        return np.column_stack(
            [total(rows.value - blend) / (total(site * 0 + 1.0) + 1) for blend in found]
        )
    # Some wet days' worth of agreement keeps one shower from setting the ratio.
    prior = (
        _WET_READINGS * np.sum(rows.value - floor) / max(np.count_nonzero(rows.value > floor), 1)
        or 1.0
    )
    return np.column_stack(
        [total(rows.value - blend) / (total(blend - floor) + prior) for blend in found]
    )
