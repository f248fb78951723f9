"""Folds of whole sensors, and splitters that hold out sensors, areas or the future.

They read the places and times from `X`, so they need no ``groups``. Probes at one site, and all
the sites of a sensor that was moved, form one sensor group, which is never divided.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.model_selection import BaseCrossValidator

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.frame import Frame, coordinates, places
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.settings import check_count
from mlfusion.core.time.steps import TimeAxis
from mlfusion.core.time.timestamps import parse_times

Split = tuple[Integers, Integers]
Span = int | str | timedelta


def assign_folds(group: Integers, n_folds: int, seed: int) -> Integers:
    """Give each row the fold of its sensor group, at random; at most one fold for each group."""
    groups, position = np.unique(group, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(groups)) % n_folds)[position]


def predict_folds(
    predict: Callable[[Mask], Sequence[np.ndarray]],
    fold: Integers,
    n_jobs: int | None,
    description: str,
) -> list[np.ndarray]:
    """Call `predict` with the mask of each fold's rows, and join its columns in the rows' order."""
    masks = [fold == number for number in np.unique(fold)]
    back = np.argsort(np.argsort(fold, kind="stable"))
    parts = run_threads(predict, masks, n_jobs, description)
    return [np.concatenate(pieces)[back] for pieces in zip(*parts, strict=True)]


class _Splitter(BaseCrossValidator):
    def split(self, X: pd.DataFrame, y: Any = None, groups: Any = None) -> Iterator[Split]:
        """Yield the positions of the training and the test rows of `X`, for each split."""
        if groups is not None:
            raise InputError(f"{type(self).__name__} finds the sensors in X. Leave out groups.")
        return self._splits(X)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the splits of `X`."""
        return sum(1 for _ in self.split(X, y, groups))

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        raise NotImplementedError


@dataclass(repr=False)
class LeaveOneSensorOut(_Splitter):
    """Test on each sensor in turn.

    Parameters
    ----------
    buffer : float, default 0
        Sensors within this many metres of the tested one are kept out of training too.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``. It may be left out only if they cannot be degrees.
    """

    buffer: float = 0
    crs: Any = None

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        rows = _several_sensors(X, self.crs)
        return (_apart(rows, rows.group == group, self.buffer) for group in np.unique(rows.group))


@dataclass(repr=False)
class SensorFolds(_Splitter):
    """Assign the sensors to folds at random, and test on each fold.

    Parameters
    ----------
    n_splits : int, default 5
        The number of folds. With fewer sensors than that, each is a fold.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    random_state : int, default 0
        Seed of the assignment, which does not depend on the order of the rows.
    """

    n_splits: int = 5
    crs: Any = None
    random_state: int = 0

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        rows = _several_sensors(X, self.crs)
        fold = assign_folds(
            rows.group, check_count("n_splits", self.n_splits, 2), self.random_state
        )
        return (_apart(rows, fold == number, 0) for number in np.unique(fold))


@dataclass(repr=False)
class SpatialBlocks(_Splitter):
    """Test on each of several compact areas, to measure how a model extrapolates.

    The network is cut across its longer side, again and again, into rectangles with about
    equal numbers of sensors. A moved sensor goes by the middle of its sites.

    Parameters
    ----------
    n_splits : int, default 5
        The number of blocks. With fewer sensors than that, each is a block.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    buffer : float, default 0
        Sensors within this many metres of a tested one are kept out of training too.
    """

    n_splits: int = 5
    crs: Any = None
    buffer: float = 0

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        rows = _several_sensors(X, self.crs)
        sites = rows.places[0]
        middles = pd.DataFrame(rows.xy[sites]).groupby(rows.group[sites]).mean()
        count = min(check_count("n_splits", self.n_splits, 2), len(middles))
        blocks = _cut(middles.to_numpy(), middles.index.to_numpy(), count)
        return (_apart(rows, np.isin(rows.group, groups), self.buffer) for groups in blocks)


@dataclass(repr=False)
class RollingOrigin(_Splitter):
    """Slide three adjoining periods along the record: train, calibrate, test.

    The last window ends with the record. A window with an empty period is skipped.

    Parameters
    ----------
    train, calibrate, test : int, str or timedelta
        Their lengths, in time steps or as durations such as ``"30D"``. `calibrate` may be 0.
    stride : int, str or timedelta, optional
        From one origin to the next. By default `test`, so that no step is tested twice.
    n_splits : int, optional
        Keep only this many of the latest windows.
    """

    train: Span = 30
    calibrate: Span = 0
    test: Span = 1
    _: KW_ONLY
    stride: Span | None = None
    n_splits: int | None = None

    def windows(self, X: pd.DataFrame) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Yield the positions of the rows that train, calibrate and test, oldest window first.

        `split` joins the first two, for a model that calibrates itself.
        """
        axis, step = _steps(X)
        train, test = _count("train", self.train, axis, 1), _count("test", self.test, axis, 1)
        calibrate = _count("calibrate", self.calibrate, axis, 0)
        stride = test if self.stride is None else _count("stride", self.stride, axis, 1)
        lengths = np.array([train, calibrate, test])
        order = np.argsort(step, kind="stable")
        starts = np.arange(step.max() + 1 - lengths.sum(), step.min() - 1, -stride)[::-1]
        edges = np.searchsorted(step[order], starts[:, None] + np.r_[0, lengths.cumsum()])
        edges = edges[((np.diff(edges) > 0) | (lengths == 0)).all(axis=1)]
        if not len(edges):
            raise InputError(
                f"No window of {train} + {calibrate} + {test} steps has readings in each period; "
                f"the record spans {np.ptp(step) + 1} steps. Give shorter periods, or more data."
            )
        if self.n_splits is not None:
            edges = edges[-check_count("n_splits", self.n_splits, 1) :]
        for a, b, c, d in edges:
            yield np.sort(order[a:b]), np.sort(order[b:c]), np.sort(order[c:d])

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        return ((np.union1d(train, more), test) for train, more, test in self.windows(X))


@dataclass(repr=False)
class SensorAndFuture(_Splitter):
    """Train on the past of some sensors, and test on the future of the others.

    Parameters
    ----------
    sensors : LeaveOneSensorOut, SensorFolds or SpatialBlocks
    future : RollingOrigin
        Each of its windows is crossed with each split of `sensors`. Empty ones are skipped.
    """

    sensors: LeaveOneSensorOut | SensorFolds | SpatialBlocks
    future: RollingOrigin

    def _splits(self, X: pd.DataFrame) -> Iterator[Split]:
        folds = list(self.sensors.split(X))
        for past, ahead in self.future.split(X):
            for kept, held in folds:
                train, test = past[np.isin(past, kept)], ahead[np.isin(ahead, held)]
                if len(train) and len(test):
                    yield train, test


def locate(X: pd.DataFrame, crs: Any) -> Rows:
    """Return the rows of a table in metres and with their sensor groups, without covariates."""
    return Frame.fit(places(X), None, crs)[1]


def _several_sensors(X: pd.DataFrame, crs: Any) -> Rows:
    if not np.ptp((rows := locate(X, crs)).group):
        raise InputError("The readings are from one site, so none can be held out. Add sensors.")
    return rows


def _apart(rows: Rows, tested: Mask, buffer: float) -> Split:
    if not isinstance(buffer, Real) or not 0 <= buffer < np.inf:
        raise InputError(f"The buffer is {buffer!r}. Give a distance in metres, from 0 up.")
    barred = tested
    if buffer:
        sites = rows.places[0]
        distance, _ = KDTree(rows.xy[sites[tested[sites]]]).query(rows.xy[sites])
        barred = np.isin(rows.group, rows.group[sites[distance <= buffer]])
    if barred.all():
        raise InputError(f"A buffer of {buffer:g} m leaves no sensor to train on. Give less.")
    return np.flatnonzero(~barred), np.flatnonzero(tested)


def _cut(xy: Floats, groups: Integers, count: int) -> list[Integers]:
    if count == 1:
        return [groups]
    order = np.argsort(xy[:, np.ptp(xy, axis=0).argmax()], kind="stable")
    half = count // 2
    low, high = np.split(order, [len(order) * half // count])
    return _cut(xy[low], groups[low], half) + _cut(xy[high], groups[high], count - half)


def _steps(X: pd.DataFrame) -> tuple[TimeAxis, Integers]:
    place = coordinates(X) @ [1, 1j]
    if "time" not in X.columns or not len(X):
        raise InputError("X has no times, so it has no future to test on. Split it by sensor.")
    time = parse_times(X["time"])
    axis = TimeAxis.of(time, pd.factorize(X.get("sensor", place))[0])
    return axis, axis.index(time)


def _count(name: str, span: Span, axis: TimeAxis, least: int) -> int:
    try:
        steps = axis.count(span)
    except (TypeError, ValueError):
        steps = np.nan
    # Months differ in length, so no duration is a whole number of them.
    slack = 0.1 if axis.unit == "M" else 1e-9
    if not (np.isfinite(steps) and abs(steps - round(steps)) <= slack and round(steps) >= least):
        raise InputError(
            f"{name} is {span!r}. Give a whole number of time steps from {least} up, "
            "or a duration of that length, such as '30D'."
        )
    return round(steps)
