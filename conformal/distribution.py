"""The distribution of a new reading at each row, held as a table of quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mlfusion.core.arrays import Floats

# The levels of the intervals that outline a distribution. Each costs one prediction.
LADDER = (0.5, 0.9, 0.99)
_FARTHEST = 8.0  # normal scores beyond this have no probability to speak of


@dataclass(frozen=True)
class Distribution:
    """Quantiles joined by straight lines on normal probability paper, and cut to the bounds.

    A normal distribution is therefore exact. The outermost lines continue into the tails.

    Attributes
    ----------
    scores : ndarray of shape (k,)
        The ascending normal scores of the tabulated quantiles.
    values : ndarray of shape (n, k)
        Those quantiles, never descending along a row.
    bounds : (low, high)
    atoms : ndarray of shape (n, 2), optional
        The probability of a reading exactly at each bound, in place of what the table puts
        beyond it. NaN leaves that to the table.
    """

    scores: Floats
    values: Floats
    bounds: tuple[float, float]
    atoms: Floats | None = None

    @classmethod
    def of_intervals(
        cls,
        prediction: Floats,
        ends: Sequence[Sequence[Floats]],
        bounds: tuple[float, float],
        atoms: Floats | None = None,
    ) -> Distribution:
        """Read the lower and upper ends at each level of `LADDER` as equal tails."""
        outer = ndtri(0.5 + np.array(LADDER) / 2)
        sides = []
        for side, sign in enumerate((-1, 1)):
            reach = np.column_stack([sign * (end[side] - prediction) for end in ends]).clip(min=0)
            for rung in range(1, len(LADDER)):
                # An end that the scores are too few to give is continued as a normal tail.
                normal = reach[:, rung - 1] * outer[rung] / outer[rung - 1]
                reach[:, rung] = np.where(np.isfinite(reach[:, rung]), reach[:, rung], normal)
            sides.append(prediction[:, None] + sign * np.maximum.accumulate(reach, axis=1))
        values = np.column_stack([sides[0][:, ::-1], prediction, sides[1]])
        values[~np.isfinite(values).all(axis=1)] = np.nan
        return cls(np.concatenate([-outer[::-1], [0], outer]), values, bounds, atoms)

    def quantiles(self, shares: Floats) -> Floats:
        """Return the quantiles at probabilities of shape (m,), with shape (n, m)."""
        beyond, atoms = self._outside()
        inner = (shares - atoms[:, :1]) / _between(atoms)[:, None]
        score = ndtri(beyond[:, :1] + inner.clip(0, 1) * _between(beyond)[:, None])
        score = score.clip(-_FARTHEST, _FARTHEST)
        left = np.searchsorted(self.scores[1:-1], score)
        start, end = (np.take_along_axis(self.values, left + i, axis=1) for i in (0, 1))
        along = (score - self.scores[left]) / np.diff(self.scores)[left]
        values = (start + along * (end - start)).clip(*self.bounds)
        values = np.where(shares <= atoms[:, :1], self.bounds[0], values)
        return np.where(shares > 1 - atoms[:, 1:], self.bounds[1], values)

    def exceedance(self, threshold: float) -> Floats:
        """Return the probability of a reading strictly above `threshold`, with shape (n,)."""
        if not self.bounds[0] <= threshold < self.bounds[1]:
            return np.full(len(self.values), float(threshold < self.bounds[0]))
        beyond, atoms = self._outside()
        above = (1 - self._share_up_to(threshold) - beyond[:, 1]) / _between(beyond)
        above = np.where((threshold == self.bounds[0]) & (atoms[:, 0] > 0), 1, above.clip(0, 1))
        return (atoms[:, 1] + above * _between(atoms)).clip(0, 1)

    def _share_up_to(self, value: float) -> Floats:
        """Return the table's own probability of a reading at or below `value`."""
        left = (self.values[:, 1:-1] <= value).sum(axis=1)
        start, end = (self.values[np.arange(len(left)), left + i] for i in (0, 1))
        with np.errstate(all="ignore"):
            along = (value - start) / (end - start)
            along[(start == value) & (end == value)] = np.inf
            return ndtr(self.scores[left] + along * np.diff(self.scores)[left])

    def _outside(self) -> tuple[Floats, Floats]:
        """Return the probabilities that give way to the atoms, and the atoms: both (n, 2)."""
        if self.atoms is None:
            return np.zeros((len(self.values), 2)), np.zeros((len(self.values), 2))
        low, high = self.bounds
        beyond = np.column_stack([self._share_up_to(low), 1 - self._share_up_to(high)])
        return np.where(np.isnan(self.atoms), 0, beyond), np.nan_to_num(self.atoms)


def _between(tails: Floats) -> Floats:
    return (1 - tails.sum(axis=1)).clip(min=1e-12)
