"""Models whose blend and intervals come from sensors that they never saw."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from mlfusion.conformal.quantile import equal_shares, fewest_scores
from mlfusion.conformal.sensors import SensorScores
from mlfusion.conformal.spread import Spread
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import CalibrationWarning, InputError
from mlfusion.core.folds import deal_units
from mlfusion.core.parallel import run_threads
from mlfusion.core.rows import Rows
from mlfusion.models.base import Interval, PointModel
from mlfusion.models.blend import blend_weights
from mlfusion.models.support import Support
from mlfusion.models.surroundings import Around, Cues, Surroundings


class Learner(Protocol):
    """Everything that a model learns from one set of sensors."""

    def predict(self, rows: Rows, around: Around) -> Floats:
        """Return each member's prediction, with shape (n, n_members)."""


class Guess(NamedTuple):
    """The members' predictions for some rows, and the readings around those rows."""

    members: Floats
    around: Around

    def take(self, which: np.ndarray) -> Guess:
        """Return the guess for a part of the rows."""
        return Guess(self.members[which], Around(*(column[which] for column in self.around)))


class Fitted(NamedTuple):
    """A learner with the readings that it was given."""

    learner: Learner
    surroundings: Surroundings

    def guess(self, rows: Rows) -> Guess:
        """Predict rows with every member."""
        around = self.surroundings.around(rows)
        return Guess(self.learner.predict(rows, around), around)


class HeldOut(NamedTuple):
    """Readings, with the predictions and reaches of models that never saw their sensors."""

    rows: Rows
    prediction: Floats
    reach: Floats


class Head:
    """The members' weights and the spread of the blend's error, fitted to held-out guesses."""

    def __init__(
        self, guess: Guess, rows: Rows, bounds: tuple[float, float], prior: Floats
    ) -> None:
        self.bounds = bounds
        errors = guess.members.clip(*bounds) - rows.value[:, None]
        self.weights = blend_weights(errors, len(np.unique(rows.unit)), prior)
        self.cues = Cues(rows)
        prediction = self.predict(guess)
        room = np.column_stack([prediction - bounds[0], bounds[1] - prediction])
        cues = self.cues(prediction, *guess)
        self.spread = Spread.fit(cues, rows.value - prediction, room, equal_shares(rows.unit))

    def predict(self, guess: Guess) -> Floats:
        """Blend the members."""
        members = guess.members.clip(*self.bounds)
        # Taken about one member, so that members who agree give exactly their value.
        return members[:, 0] + (members - members[:, :1]) @ self.weights

    def reach(self, guess: Guess, prediction: Floats) -> Floats:
        """Return the uncalibrated reach below and above, with shape (n, 2)."""
        return self.spread.reach(self.cues(prediction, *guess))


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

    def _head(self, guess: Guess, rows: Rows) -> Head:
        return Head(guess, rows, self.bounds_, np.array(self._prior))

    def _uses(self) -> list[str]:
        """Name the covariates that the model reads at the targets."""
        return self.covariates_.known

    def _fit(self, rows: Rows) -> None:
        if not isinstance(self.n_folds, Integral) or self.n_folds < 2:
            raise InputError(f"n_folds must be a whole number from 2 up, not {self.n_folds!r}.")
        reserved = self._reserve(rows)
        held, guess, fold = self._cross_fit(rows[~reserved])
        self.head_: Head = self._head(guess, held)
        if reserved.any():
            held = rows[reserved].labelled
            guess = self.fitted_.guess(held)
            prediction = self.head_.predict(guess)
            reach = self.head_.reach(guess, prediction)
        else:
            prediction, reach = self._cross_score(held, guess, fold)
        self.held_out_: HeldOut = HeldOut(held, prediction, reach)
        self.scores_: SensorScores = SensorScores.of(held.value - prediction, reach, held.unit)
        self.support_: Support = Support(held, guess.around.distance, self._uses())

    def _reserve(self, rows: Rows) -> np.ndarray:
        """Mark the rows of the sensors that a guarantee keeps for calibration alone."""
        units = np.random.default_rng(self.seed_).permutation(np.unique(rows.labelled.unit))
        count = min(max(len(units) // 3, fewest_scores(0.9)), len(units) - 3)
        if self.guarantee and count < 1:
            raise InputError(
                f"A guarantee sets sensors aside, and there are only {len(units)}. A 90% interval "
                f"needs {fewest_scores(0.9) + 3}. Do without the guarantee."
            )
        return np.isin(rows.unit, units[: count if self.guarantee else 0])

    def _cross_fit(self, rows: Rows) -> tuple[Rows, Guess, Integers]:
        """Fit to all the rows, and guess each reading with a model that lacks its sensor."""
        held = rows.labelled
        fold = deal_units(held.unit, self.n_folds, self.seed_)
        order = np.argsort(fold, kind="stable")
        held, fold = held[order], fold[order]

        def fit_without(units: Integers) -> Fitted:
            kept = rows[~np.isin(rows.unit, units)]
            surroundings = Surroundings(kept.labelled)
            return Fitted(self._learn(kept, surroundings), surroundings)

        def work(number: int) -> Fitted | Guess:
            fitted = fit_without(np.unique(held.unit[fold == number]))
            return fitted if number < 0 else fitted.guess(held[fold == number])

        numbers = range(-1, fold.max() + 1 if fold.any() else 0)
        results: list = run_threads(work, numbers, self.n_jobs, "Fitting")
        self.fitted_: Fitted = results[0]
        # A lone sensor cannot be held out, but its own rows are predicted as if it were absent.
        members, around = zip(*(results[1:] or [self.fitted_.guess(held)]), strict=True)
        return held, Guess(np.vstack(members), Around(*np.hstack(around))), fold

    def _cross_score(self, held: Rows, guess: Guess, fold: Integers) -> tuple[Floats, Floats]:
        """Blend and size each fold with a head fitted on the others, lest it flatter itself."""

        def work(number: int) -> tuple[Floats, Floats]:
            others, own = fold != number, guess.take(fold == number)
            # A handful of sensors cannot be split again; their interval is model-based anyway.
            few = self.head_.cues.too_few
            head = self.head_ if few else self._head(guess.take(others), held[others])
            prediction = head.predict(own)
            return prediction, head.reach(own, prediction)

        parts = run_threads(work, range(fold.max() + 1), self.n_jobs, "Calibrating")
        prediction, reach = (np.concatenate(part) for part in zip(*parts, strict=True))
        return prediction, reach

    def _predict(self, rows: Rows) -> Floats:
        return self.head_.predict(self.fitted_.guess(rows))

    def _interval(self, level: float) -> Callable[[Rows], Interval]:
        multiplier = self.scores_.multiplier(level, self.guarantee)
        enough = self.scores_.suffices(level)
        if not enough:
            warnings.warn(
                f"A {100 * level:g}% interval needs {fewest_scores(level)} calibration sensors, "
                f"and there are {self.scores_.n_sensors}. It assumes normal errors instead, and is "
                "marked unsupported. Add sensors, or ask for a lower level.",
                CalibrationWarning,
                stacklevel=3,
            )

        def interval(rows: Rows) -> Interval:
            guess = self.fitted_.guess(rows)
            prediction = self.head_.predict(guess)
            below, above = multiplier * self.head_.reach(guess, prediction).T
            # With no reading at its step, the error is as large as the record's own variation.
            empty = np.isinf(guess.around.distance)
            if empty.any():
                low, high = np.quantile(
                    self.readings_.labelled.value, [0.5 - level / 2, 0.5 + level / 2]
                )
                below = np.where(empty, np.maximum(below, prediction - low), below)
                above = np.where(empty, np.maximum(above, high - prediction), above)
            supported = self.support_.holds(rows, guess.around.distance) & enough
            return Interval(prediction, prediction - below, prediction + above, supported)

        return interval
