"""Choose the Laplacian penalty once, per rolling window or per held-out sensor (Zheng 2026)."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlfusion.core.data.splitters import RollingOrigin
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.cluster import remote
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.runtime.progress import reporting, track
from mlfusion.core.settings import check_count, check_level
from mlfusion.validation.tuning.sample import (
    QUICK_FOLDS,
    Sample,
    count_jobs,
    judge,
    make_folder,
    prepared,
    stacked,
    verdict,
    write_results,
)
from mlfusion.validation.tuning.settings import Settings

PENALTIES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_CANDIDATE = ["penalty", "n_estimators"]


@dataclass(frozen=True, eq=False)
class PenaltyChoice:
    """What `choose_penalty` found.

    Attributes
    ----------
    settings : Settings
        The choice made once; or the latest window's; or the commonest among the sensors.
    scores, changes, verdict, predictions
        As in `Sweep`, with ``unpenalised`` in place of ``default``: a penalty of 0, whose number
        of trees was chosen in the same way.
    choices : DataFrame
        The winning row of `curve` for each case.
    curve : DataFrame
        ``case`` (``all``, a window's first tested time, or a sensor), ``penalty``,
        ``n_estimators``, and the ``rmse`` by which they were compared.
    """

    settings: Settings
    scores: pd.DataFrame
    changes: pd.DataFrame
    verdict: str
    choices: pd.DataFrame
    curve: pd.DataFrame
    predictions: pd.DataFrame


class _Case(NamedTuple):
    """One choice: made on `choose`, by its errors from `since` on, then fitted and tested."""

    label: str
    choose: Sample
    since: np.datetime64
    train: Sample
    test: Sample


def choose_penalty(
    estimator: Any,
    X: pd.DataFrame,
    y: ArrayLike,
    *,
    scheme: str = "once",
    penalties: Sequence[float] = PENALTIES,
    n_estimators: Sequence[int] = (30, 100, 300),
    windows: RollingOrigin | None = None,
    cases: int | None = 20,
    n_jobs: int | None = 1,
    out: str | os.PathLike[str] | None = None,
    confidence_level: float = 0.9,
    random_state: int = 0,
    workers: int = 1,
) -> PenaltyChoice:
    """Choose lambda by its error in folds by sensor, and test it on sensors that had no say.

    The penalty also shortens each tree's step, so the number of trees is chosen with it.

    Parameters
    ----------
    estimator : FusionRegressor or TreeRegressor
    X : DataFrame
    y : array-like of shape (n,)
        As for the estimator's `fit`.
    scheme : {"once", "window", "sensor"}, default "once"
        ``"once"`` chooses on two thirds of the sensors, and tests on the rest. ``"window"``
        does so in each window, by the errors of its middle period, and tests on its last.
        ``"sensor"`` tests on one sensor at a time, and chooses on all the others.
    penalties, n_estimators : sequence
        Every pair of these is tried. A penalty of 0 is always among them.
    windows : RollingOrigin, optional
        For ``"window"``. By default 30 steps to train, 3 to choose by and 1 to test.
    cases : int or None, default 20
        The most windows (evenly spread) or sensors (drawn at random) to test; None for all.
    n_jobs : int, default 1
        Fits at a time, on threads; -1 for one on each core. The result does not depend on it.
    out : path, optional
        A folder for the results.
    confidence_level : float, default 0.9
    random_state : int, default 0
        Seed of the sensors that are tested.
    workers : int, default 1
        Another name for `n_jobs`.

    Returns
    -------
    PenaltyChoice
    """
    check_level(confidence_level)
    workers = count_jobs(n_jobs, workers)
    check_count("cases", 1 if cases is None else cases, 1)
    check_count("random_state", random_state, 0)
    estimator, settings = prepared(estimator, X)
    if not set(_CANDIDATE) <= set(estimator.get_params()):
        raise InputError(f"Model {settings.model_name!r} has no penalty. Choose fusion or xgboost.")
    if not len(n_estimators):
        raise InputError("n_estimators is empty. Give the numbers of trees to try.")
    if windows is not None and scheme != "window":
        raise InputError(f"Windows were given, but the scheme is {scheme!r}. Choose 'window'.")
    candidates = list(product(sorted({0.0, *map(float, penalties)}), sorted(set(n_estimators))))
    plan = _plan(Sample.of(X, y, estimator.crs), scheme, windows, cases, random_state)
    folder = None if out is None else make_folder(out)

    curves = []
    parts: dict[str, list[pd.DataFrame]] = {"unpenalised": [], "tuned": []}
    for case in track(plan, "Choosing the penalty", len(plan)):
        curve = _curve(estimator, case, candidates, workers)
        curves.append(curve)
        winners = [_winner(curve[curve["penalty"] == 0]), _winner(curve)]
        with reporting(None):
            tested = {
                winner: case.test.predicted(
                    case.train.fit(estimator, **_named(winner)), confidence_level
                )
                for winner in set(winners)
            }
        for name, winner in zip(parts, winners, strict=True):
            parts[name].append(tested[winner])

    tables = {name: pd.concat(part, ignore_index=True) for name, part in parts.items()}
    group = np.concatenate([case.test.rows.group for case in plan])
    scores, changes = judge(tables, group, confidence_level, random_state)
    winners = [_winner(curve) for curve in curves]
    overall = max(sorted(winners), key=winners.count) if scheme == "sensor" else winners[-1]
    result = PenaltyChoice(
        replace(settings, model=settings.model | _named(overall)),
        scores,
        changes,
        verdict("The penalty", "rmse", scores, changes),
        pd.concat([curve.nsmallest(1, "rmse") for curve in curves], ignore_index=True),
        pd.concat(curves, ignore_index=True),
        stacked(tables),
    )
    if folder is not None:
        write_results(folder, result, choices=result.choices, curve=result.curve)
    return result


def _curve(
    estimator: Any, case: _Case, candidates: list[tuple[float, int]], workers: int
) -> pd.DataFrame:
    quick = {"n_folds": QUICK_FOLDS} | ({"n_jobs": 1} if workers > 1 else {})

    def rmse(candidate: tuple[float, int]) -> float:
        # The model holds each of its sensors out anyway, so one fit scores a candidate.
        with reporting(None):
            rows, prediction, _ = case.choose.fit(estimator, **_named(candidate), **quick).held_out_
        errors = (prediction - rows.value)[rows.time >= case.since]
        return float(np.sqrt(np.mean(errors**2)))

    curve = pd.DataFrame(candidates, columns=_CANDIDATE)
    curve.insert(0, "case", case.label)
    return curve.assign(rmse=run_threads(remote(rmse), candidates, workers, "Trying penalties"))


def _winner(curve: pd.DataFrame) -> tuple[float, int]:
    best = curve.loc[curve["rmse"].idxmin()]
    return float(best["penalty"]), int(best["n_estimators"])


def _named(candidate: tuple[float, int]) -> dict[str, Any]:
    return dict(zip(_CANDIDATE, candidate, strict=True))


def _plan(
    sample: Sample, scheme: str, windows: RollingOrigin | None, cases: int | None, seed: int
) -> list[_Case]:
    start = sample.rows.time.min()
    if scheme == "once":
        tuning, kept_back = sample.keep_back(seed)
        return [_Case("all", tuning, start, tuning, kept_back)]
    if scheme == "window":
        return _windows(sample, windows or RollingOrigin(30, 3, 1), cases, seed)
    if scheme != "sensor":
        raise InputError(f"There is no scheme {scheme!r}. Choose from once, window, sensor.")
    plan = []
    groups = np.random.default_rng(seed).permutation(np.unique(sample.rows.labelled.group))
    for group in np.sort(groups[:cases]):
        others, own = sample.without([group])
        label = min(own.X["sensor"].map(str)) if "sensor" in own.X else f"site {group}"
        plan.append(_Case(label, others, start, others, own))
    return plan


def _windows(sample: Sample, windows: RollingOrigin, cases: int | None, seed: int) -> list[_Case]:
    rows = sample.rows
    back, read = np.isin(rows.group, sample.keep_back(seed)[1].rows.group), ~np.isnan(rows.value)
    usable = [
        (early, middle, late)
        for early, middle, late in windows.windows(sample.X)
        if (read & ~back)[middle].any() and (read & back)[late].any()
    ]
    if not usable:
        raise InputError(
            "No window has both readings to choose by and readings to test on. Give a middle "
            "period of one step or more, or choose another scheme."
        )
    plan = []
    spread = np.linspace(len(usable) - 1, 0, min(cases or len(usable), len(usable)))
    for early, middle, late in (usable[round(number)] for number in spread[::-1]):
        past, whole = np.r_[early, middle], np.r_[early, middle, late]
        label = pd.Timestamp(rows.time[late].min()).isoformat().removesuffix("T00:00:00")
        choose, train = sample.take(past[~back[past]]), sample.take(whole[~back[whole]])
        test = sample.take(late[(read & back)[late]])
        plan.append(_Case(label, choose, rows.time[middle].min(), train, test))
    return plan
