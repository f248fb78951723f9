"""A fitted model's account of itself: its errors, its products, and where it is unsupported."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import fewest_scores
from mlfusion.core.arrays import Floats, Times
from mlfusion.core.data.crs import reproject
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.splitters import assign_folds
from mlfusion.core.errors import CalibrationWarning, DataWarning, InputError
from mlfusion.core.runtime.progress import reporting
from mlfusion.core.scores import correlation, covered
from mlfusion.core.settings import check_level
from mlfusion.core.time.periods import whole_record
from mlfusion.models.applicability import FAR
from mlfusion.models.cross_fit import inside_hull
from mlfusion.models.neighbourhood import Neighbourhood

# Support is judged on at most this many rows, which gives a share to about one point.
SAMPLE_ROWS = 5000
# The models with an assumed distribution take far longer over each row and step.
_PARAMETRIC_ROWS = 1000
_FOLDS = 10
# Spatial structure must take this share off the step mean's RMSE, plus what luck can: about this
# many readings' worth.
_LEAST_GAIN, _LUCKY_READINGS = 0.02, 2
_ROWS = ["model", "inverse distance", "step mean"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summarise` found. It prints as a few lines.

    Attributes
    ----------
    rmse : Series
        At the held-out readings, of the ``model``, and of ``inverse distance`` and the ``step
        mean`` from the same sensors. NaN if the model holds no sensor out.
    coverage, width : float
        The share of those readings inside the model's intervals, and their mean width. NaN
        under a calibrator.
    n_sensors, n_readings : int
        Those that were held out.
    products : DataFrame
        For each grid or known column that changes with time: the number of ``readings`` at which
        it has a value, their ``share`` of all, its ``correlation`` with them, and ``withheld``,
        the held-out RMSE without it over the RMSE with it, or NaN if that was not measured.
    unsupported : float
        The share of the places that are unsupported; NaN if there were none to judge.
    causes : Series
        That share by cause, with the greatest first.
    where : str
        The places that were judged, in words.
    sampled : bool
        Whether only a sample of them was.
    confidence_level : float
    units : str or None
    """

    rmse: pd.Series
    coverage: float
    width: float
    n_sensors: int
    n_readings: int
    products: pd.DataFrame
    unsupported: float
    causes: pd.Series
    where: str
    sampled: bool
    confidence_level: float
    units: str | None

    @property
    def has_structure(self) -> bool | None:
        """Whether the model or inverse distance beats the step's mean; None if not measured."""
        model, inverse_distance, step_mean = self.rmse
        if not self.n_readings:
            return None
        gain = _LEAST_GAIN + _LUCKY_READINGS / self.n_readings
        return bool(min(model, inverse_distance) < (1 - gain) * step_mean)

    def __repr__(self) -> str:
        return "\n".join([*self._errors(), *self._products(), *self._support()])

    def _errors(self) -> Iterator[str]:
        if not self.n_readings:
            yield "This fit holds no sensor out; mlfusion validate measures its errors."
            return
        units = "" if self.units in (None, "1") else f" {self.units}"
        model, inverse_distance, step_mean = map(_number, self.rmse)
        yield (
            f"RMSE at {self.n_sensors:,} held-out sensors: {model}{units}, against "
            f"{inverse_distance} for inverse distance and {step_mean} for the mean of the others."
        )
        if np.isnan(self.coverage):
            yield "The intervals' coverage was not measured; mlfusion validate measures it."
        else:
            yield (
                f"The {100 * self.confidence_level:g}% intervals cover {_percent(self.coverage)} "
                f"of their {self.n_readings:,} readings, with a mean width of "
                f"{_number(self.width)}{units}."
            )
        if not self.has_structure:
            yield (
                "The data show no spatial structure: the model is not clearly better than the "
                "mean of the other sensors. Do not read patterns into its map."
            )

    def _products(self) -> Iterator[str]:
        for name, (readings, share, agreement, withheld) in self.products.iterrows():
            line = f"Product {name} covers {readings:,.0f} readings ({_percent(share)})"
            line += "." if np.isnan(agreement) else f", with correlation {agreement:.2f}."
            if abs(withheld - 1) < 0.005:
                line += " Without it the RMSE is the same."
            elif not np.isnan(withheld):
                side = "higher" if withheld > 1 else "lower"
                line += f" Without it the RMSE is {abs(withheld - 1):.0%} {side}."
            yield line

    def _support(self) -> Iterator[str]:
        if self.unsupported == 0:
            yield f"Unsupported: none of {'a sample of ' * self.sampled}{self.where}."
        elif self.unsupported > 0:
            main = self.causes[:2][self.causes[:2] >= self.causes.iloc[0] / 4]
            why = f"{'mainly' if len(self.causes) > 1 else 'all'} {main.index[0]}"
            if len(main) > 1:
                why = " and ".join(f"{_percent(part)} {cause}" for cause, part in main.items())
            about = "about " * (self.sampled and 0.005 < self.unsupported < 0.995)
            yield f"Unsupported: {about}{_percent(self.unsupported)} of {self.where}; {why}."


def summarise(
    estimator: Any, X: pd.DataFrame | None = None, confidence_level: float = 0.9
) -> Summary:
    """Say how well a model does, what each product gives it, and where it is unsupported.

    Nothing is refitted, so only the models that hold sensors out in `fit` report errors.

    Parameters
    ----------
    estimator : estimator
        One of the package's regressors, fitted, or a calibrator around one.
    X : DataFrame, optional
        Places to predict, whose support is judged on a sample if they are many. By default
        the sensors' convex hull, at the steps that have a reading.
    confidence_level : float, default 0.9

    Returns
    -------
    Summary
    """
    check_is_fitted(estimator)
    model, level = getattr(estimator, "estimator_", estimator), confidence_level
    if not hasattr(model, "_held_out_splits"):
        raise InputError(
            f"{type(model).__name__} has no summary. Give one of the package's regressors."
        )
    check_level(level)
    rmse = _held_out_rmse(model)
    group = np.zeros(0) if rmse.isna().all() else model.held_out_.rows.group
    is_own = estimator is model and len(np.unique(group)) > 1
    coverage, width = _held_out_intervals(model, level) if is_own else (np.nan, np.nan)

    most = _PARAMETRIC_ROWS if model._parametric else SAMPLE_ROWS
    where, sampled = "the places", X is None or len(X) > most
    if X is None:
        X, where = _network(model)
    if len(X) > most:
        X = X.sample(most, random_state=0)
    # The warnings are those of a prediction, and the causes say the same.
    with warnings.catch_warnings(), reporting(None):
        warnings.simplefilter("ignore", CalibrationWarning)
        warnings.simplefilter("ignore", DataWarning)
        causes = _causes(model, estimator, X, level) if len(X) else pd.Series(dtype=object)
    return Summary(
        rmse=rmse,
        coverage=coverage,
        width=width,
        n_sensors=len(np.unique(group)),
        n_readings=len(group),
        products=_products(model),
        unsupported=len(causes) / len(X) if len(X) else np.nan,
        causes=(causes.value_counts() / len(X)).rename("share"),
        where=where,
        sampled=sampled,
        confidence_level=level,
        units=model.units_,
    )


def sample_places(xy: Floats, times: Times) -> pd.DataFrame:
    """Return each of the places (n, 2) at each time, or a sample if those are too many rows."""
    count = len(xy) * len(times)
    drawn = np.random.default_rng(0).choice(count, min(count, SAMPLE_ROWS), replace=False)
    step, place = np.divmod(drawn, max(len(xy), 1))
    return pd.DataFrame({"x": xy[place, 0], "y": xy[place, 1], "time": times[step]})


def _held_out_rmse(model: Any) -> pd.Series:
    """Score the model, and two baselines that get the same sensors in each of its folds."""
    errors = []
    for training, tested in model._held_out_splits():
        held, prediction, _ = (part[tested] for part in model.held_out_)
        around = Neighbourhood.of(training, rounding=0).statistics(held.as_places())
        predictions = np.clip([prediction, around.mean, around.step_mean], *model.bounds_)
        errors.append(predictions - held.value)
    rmse = np.sqrt(np.mean(np.hstack(errors) ** 2, axis=1)) if errors else np.nan
    return pd.Series(rmse, _ROWS, name="rmse")


def _held_out_intervals(model: Any, level: float) -> tuple[float, float]:
    """Return the coverage and mean width of intervals calibrated on other sensors' errors.

    On the errors that calibrated them, coverage would be the level by construction.
    """
    rows, prediction, scale = model.held_out_
    multiplier = np.empty(len(rows))
    fold = assign_folds(rows.group, _FOLDS, model.seed_)
    for own in (fold == number for number in np.unique(fold)):
        others = model.held_out_._make((rows[~own], prediction[~own], scale[~own]))
        multiplier[own] = replace(model.calibration_, held_out=others).multiplier(level)
    below, above = multiplier * scale.T
    lower, upper = np.clip([prediction - below, prediction + above], *model.bounds_)
    return float(covered(rows.value, lower, upper).mean()), float(np.mean(upper - lower))


def _products(model: Any) -> pd.DataFrame:
    rows, withheld, table = model.readings_.labelled, getattr(model, "withheld_", {}), {}
    reads_none = hasattr(model, "area_") and not model.area_.known
    for name in [] if reads_none else model.covariates_.products(rows):
        has = ~np.isnan(values := rows.column(name))
        agreement = correlation(values[has], rows.value[has])
        table[name] = has.sum(), has.mean(), agreement, withheld.get(name, np.nan)
    columns = ["readings", "share", "correlation", "withheld"]
    return pd.DataFrame(list(table.values()), list(table), columns)


def _network(model: Any) -> tuple[pd.DataFrame, str]:
    """Sample the sensors' hull, and describe it. It is empty if a known covariate has no grid."""
    rows, projection = model.readings_.labelled, model.frame_.projection
    xy, times = inside_hull(rows.xy[rows.places[0]]), whole_record(rows)
    where = "the area between the sensors"
    if model.covariates_.columns or not len(xy):
        return pd.DataFrame(), where
    if len(times) > 1:
        where += " at the last step" if model._parametric else ", over the record"
    native = reproject(xy, projection.plane, projection.crs)
    return sample_places(native, times[-1:] if model._parametric else times), where


def _causes(model: Any, source: Any, X: pd.DataFrame, level: float) -> pd.Series:
    """Give the first cause that applies to each row of `X` that is unsupported."""
    supported = source.predict_table(X, level)["supported"].to_numpy()
    if supported.all():
        return pd.Series(dtype=object)
    readings = model.readings_.labelled
    calibrating = model.held_out_.rows if hasattr(model, "area_") else readings
    n_sensors, needed = len(np.unique(calibrating.group)), fewest_scores(level)
    if n_sensors < needed and not supported.any():
        cause = f"with too few sensors to calibrate the interval ({n_sensors}; it needs {needed})"
        return pd.Series(cause, range(len(X)))

    X = X[~supported]
    (causes,) = model._in_tiles(lambda rows: (_model_causes(model, readings, rows),), X)
    if source is not model:
        is_trusted = model.predict_table(X, 0.5)["supported"].to_numpy()
        causes[is_trusted] = "with too few of the calibrator's errors nearby"
    return pd.Series(causes)


def _model_causes(model: Any, readings: Rows, rows: Rows) -> np.ndarray:
    is_silent = ~np.isin(rows.step, readings.steps[0]) | ~rows.axis.is_sampled(rows.time)
    causes = {"at steps without readings": is_silent}
    if hasattr(model, "area_"):
        distance = model.learner_.neighbourhood.statistics(rows).distance
        causes |= model.area_.causes(rows, distance > model.calibration_.farthest, readings)
    else:
        distance = KDTree(readings.xy[readings.places[0]]).query(rows.xy)[0]
        causes |= model.support_.causes(rows, distance)
    # What is left is far from the sensors that report at its step.
    return np.select(list(causes.values()), list(causes), FAR).astype(object)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}" if value else "0"


def _percent(share: float) -> str:
    """Write a share, and never round it to none or to all."""
    if 0 < share <= 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"
