"""The default model: kriging, a trend and boosted trees, blended as far as each helps."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.boosting import LaplacianXGBRegressor, Pixels
from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.features import KrigedField
from mlfusion.features.base import Columns
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.calibration import Guess
from mlfusion.models.fusion.design import Design, as_matrix
from mlfusion.models.fusion.neighbourhood import Around, Surroundings
from mlfusion.models.fusion.trees import BoostedModel
from mlfusion.models.fusion.trend import KrigedTrend, RootTrend

# Each member's weight before any evidence.
MEMBERS = {
    "kriging": 0.15,
    "trend": 0.1,
    "root trend": 0.3,
    "boosted": 0.3,
    "idw": 0.15,
    "step mean": 0.0,
}
# The share of a sensor's lasting error that is hidden from the trees. It is one witness however
# often it is repeated, and trees that saw all of it would learn each sensor by heart.
_HIDDEN = 0.6


@dataclass(kw_only=True, eq=False, repr=False)
class FusionRegressor(BoostedModel):
    """Fuse point sensors with grids, with intervals calibrated on sensors left out.

    Each step is kriged; a trend adds how a place differs from its neighbours; and trees with
    a graph-Laplacian objective model what remains. All of that is rebuilt in folds by sensor,
    whose held-out errors weigh the members and calibrate the intervals.

    Parameters
    ----------
    grids : path, xarray object, or a sequence or mapping of those, optional
        Gridded covariates, static or timed, each in its own CRS. Clones share them.
    crs : str or pyproj.CRS, optional
        That of the columns ``x`` and ``y``, such as ``"EPSG:4326"``; ``"metres"`` for a local
        plane. It may be left out only if the coordinates cannot be degrees.
    bounds : (float or None, float or None), default (None, None)
        The least and greatest possible reading. Results stay within them.
    known : sequence of str, default ()
        Columns that the places to predict will have too. A column with a grid of its name is
        always known. Any other is interpolated from the sensors.
    random_state : int, RandomState or None, default 0
        Seed of the folds and the trees.
    n_jobs : int or None, default -1
        Threads; -1 means all cores. The result does not depend on it.
    guarantee : bool, default False
        Keep a third of the sensors (at least nine) for calibration alone, and correct for
        their finite number. Coverage at an exchangeable new sensor is then guaranteed, at the
        price of wider intervals and a map that does not use those sensors.
    n_folds : int, default 10
        Inner folds by sensor.
    penalty : float, default 0.1
        Weight of the graph term in the trees' objective, without units.
    n_neighbors : int, default 4
        Neighbours of each sensor in the graph.
    n_estimators, learning_rate, max_depth : default 60, 0.1 and 4
        The number of trees, the shrinkage of each, and their depth.
    time_penalty : float, default 0
        Weight of the edges between a sensor's successive steps, without units.
    observes : sequence of str, default ()
        The grids that measure the field itself. Each of their pixels then observes the mean of
        trend plus trees over its area, with a fitted offset and gain.
    pixel_weight : float, default 1
        How many readings a pixel counts for, if its grid follows them exactly.
    max_nodes : int, optional
        The most unlabelled places, over all steps, that join the trees' training. By default
        10,000 with `observes`, and none without.

    Attributes
    ----------
    weights_ : Series
        The share of each member in the prediction.
    units_ : str or None
        From ``y.attrs["units"]`` or ``X.attrs["units"]``; maps carry them.

    Examples
    --------
    >>> from mlfusion.datasets import simulate_catchment
    >>> site = simulate_catchment(n_sensors=20, n_days=10, size=30)
    >>> X, y = site.readings.drop(columns="value"), site.readings["value"]
    >>> model = FusionRegressor(grids=[site.satellite], crs=site.crs, bounds=(0, 1)).fit(X, y)
    >>> list(model.predict_grid(like=site.terrain))
    ['prediction', 'lower', 'upper', 'supported']
    """

    _prior = tuple(MEMBERS.values())
    _holds_rows_by_sites = False

    @property
    def weights_(self) -> pd.Series:
        """The share of each member in the prediction."""
        check_is_fitted(self, "calibration_")
        return pd.Series(self.calibration_.head.weights, index=list(MEMBERS), name="weight")

    def predict_members(self, X: pd.DataFrame) -> pd.DataFrame:
        """Predict as `predict` does, but with a column for each member in place of their blend."""
        (members,) = self._in_tiles(lambda rows: (self.fitted_.guess(rows).members,), X)
        return pd.DataFrame(members.clip(*self.bounds_), X.index, list(MEMBERS))

    def _fit(self, rows: Rows) -> None:
        # A product's lasting pattern can explain the sensors' lasting offsets.
        self.patterns_ = {
            f"{name} (lasting)": pattern
            for name, grid in self.covariates_.grids.items()
            if grid.timed and not grid.categorical and (pattern := grid.pattern(rows.labelled.time))
        }
        super()._fit(rows)

    def _learn(self, rows: Rows, surroundings: Surroundings) -> _Members:
        design = Design(rows, self.covariates_, None, "linear", self.patterns_)
        return _Members(rows.labelled, design, surroundings, self._trees(), *self._with_nodes(rows))


class _Members:
    def __init__(
        self,
        rows: Rows,
        design: Design,
        surroundings: Surroundings,
        trees: LaplacianXGBRegressor,
        with_nodes: Rows,
        pixels: list[Pixels],
    ) -> None:
        self.design = design
        self.kriging = KrigedField()._learn(rows)
        known = as_matrix(design.known(rows), len(rows))
        self.trend, self.root_trend = KrigedTrend(rows, known), RootTrend(rows, known)
        self.observed = bool(pixels)
        around = surroundings.around(with_nodes)
        _, trend, features = self._features(with_nodes, design.known(with_nodes), around)
        self.feature_names = list(features)
        error = rows.value - trend[: len(rows)]
        self.misses = Surroundings(replace(rows, value=abs(error)))
        lasting = pd.Series(error).groupby(rows.group).transform("mean").to_numpy()
        target = with_nodes.value - np.pad(_HIDDEN * lasting, (0, len(with_nodes) - len(rows)))
        graph = {"coordinates": with_nodes.xy, "steps": with_nodes.step}
        matrix = as_matrix(features, len(with_nodes))
        # Trees send a gap of a kind they never saw to one extreme, as where a grid ends.
        self.usual = np.median(matrix, axis=0)
        self.trees = trees.fit(matrix, target, pixels=pixels, baseline=trend, **graph)

    def with_data(self, rows: Rows, covariates: Covariates) -> _Members:
        twin, read = copy(self), rows.labelled
        twin.design = self.design.with_data(rows, covariates)
        twin.kriging = self.kriging._with_data(read)
        known = as_matrix(self.design.known(read), len(read))
        twin.trend = self.trend.with_data(read, known)
        twin.root_trend = self.root_trend.with_data(read, known)
        error = read.value - twin.trend.predict(read, known).prediction
        twin.misses = Surroundings(replace(read, value=abs(error)))
        return twin

    def predict(self, rows: Rows, around: Around) -> Guess:
        known = self.design.known(rows)
        kriged, trend, features = self._features(rows, known, around)
        matrix = as_matrix(features, len(rows))
        boosted = trend + self.trees.predict(np.where(np.isnan(matrix), self.usual, matrix))
        root = self.root_trend.predict(rows, as_matrix(known, len(rows)))
        members = np.column_stack([kriged, trend, root, boosted, around.mean, around.step_mean])
        missed = self.misses.around(rows, rounding=2)
        hints = missed.mean, missed.step_mean, abs(features["lasting offset (departure)"])
        return Guess(members, around, np.column_stack(hints))

    def _features(
        self, rows: Rows, known: Columns, around: Around
    ) -> tuple[Floats, Floats, Columns]:
        trend, offset, departures = self.trend.predict(rows, as_matrix(known, len(rows)))
        kriged = self.kriging._build(rows)["value_kriged"]
        kriged = np.where(np.isnan(kriged), around.mean, kriged)
        changing = [list(known)[column] for column in self.trend.changing]
        features = {
            "trend": trend,
            "lasting offset": offset,
            "kriging - trend": kriged - trend,
            "idw - trend": around.mean - trend,
            "step mean - trend": around.step_mean - trend,
            "step mean": around.step_mean,
            "spread nearby": around.spread,
            "spread of the step": around.step_spread,
            "closeness": 1 / around.distance,
            "last change": around.mean - self.design.lags._build(rows)["value_lag1"],
        }
        for name, departure in zip(["lasting offset", *changing], departures.T, strict=True):
            features[f"{name} (departure)"] = departure
        if self.observed:  # with pixels all over the map, the trees can learn where the trend errs
            features |= {"x": rows.xy[:, 0], "y": rows.xy[:, 1]}
        return kriged, trend, known | self.design.context(rows) | features
