"""XGBoost with a graph-Laplacian penalty, as a scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xgboost
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from mlfusion.boosting.encoding import TableEncoding
from mlfusion.boosting.graph import neighbour_graph, number_steps
from mlfusion.boosting.objective import LaplacianObjective, StepSampler
from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError

_LEAST_COUNTS = {"n_neighbors": 1, "n_estimators": 1, "max_depth": 1, "max_bin": 2}
_NON_NEGATIVE = ("penalty", "min_child_weight", "reg_lambda")
_SHARES = ("learning_rate", "subsample", "colsample_bytree")


class LaplacianXGBRegressor(RegressorMixin, BaseEstimator):
    """Boosted trees that are penalised for differing between neighbouring sensors.

    The loss is ``1/2 sum v (f - y)^2 + penalty f'Lf``, where ``L`` is the Laplacian of the
    `neighbour_graph` of the training rows. The graph is needed only in training.

    ``X`` is an array or a DataFrame, and may hold NaN. A DataFrame's columns are matched by
    name: text and ``category`` columns are categories, whose unseen levels count as missing;
    times count as days; and ``sensor`` is never a feature. Its columns ``x`` and ``y``, **in
    metres**, and ``time`` are features that also give the graph.

    Parameters
    ----------
    penalty : float, default 0.1
        Weight of the graph term, without units; 0 gives plain squared error. It also
        shortens each tree's step by about ``1 + 2 penalty``, so tune it with `n_estimators`.
    n_neighbors : int, default 4
        Neighbours of each row within its time step.
    n_estimators : int, default 100
        Number of trees.
    learning_rate : float, default 0.1
        Shrinkage of each tree, in (0, 1].
    max_depth : int, default 4
        Greatest depth of a tree.
    min_child_weight : float, default 1.0
        Least sum of the Hessian in a leaf. A row adds about its weight plus ``2 penalty``.
    reg_lambda : float, default 1.0
        Ridge penalty on the values of the leaves.
    subsample : float, default 1.0
        Share of the data that each tree sees. With a penalty, whole time steps are drawn
        instead of rows, so that no edge is cut.
    colsample_bytree : float, default 1.0
        Share of the features that each tree sees.
    max_bin : int, default 256
        Greatest number of bins for each feature.
    categorical_features : sequence of int, optional
        Positions of the columns of ``X`` whose numbers are codes of categories.
    random_state : int, RandomState or None, default 0
        Seed for drawing rows and features.
    n_jobs : int, optional
        Number of threads; -1 means all cores. By default OpenMP decides.

    Attributes
    ----------
    booster_ : xgboost.Booster
        The trees, which predict ``(y - target_mean_) / target_scale_``.
    target_mean_, target_scale_ : float
        Weighted mean and standard deviation of the target. XGBoost works in single precision
        and ignores tiny gains, so it is given the standardised target.
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each column's share of the total gain.

    References
    ----------
    Zheng, W. (2026). Development of spatio-temporal data fusion frameworks for point and
    gridded soil moisture data. PhD thesis, University of Glasgow, chapter 6.

    Examples
    --------
    >>> X = pd.DataFrame({"x": [0, 100, 200, 300], "y": 0, "clay": [5, 5, 40, 40]})
    >>> model = LaplacianXGBRegressor(penalty=0.01).fit(X, [0.1, 0.1, 0.3, 0.3])
    >>> model.predict(X).round(2)
    array([0.1, 0.1, 0.3, 0.3])
    """

    def __init__(
        self,
        *,
        penalty: float = 0.1,
        n_neighbors: int = 4,
        n_estimators: int = 100,
        learning_rate: float = 0.1,
        max_depth: int = 4,
        min_child_weight: float = 1.0,
        reg_lambda: float = 1.0,
        subsample: float = 1.0,
        colsample_bytree: float = 1.0,
        max_bin: int = 256,
        categorical_features: Sequence[int] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.n_neighbors = n_neighbors
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.max_depth = max_depth
        self.min_child_weight = min_child_weight
        self.reg_lambda = reg_lambda
        self.subsample = subsample
        self.colsample_bytree = colsample_bytree
        self.max_bin = max_bin
        self.categorical_features = categorical_features
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(
        self,
        X: pd.DataFrame | ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        coordinates: ArrayLike | None = None,
        steps: ArrayLike | None = None,
    ) -> Self:
        """Grow the trees.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            Features.
        y : array-like of shape (n,)
            Readings.
        sample_weight : array-like of shape (n,), optional
            Weights of the squared errors. A row of weight 0 still takes part in the graph.
        coordinates : array-like of shape (n, 2), optional
            Places in metres. By default the columns ``x`` and ``y`` of ``X``.
        steps : array-like of shape (n,), optional
            Labels of the time steps. By default the column ``time`` of ``X``, else one step.

        Returns
        -------
        self
        """
        self._check_settings()
        if isinstance(X, pd.DataFrame):
            table = validate_data(self, X, skip_check_array=True)
        else:
            table = pd.DataFrame(validate_data(self, X, ensure_all_finite="allow-nan"), copy=False)
        target = _per_row("y", column_or_1d(y, warn=True), len(table))
        weight = _weights(sample_weight, len(table))
        self._encoding = TableEncoding(table, self._categorical_positions())

        self.target_mean_ = float(np.average(target, weights=weight))
        target = target - self.target_mean_
        self.target_scale_ = float(np.sqrt(np.average(target**2, weights=weight))) or 1.0
        target /= self.target_scale_

        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        settings = self._booster_settings(seed)
        objective = None
        if self.penalty > 0:
            objective = self._objective(table, target, weight, coordinates, steps, seed)
        data = xgboost.QuantileDMatrix(
            self._encoding.encode(table),
            label=target,
            weight=None if sample_weight is None else weight,
            feature_types=self._encoding.feature_types,
            enable_categorical=True,
            max_bin=self.max_bin,
            nthread=settings["nthread"],
        )
        self.booster_ = xgboost.train(
            settings, data, self.n_estimators, obj=objective, verbose_eval=False
        )
        return self

    def predict(self, X: pd.DataFrame | ArrayLike) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The features of training. A DataFrame needs no ``sensor``.

        Returns
        -------
        ndarray of shape (n,)
            Predictions in the units of ``y``.
        """
        check_is_fitted(self, "booster_")
        if not isinstance(X, pd.DataFrame):
            array = validate_data(self, X, reset=False, ensure_all_finite="allow-nan")
            X = pd.DataFrame(array[:, self._encoding.positions], columns=self._encoding.names)
        standardised = self.booster_.inplace_predict(self._encoding.encode(X))
        return self.target_mean_ + self.target_scale_ * standardised.astype(float).reshape(-1)

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of the total gain; all zero if no tree has a split."""
        check_is_fitted(self, "booster_")
        gains = np.zeros(self.n_features_in_)
        scores = self.booster_.get_score(importance_type="total_gain")
        for feature, position in enumerate(self._encoding.positions):
            gains[position] = scores.get(f"f{feature}", 0.0)
        return gains / (gains.sum() or 1.0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _check_settings(self) -> None:
        for name, least in _LEAST_COUNTS.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, got {value!r}.")
        for name in _NON_NEGATIVE:
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"{name} must be a finite number from 0 up, got {value!r}.")
        for name in _SHARES:
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) <= 1:
                raise InputError(f"{name} must be above 0 and at most 1, got {value!r}.")

    def _categorical_positions(self) -> list[int]:
        positions = [] if self.categorical_features is None else list(self.categorical_features)
        if any(
            isinstance(i, bool | np.bool_) or i not in range(self.n_features_in_) for i in positions
        ):
            raise InputError(
                f"categorical_features is {self.categorical_features!r}. "
                f"Give positions of columns, from 0 to {self.n_features_in_ - 1}."
            )
        return positions

    def _booster_settings(self, seed: int) -> dict[str, Any]:
        return {
            "objective": "reg:squarederror",
            "tree_method": "hist",
            "base_score": 0.0,
            "learning_rate": self.learning_rate,
            "max_depth": self.max_depth,
            "min_child_weight": self.min_child_weight,
            "reg_lambda": self.reg_lambda,
            "subsample": 1.0 if self.penalty > 0 else self.subsample,
            "colsample_bytree": self.colsample_bytree,
            "max_bin": self.max_bin,
            "seed": seed,
            "nthread": 0 if self.n_jobs is None else effective_n_jobs(self.n_jobs),
        }

    def _objective(
        self,
        table: pd.DataFrame,
        target: Floats,
        weight: Floats,
        coordinates: ArrayLike | None,
        steps: ArrayLike | None,
        seed: int,
    ) -> LaplacianObjective | StepSampler:
        if coordinates is None:
            if not {"x", "y"} <= set(table.columns):
                raise InputError(
                    f"penalty={self.penalty} needs the place of each row. Give X columns 'x' and "
                    "'y' in metres, pass coordinates= to fit, or set penalty=0."
                )
            coordinates = table[["x", "y"]]
        if np.shape(coordinates) != (len(table), 2):
            raise InputError(
                f"coordinates has shape {np.shape(coordinates)}. "
                f"Give x and y for each row of X, with shape ({len(table)}, 2)."
            )
        if steps is None and "time" in table.columns:
            steps = self._encoding.numbers(table, "time")
        step = number_steps(steps, len(table))
        graph = neighbour_graph(coordinates, step, n_neighbors=self.n_neighbors)
        objective = LaplacianObjective(target, weight, graph, self.penalty)
        if self.subsample == 1:
            return objective
        if not step.any():
            raise InputError(
                f"subsample={self.subsample} with a penalty draws whole time steps, and there is "
                "only one. Set subsample=1, or give the rows' times as steps."
            )
        return StepSampler(objective, step, self.subsample, seed)


def _per_row(name: str, values: ArrayLike, n_rows: int) -> Floats:
    array = check_array(values, ensure_2d=False, ensure_all_finite=False, dtype=float)
    if array.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for each of {n_rows} rows."
        )
    if not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        raise InputError(f"{name} is {array[row]} in row {row}. Drop rows with NaN or infinity.")
    return array


def _weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    weight = _per_row("sample_weight", sample_weight, n_rows)
    if weight.min() < 0 or weight.max() == 0:
        raise InputError(
            f"sample_weight runs from {weight.min()} to {weight.max()}. "
            "Give weights that are not negative and not all zero."
        )
    return weight
