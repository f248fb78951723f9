"""Kriging with a trend: a lasting offset for each place, and slopes on the covariates."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.geostat.covariance.ard import fit_ard
from mlfusion.geostat.inverse_distance import inverse_distance
from mlfusion.geostat.kriging.stepwise import StepKriging, krige_steps
from mlfusion.geostat.twoway import fill_from_effects, split_effects

# How far a step's gain on the lasting pattern is expected to stray from one, as a variance.
_GAIN_VARIANCE = 0.25
# A slope is halved if its covariate departs from the kriged value in only this many readings.
_RIDGE = 20.0
# A slope that is fitted between sites is halved with this many of them.
_BETWEEN_RIDGE = 50.0
# Covariates are followed past their range at the sensors by at most this share of it.
_EXTRAPOLATION = 0.5


class TrendParts(NamedTuple):
    """A prediction, the lasting offset within it, and the covariates minus their kriged values."""

    prediction: Floats
    offset: Floats
    departures: Floats


class KrigedTrend:
    """The step's kriged readings, plus how the place differs from the sensors that were kriged.

    ``prediction = K[y] + gain (offset - K[offset]) + sum_j slope_j (x_j - K[x_j])``, where ``K``
    kriges one step. Each site's lasting offset is carried to other places by a covariance of
    its own, with the static covariates. Subtracting ``K[offset]`` also keeps the map from
    jumping when a wet or a dry sensor drops out. The slopes of the changing covariates are
    fitted within sites, where there are far more data than between them.

    Parameters
    ----------
    rows : Rows
        Training rows, all with a reading.
    design : ndarray of shape (n, n_covariates)
        Their known covariates, with NaN where missing.
    """

    def __init__(self, rows: Rows, design: Floats) -> None:
        self.panel = panel = Panel.of(rows)
        values = panel.lay_out(rows, rows.value)
        present = ~np.isnan(values)
        static, changing = self._standardise(rows, design)
        self.static = static

        effects = split_effects(values)
        daily = fit_ard(panel.xy, values - effects.site, static)
        offsets = np.broadcast_to(effects.site, values.shape)
        filled = [fill_from_effects(x) for x in changing]
        stack = np.stack([values, offsets, *filled], axis=2)
        self.daily = krige_steps(daily, panel, stack, static)
        self.usual = stack[present].mean(axis=0)

        departures = np.stack([values, offsets, *changing], axis=2) - self.daily.left_out
        self.slopes = _within_slopes(departures[:, :, 0], departures[:, :, 2:])
        rest = values - stack[:, :, 2:] @ self.slopes
        self.offsets = split_effects(rest).site
        # The covariates explain a part of the first offsets, which must not count twice.
        stack[:, :, 1] = self.offsets
        if len(self.slopes):
            self.daily = krige_steps(daily, panel, stack, static)
        self.usual[1] = stack[present][:, 1].mean()
        lasting = fit_ard(panel.xy, self.offsets[None], static)
        self.lasting = krige_steps(lasting, panel, self.offsets[None, :, None], static)
        self.gain, self.gain_left_out = _gains(rest, self.offsets)

    def predict(self, rows: Rows, design: Floats) -> TrendParts:
        """Predict any rows. Training rows are predicted from the other units."""
        targets = self.panel.locate(rows)
        standard = (design.clip(self.low, self.high) - self.centre) / self.scale
        static = standard[:, self.static_columns]
        # A missing covariate takes its value from the sites nearby, and so has no effect.
        for term in np.flatnonzero(np.isnan(static).any(axis=0)):
            nearby = inverse_distance(self.panel, self.static[None, :, term], targets.timeless())
            static[:, term] = np.where(np.isnan(static[:, term]), nearby.mean, static[:, term])
        static = np.nan_to_num(static)
        kriged = self.daily.predict(targets, static)
        kriged = np.where(np.isnan(kriged), self.usual, kriged)
        offset = np.nan_to_num(self.lasting.predict(targets.timeless(), static)[:, 0])
        own = targets.own[targets.place]
        gain = np.where(own < 0, self.gain[targets.step], self.gain_left_out[targets.step, own])
        gain[targets.step < 0] = 1

        departures = np.column_stack([offset, standard[:, self.changing]]) - kriged[:, 1:]
        prediction = kriged[:, 0] + gain * departures[:, 0]
        prediction += np.nan_to_num(departures[:, 1:]) @ self.slopes
        return TrendParts(prediction, offset, departures)

    def with_data(self, rows: Rows, design: Floats) -> KrigedTrend:
        """Return a copy that kriges these rows, with the fitted covariances, slopes and offsets.

        A new site has no offset of its own (NaN), and takes the one that the map gives its place.
        """
        twin = copy(self)
        twin.panel, was = _with_absent_sites(Panel.of(rows), self.panel)
        panel, is_new = twin.panel, was < 0
        standard = (design.clip(self.low, self.high) - self.centre) / self.scale
        twin.static = static = np.where(is_new[:, None], 0, self.static[was])
        for term, column in enumerate(self.static_columns):
            given = np.ma.masked_invalid(panel.lay_out(rows, standard[:, column])).mean(axis=0)
            static[:, term] = given.filled(static[:, term])

        def solved(fitted: StepKriging, stack: Floats) -> StepKriging:
            nuggets = np.asarray(fitted.covariance.nugget)
            nugget: Any = np.where(is_new, np.median(nuggets), nuggets[was])
            return krige_steps(replace(fitted.covariance, nugget=nugget), panel, stack, static)

        twin.offsets = np.where(is_new, np.nan, self.offsets[was])
        twin.lasting = solved(self.lasting, twin.offsets[None, :, None])
        offsets = np.where(np.isnan(twin.offsets), twin.lasting.left_out[0, :, 0], twin.offsets)
        offsets = np.nan_to_num(offsets)
        values = panel.lay_out(rows, rows.value)
        changing = (panel.lay_out(rows, standard[:, column]) for column in self.changing)
        filled = [fill_from_effects(x) for x in changing]
        stack = np.stack([values, np.broadcast_to(offsets, values.shape), *filled], axis=2)
        twin.daily = solved(self.daily, stack)
        twin.gain, twin.gain_left_out = _gains(values - stack[:, :, 2:] @ self.slopes, offsets)
        return twin

    def _standardise(self, rows: Rows, design: Floats) -> tuple[Floats, list[Floats]]:
        """Return the static covariates by site, and the changing ones by step and site."""
        masked = np.ma.masked_invalid(design)
        low, high = masked.min(axis=0).filled(0), masked.max(axis=0).filled(0)
        margin = _EXTRAPOLATION * (high - low)
        self.low, self.high = low - margin, high + margin
        self.centre = masked.mean(axis=0).filled(0)
        self.scale = np.where(high > low, masked.std(axis=0).filled(1), 1)
        self.static_columns, self.changing, static, changing = [], [], [], []
        for column in np.flatnonzero(high > low):
            standard = (design[:, column] - self.centre[column]) / self.scale[column]
            table = np.ma.masked_invalid(self.panel.lay_out(rows, standard))
            if table.std(axis=0).max() < 1e-3:
                self.static_columns.append(column)
                static.append(table.mean(axis=0).filled(0))
            else:
                self.changing.append(column)
                changing.append(table.filled(np.nan))
        return np.reshape(static, (len(static), len(self.panel.xy))).T, changing


class RootTrend:
    """A second opinion: the trend of the readings' square roots, with the place among its traits.

    On that scale one downpour or plume sways its neighbours less, and a place's offset grows with
    the level. Taking x and y as traits lets the covariance reach further one way than the other.
    Changing covariates get a second slope, which also sees their differences between sites.
    """

    def __init__(self, rows: Rows, design: Floats) -> None:
        self.least, self.gain, self.floor = float(rows.value.min()), 1.0, 0.0
        roots, design = self.roots(rows), np.hstack([design, rows.xy])
        self.trend = KrigedTrend(roots, design)
        parts = self.trend.predict(rows, design)
        x = np.nan_to_num(parts.departures[:, 1:])
        ridge = (x**2).sum(axis=0) * _BETWEEN_RIDGE / len(self.trend.panel.xy) + 1e-3 * len(x)
        error = roots.value - parts.prediction
        self.slopes = np.linalg.solve(x.T @ x + np.diag(ridge), x.T @ error)
        # Squaring a mean of roots falls short of the mean.
        excess = self._squares(parts).mean()
        self.gain = float(np.mean(rows.value - self.least) / excess) if excess > 0 else 1.0

    def roots(self, rows: Rows) -> Rows:
        """Return the rows on the scale that is kriged; negative below the fit's least reading."""
        excess = rows.value - self.least
        return replace(rows, value=np.sign(excess) * np.sqrt(abs(excess)))

    def with_data(self, rows: Rows, design: Floats) -> RootTrend:
        """Return a copy that kriges these rows, which may lie below any that it was fitted to."""
        twin, roots = copy(self), self.roots(rows)
        twin.trend = self.trend.with_data(roots, np.hstack([design, rows.xy]))
        twin.floor = min(0.0, float(roots.value.min()))
        return twin

    def predict(self, rows: Rows, design: Floats) -> Floats:
        """Predict any rows, in the readings' units."""
        parts = self.trend.predict(rows, np.hstack([design, rows.xy]))
        return self.least + self.gain * self._squares(parts)

    def _squares(self, parts: TrendParts) -> Floats:
        root = parts.prediction + np.nan_to_num(parts.departures[:, 1:]) @ self.slopes
        return root.clip(self.floor) * abs(root.clip(self.floor))


def _with_absent_sites(panel: Panel, fitted: Panel) -> tuple[Panel, Integers]:
    """Add the fitted sites that a panel lacks, and give each site's column there, or -1."""
    was = same_sites(panel.xy, fitted.xy)
    absent = np.setdiff1d(np.arange(len(fitted.xy)), was)
    fresh = 1 + np.arange(len(absent))
    sites, groups = (np.append(own, own.max() + fresh) for own in (panel.sites, panel.groups))
    xy = np.vstack([panel.xy, fitted.xy[absent]])
    return Panel(panel.steps, sites, groups, xy), np.append(was, absent)


def _within_slopes(error: Floats, departures: Floats) -> Floats:
    """Fit a ridge regression of kriging errors on departures, each less its site's mean."""
    both = np.ma.masked_invalid(np.concatenate([error[..., None], departures], axis=2))
    both[np.isnan(error)] = np.ma.masked
    within = (both - both.mean(axis=0)).filled(0)[~np.isnan(error)]
    y, x = within[:, 0], within[:, 1:]
    gram = x.T @ x
    # The constant keeps a covariate that is the same everywhere from fitting round-off.
    penalty = _RIDGE * np.diag(gram) / np.maximum((x != 0).sum(axis=0), 1) + 1e-3 * len(y) + 1e-9
    return np.linalg.solve(gram + np.diag(penalty), x.T @ y)


def _gains(values: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Regress each step on the lasting pattern: with all sites, and without each in turn.

    The gain is zero on a day without rain, and large in a storm. With few readings it tends to one.
    """
    present = ~np.isnan(values)
    y = np.where(present, values - np.nanmean(values, axis=1, keepdims=True), 0)
    a = present * offsets
    terms = np.stack([present, a, y, a * a, a * y, y * y])
    usual = (y * y).sum() / max(present.sum() - len(y), 1)

    def gain(n: Floats, a: Floats, y: Floats, aa: Floats, ay: Floats, yy: Floats) -> Floats:
        n = np.maximum(n, 1)
        noise = (yy - y * y / n + usual / n**2) / n
        prior = noise / _GAIN_VARIANCE + np.finfo(float).tiny
        return (ay - a * y / n + prior) / (np.maximum(aa - a * a / n, 0) + prior)

    sums = terms.sum(axis=2)
    return gain(*sums), gain(*(sums[..., None] - terms))
