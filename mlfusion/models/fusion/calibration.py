"""From the members' guesses at held-out sensors to a blend with calibrated intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlfusion.conformal.quantile import equal_shares
from mlfusion.conformal.sensors import SensorScores
from mlfusion.conformal.spread import Spread
from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.models.applicability import farthest_supported, has_enough_sensors
from mlfusion.models.base import Interval
from mlfusion.models.cross_fit import HeldOut
from mlfusion.models.fusion.neighbourhood import Around, Cues
from mlfusion.models.fusion.stacking import blend_weights


class Guess(NamedTuple):
    """What a learner says about rows.

    Attributes
    ----------
    members : ndarray of shape (n, n_members)
        Predictions.
    around : Around
    hints : ndarray of shape (n, n_hints)
        The learner's own non-negative signs of a large error, the most telling first.
    """

    members: Floats
    around: Around
    hints: Floats

    @classmethod
    def of(cls, members: Sequence[Floats], around: Around) -> Guess:
        """Make a guess without hints."""
        return cls(np.column_stack(members), around, np.empty((len(around.mean), 0)))

    @classmethod
    def join(cls, parts: Sequence[Guess]) -> Guess:
        """Put guesses end to end."""
        members, around, hints = zip(*parts, strict=True)
        return cls(np.vstack(members), Around(*np.hstack(around)), np.vstack(hints))

    def take(self, which: Mask) -> Guess:
        """Return the guess for a part of the rows."""
        around = Around(*(column[which] for column in self.around))
        return Guess(self.members[which], around, self.hints[which])


class Head:
    """The members' weights and the spread of the blend's error, fitted to held-out guesses."""

    def __init__(
        self, guess: Guess, rows: Rows, bounds: tuple[float, float], prior: Floats
    ) -> None:
        self.bounds, self.prior = bounds, prior
        errors = guess.members.clip(*bounds) - rows.value[:, None]
        self.weights = blend_weights(errors, len(np.unique(rows.group)), prior)
        self.cues = Cues(rows)
        prediction = self.predict(guess)
        room = np.column_stack([prediction - bounds[0], bounds[1] - prediction])
        cues = self._cues(prediction, guess)
        self.spread = Spread.fit(cues, rows.value - prediction, room, equal_shares(rows.group))

    def predict(self, guess: Guess) -> Floats:
        """Blend the members."""
        members = guess.members.clip(*self.bounds)
        # Taken about one member, so that members who agree give exactly their value.
        return members[:, 0] + (members - members[:, :1]) @ self.weights

    def assess(self, guess: Guess) -> tuple[Floats, Floats]:
        """Return the blend, and its uncalibrated reach below and above, with shape (n, 2)."""
        prediction = self.predict(guess)
        return prediction, self.spread.reach(self._cues(prediction, guess))

    def _cues(self, prediction: Floats, guess: Guess) -> Floats:
        return self.cues(prediction, guess.members[:, self.prior > 0], guess.around, guess.hints)

    def cross_assess(self, guess: Guess, rows: Rows, fold: Integers, n_jobs: int | None) -> HeldOut:
        """Assess the rows that this head was fitted to, each fold by a head that lacks it."""
        # A handful of sensors cannot be split again; their interval is model-based anyway.
        if self.cues.too_few:
            return HeldOut(rows, *self.assess(guess))
        prediction, reach = np.empty(len(rows)), np.empty((len(rows), 2))

        def work(number: int) -> None:
            own = fold == number
            head = Head(guess.take(~own), rows[~own], self.bounds, self.prior)
            prediction[own], reach[own] = head.assess(guess.take(own))

        run_threads(work, np.unique(fold).tolist(), n_jobs, "Calibrating")
        return HeldOut(rows, prediction, reach)


class Calibration:
    """A head, with the held-out errors that turn its reach into an interval.

    Parameters
    ----------
    head : Head
    held_out : HeldOut
    distance : ndarray of shape (n,)
        The held-out rows' effective distances to the sensors that predicted them, in metres.
    guarantee : bool
        Whether to correct for the finite number of sensors.
    """

    def __init__(self, head: Head, held_out: HeldOut, distance: Floats, guarantee: bool) -> None:
        self.head, self.held_out, self.guarantee = head, held_out, guarantee
        rows, prediction, reach = held_out
        self.scores = SensorScores.of(rows.value - prediction, reach, rows.group)
        self.farthest = farthest_supported(distance, self.scores.weights)

    def at_level(self, level: float) -> Callable[[Rows, Guess], Interval]:
        """Do the work that all rows share, and return the function for the rest."""
        multiplier = self.scores.multiplier(level, self.guarantee)
        low, high = np.quantile(self.held_out.rows.value, [0.5 - level / 2, 0.5 + level / 2])
        enough = has_enough_sensors(self.scores.n_sensors, level, "an assumption of normal errors")

        def interval(rows: Rows, guess: Guess) -> Interval:
            prediction, reach = self.head.assess(guess)
            lower, upper = (
                prediction - multiplier * reach[:, 0],
                prediction + multiplier * reach[:, 1],
            )
            # With no reading at its step, the error is as large as the record's own variation.
            empty = np.isinf(guess.around.distance)
            lower[empty], upper[empty] = lower[empty].clip(max=low), upper[empty].clip(min=high)
            supported = (guess.around.distance <= self.farthest) & rows.axis.is_sampled(rows.time)
            return Interval(prediction, lower, upper, supported & enough)

        return interval
