"""Tune a model and its calibrator with Optuna, and test the result on sensors kept back."""

import json
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from mlfusion.conformal.registry import make_calibrator
from mlfusion.core.data.crs import parse_crs
from mlfusion.core.errors import InputError
from mlfusion.core.provenance import digest_grid, digest_rows
from mlfusion.core.settings import as_names, check_count, check_level
from mlfusion.validation.tuning.sample import (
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


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` found.

    Attributes
    ----------
    settings : Settings
        Those of the best trials. The sensors kept back play no part in choosing them.
    scores : DataFrame
        Rows ``default`` and ``tuned``: the pooled scores at the sensors kept back.
    changes : DataFrame
        Tuned minus default ``rmse`` and ``interval_score``: the ``estimate``, and its 95%
        ``lower`` and ``upper`` limits from a bootstrap over those sensors (NaN below five).
    verdict : str
        Whether tuning helped, in plain words.
    trials : DataFrame
        Each trial's ``stage``, ``trial``, ``state``, ``score`` and settings. Trial 0 changes no
        setting. These scores chose the winner, so they flatter it. Once the model's method has
        been revised, ``revision`` says which one gave each score; only the latest ones compete.
    predictions : DataFrame
        The readings behind `scores`, with ``settings`` either ``default`` or ``tuned``.
    """

    settings: Settings
    scores: pd.DataFrame
    changes: pd.DataFrame
    verdict: str
    trials: pd.DataFrame
    predictions: pd.DataFrame


def sweep(
    estimator: Any,
    X: pd.DataFrame,
    y: ArrayLike,
    *,
    calibrator: str | None = None,
    trials: int = 30,
    n_jobs: int | None = 1,
    out: str | os.PathLike[str] | None = None,
    confidence_level: float = 0.9,
    random_state: int = 0,
    workers: int = 1,
) -> Sweep:
    """Tune on two thirds of the sensors, and compare with the defaults on the other third.

    The trees, their neighbours and the penalty are tuned for RMSE, and then the calibrator for
    the interval score, by Optuna's TPE sampler (Akiba and others 2019). A trial stops after any
    fold that leaves it behind the median trial.

    Parameters
    ----------
    estimator : FusionRegressor or another of the package's models
        With its grids, CRS and bounds. Its own settings count as the defaults.
    X : DataFrame
    y : array-like of shape (n,)
        As for the estimator's `fit`.
    calibrator : str, optional
        The name of a calibrator to tune too, such as ``"stlscp"``.
    trials : int, default 30
        The total for the model, and again for the calibrator, counting those already in `out`.
    n_jobs : int, default 1
        Trials at a time, on threads; -1 for one on each core. Only with one does a seed fix
        the result.
    out : path, optional
        A folder for the study and the results. A study that is already there is resumed.
    confidence_level : float, default 0.9
    random_state : int, default 0
        Seed of the sensors kept back, the folds and the sampler.
    workers : int, default 1
        Another name for `n_jobs`.

    Returns
    -------
    Sweep
    """
    # Optuna is slow to import.
    from mlfusion.validation.tuning import study

    check_level(confidence_level)
    check_count("trials", trials, 1)
    workers = count_jobs(n_jobs, workers)
    check_count("random_state", random_state, 0)
    level, seed = float(confidence_level), int(random_state)
    estimator, settings = prepared(estimator, X)
    sample = Sample.of(X, y, estimator.crs)
    tuning, kept_back = sample.keep_back(seed)
    tunes_model = bool(study.model_space(estimator))
    tunes_calibrator = calibrator is not None and study.calibrator_space(calibrator, tuning.rows)
    if not (tunes_model or tunes_calibrator):
        raise InputError(
            f"Model {settings.model_name!r} has no trees, so there is nothing to tune. Choose "
            "fusion or xgboost, or add a calibrator with bandwidths, such as stlscp."
        )

    def calibrated(model: Any, **tuned: Any) -> Any:
        if calibrator is None:
            return model
        return make_calibrator(calibrator, model, random_state=seed, **tuned)

    # This comes first, so that input which no fit accepts leaves no study behind.
    tables = {"default": kept_back.predicted(tuning.fit(calibrated(estimator)), level)}

    record = _record(estimator, settings) | {
        "readings": digest_rows(sample.rows),
        "grids": {name: digest_grid(grid) for name, grid in estimator.grids.items()},
        "seed": seed,
    }
    folder = None if out is None else make_folder(out)
    best: dict[str, dict[str, Any]] = {"model": {}, "calibrator": {}}
    history, revision = [], getattr(estimator, "_revision", 1)
    with study.open_storage(folder and folder / "study.db", record) as storage:

        def tune(stage: str, name: str, search: study.Search) -> None:
            done = study.run_trials(
                storage, name, search._replace(revision=revision), trials, workers, seed
            )
            best[stage] = study.best_trial(done).params
            history.append(study.trial_table(stage, done, revision))

        if tunes_model:
            quick = clone(estimator).set_params(n_jobs=1) if workers > 1 else estimator
            tune("model", "model", study.model_search(quick, tuning, seed))
        tuned = clone(estimator).set_params(**best["model"])
        if calibrator is not None and tunes_calibrator:
            # Other trees make other errors, so each winner has calibrator trials of its own.
            name = f"calibrator {calibrator} {level} {json.dumps(best['model'], sort_keys=True)}"
            search = study.calibrator_search(calibrator, tuning.fit(tuned), level, seed)
            tune("calibrator", name, search)

    tables["tuned"] = tables["default"]
    if any(best.values()):
        model = tuning.fit(calibrated(tuned, **best["calibrator"]))
        tables["tuned"] = kept_back.predicted(model, level)
    scores, changes = judge(tables, kept_back.rows.group, level, seed)
    findings = [verdict("Tuning", "rmse", scores, changes)] if tunes_model else []
    if tunes_calibrator:
        findings.append(verdict("For the intervals, tuning", "interval_score", scores, changes))
    if not any(best.values()):
        findings = ["Tuning did not help: no trial beat the defaults."]
    result = Sweep(
        replace(
            settings,
            model=settings.model | best["model"],
            calibrator_name=calibrator,
            calibrator=best["calibrator"],
        ),
        scores,
        changes,
        " ".join(findings),
        pd.concat(history, ignore_index=True),
        stacked(tables),
    )
    if folder is not None:
        write_results(folder, result, trials=result.trials)
    return result


def _record(estimator: Any, settings: Settings) -> dict[str, Any]:
    """Describe the estimator by all that would change a trial's score."""
    crs, seed = parse_crs(estimator.crs), estimator.random_state
    if isinstance(seed, np.random.RandomState) or seed is None:
        raise InputError("A sweep compares like with like. Give the model a whole random_state.")
    bounds = (None, None) if estimator.bounds is None else estimator.bounds
    return {
        "model": settings.model_name,
        "model's settings": settings.model,
        "model's seed": int(seed),
        "guarantee": bool(getattr(estimator, "guarantee", False)),
        "CRS": crs and crs.to_string(),
        "bounds": [None if end is None else float(end) for end in bounds],
        "known columns": sorted(as_names(estimator.known)),
    }
