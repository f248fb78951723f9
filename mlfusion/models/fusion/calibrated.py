"""Models whose blend and intervals come from sensors that they never saw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from mlfusion.conformal.quantile import fewest_scores
from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.settings import check_count
from mlfusion.models.area import Area
from mlfusion.models.base import Interval, PointModel
from mlfusion.models.covariates import Covariates
from mlfusion.models.cross_fit import HeldOut
from mlfusion.models.fusion.calibration import Calibration, Guess, Head
from mlfusion.models.fusion.neighbourhood import Around, Surroundings
from mlfusion.models.matching import matched_folds


class Learner(Protocol):
    """Everything that a model learns from one set of sensors."""

    def predict(self, rows: Rows, around: Around) -> Guess:
        """Predict rows with every member."""

    def with_data(self, rows: Rows, covariates: Covariates) -> Learner:
        """Return a copy that keeps what was learned, and reads these rows and grids."""


class Fitted(NamedTuple):
    """A learner with the readings that it was given."""

    learner: Learner
    surroundings: Surroundings

    def guess(self, rows: Rows) -> Guess:
        """Predict rows with every member."""
        return self.learner.predict(rows, self.surroundings.around(rows))


@dataclass(kw_only=True, eq=False, repr=False)
class CalibratedModel(PointModel):
    """A model that is rebuilt in folds by sensor, to weigh its members and calibrate.

    Subclasses implement `_learn`.
    """

    guarantee: bool = False
    n_folds: int = 10

    _prior: ClassVar[tuple[float, ...]] = (1.0,)  # the members' weights before any evidence

    def _learn(self, rows: Rows, surroundings: Surroundings) -> Learner:
        raise NotImplementedError

    def _uses(self) -> list[str]:
        """Name the covariates that the model reads at the targets."""
        return self.covariates_.known

    def _fit(self, rows: Rows) -> None:
        check_count("n_folds", self.n_folds, 2)
        reserved = self._reserve(rows)
        kept = rows[~reserved]
        training = kept.labelled
        schemes = [assign_folds(training.group, self.n_folds, self.seed_)]
        if not self.guarantee and (far := matched_folds(training, schemes[0])) is not None:
            schemes.append(far)
        held, guess, fold = self._cross_fit(kept, schemes)
        head = Head(guess, held, self.bounds_, np.array(self._prior))
        self.n_held_: int = len(training)
        self.area_: Area = Area(
            training, schemes[-1], self._uses(), lambda new: head.predict(self.fitted_.guess(new))
        )
        if reserved.any():
            held = rows[reserved].labelled
            guess, self.n_held_ = self.fitted_.guess(held), len(held)
            held_out = HeldOut(held, *head.assess(guess))
        else:
            held_out = head.cross_assess(guess, held, fold, self.n_jobs)
        distance = guess.around.distance
        self.calibration_: Calibration = Calibration(head, held_out, distance, self.guarantee)

    def _renew(self, rows: Rows) -> None:
        if self.calibration_.guarantee:  # It holds only while its sensors stay out of the map.
            reserved = same_sites(rows.xy, np.unique(self.held_out_.rows.xy, axis=0)) >= 0
            rows = rows[~np.isin(rows.group, rows.group[reserved])]
            if not len(rows.labelled):
                raise InputError("The guarantee sets all of these sensors aside. Give others too.")
        learner = self.fitted_.learner.with_data(rows, self.covariates_)
        self.fitted_: Fitted = Fitted(learner, Surroundings(rows.labelled))

    @property
    def held_out_(self) -> HeldOut:
        """The training readings, as predicted in the folds that calibrated the model."""
        rows, prediction, reach = self.calibration_.held_out
        once = slice(self.n_held_)
        return HeldOut(rows[once], prediction[once], reach[once])

    def _error_scale(self, rows: Rows) -> Floats:
        return self.calibration_.head.assess(self.fitted_.guess(rows))[1]

    def _reserve(self, rows: Rows) -> Mask:
        """Mark the rows of the sensors that a guarantee keeps for calibration alone."""
        groups = np.random.default_rng(self.seed_).permutation(np.unique(rows.labelled.group))
        count = min(max(len(groups) // 3, fewest_scores(0.9)), len(groups) - 3)
        if self.guarantee and count < 1:
            raise InputError(
                f"A guarantee sets sensors aside, and there are only {len(groups)}. A 90% interval "
                f"needs {fewest_scores(0.9) + 3}. Do without the guarantee."
            )
        return np.isin(rows.group, groups[: count if self.guarantee else 0])

    def _cross_fit(self, rows: Rows, schemes: list[Integers]) -> tuple[Rows, Guess, Integers]:
        """Fit to all the rows, and guess each reading with a model that lacks its sensor.

        The readings are guessed once for each way of dealing them into folds, and returned
        with their folds under the first.
        """
        held, fold = rows.labelled, schemes[0]
        parts = [np.flatnonzero(scheme == k) for scheme in schemes for k in np.unique(scheme)]

        def work(part: Integers) -> Fitted | Guess:
            kept = rows[~np.isin(rows.group, held.group[part])]
            surroundings = Surroundings(kept.labelled)
            fitted = Fitted(self._learn(kept, surroundings), surroundings)
            return fitted.guess(held[part]) if part.size else fitted

        jobs = [parts[0][:0], *(parts if fold.any() else ())]
        results: list = run_threads(work, jobs, self.n_jobs, "Fitting")
        self.fitted_ = results[0]
        order = np.concatenate(parts)
        # A lone sensor cannot be held out, but its own rows are predicted as if it were absent.
        return held[order], Guess.join(results[1:] or [self.fitted_.guess(held)]), fold[order]

    def _predict(self, rows: Rows) -> Floats:
        return self.calibration_.head.predict(self.fitted_.guess(rows))

    def _interval(self, level: float) -> Callable[[Rows], Interval]:
        calibrated = self.calibration_.at_level(level)

        def interval(rows: Rows) -> Interval:
            *numbers, supported = calibrated(rows, self.fitted_.guess(rows))
            return Interval._make([*numbers, supported & self.area_.holds(rows)])

        return interval
