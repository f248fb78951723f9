"""The questions that any predictive distribution answers, for models and calibrators alike."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlfusion.conformal.distribution import Distribution
from mlfusion.core.arrays import Floats
from mlfusion.core.errors import CalibrationWarning, InputError

Question = Callable[[Distribution], Floats]


class Questions:
    """Quantiles and probabilities for an estimator that implements `_ask` and `predict_table`."""

    predict_table: Callable[..., pd.DataFrame]

    def predict_quantiles(self, X: pd.DataFrame, quantiles: ArrayLike) -> Floats:
        """Predict quantiles of a new reading at each row's place and time.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        quantiles : float or array-like of shape (m,)
            Probabilities strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n, m)
            In the readings' units and within the bounds. They never cross.
        """
        shares = checked_quantiles(quantiles)
        return self._ask(X, lambda distribution: distribution.quantiles(shares))

    def predict_exceedance(self, X: pd.DataFrame, threshold: float) -> Floats:
        """Predict the probability that a new reading is strictly above a threshold.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        threshold : float
            In the readings' units. With a lower bound of 0, a threshold of 0 asks for the
            probability of any rain.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_threshold(threshold)
        return self._ask(X, lambda distribution: distribution.exceedance(threshold))

    def _ask(self, X: pd.DataFrame, question: Question) -> Floats:
        """Put a question to the distributions at the rows of `X`, and join the answers."""
        raise NotImplementedError

    def _tables(
        self, quantiles: ArrayLike, exceeds: float | None
    ) -> Callable[[pd.DataFrame, float], pd.DataFrame]:
        """Return `predict_table`, with a further column for each quantile and the threshold."""
        shares = np.unique(checked_quantiles(quantiles))
        names = [f"quantile_{share}" for share in shares]
        if exceeds is not None:
            check_threshold(exceeds)
            names.append("exceedance")

        def question(distribution: Distribution) -> Floats:
            above = [] if exceeds is None else [distribution.exceedance(exceeds)]
            return np.column_stack([distribution.quantiles(shares), *above])

        def table(X: pd.DataFrame, level: float) -> pd.DataFrame:
            answers = dict(zip(names, self._ask(X, question).T, strict=True)) if names else {}
            result = self.predict_table(X, level).assign(**answers)
            if exceeds is not None:
                result.attrs["threshold"] = float(exceeds)
            return result

        return table


def checked_quantiles(quantiles: ArrayLike) -> Floats:
    """Return probabilities with shape (m,), or refuse any not strictly between 0 and 1."""
    try:
        shares = np.atleast_1d(np.asarray(quantiles, dtype=float))
    except (TypeError, ValueError):
        shares = np.array([np.nan])
    if shares.ndim != 1 or not ((shares > 0) & (shares < 1)).all():
        raise InputError(
            f"The quantiles are {quantiles!r}. Give shares between 0 and 1, such as [0.1, 0.5]."
        )
    return shares


def check_threshold(threshold: float) -> None:
    """Refuse a threshold that is not one finite number."""
    if not isinstance(threshold, Real) or not np.isfinite(float(threshold)):
        raise InputError(
            f"The threshold is {threshold!r}. Give one finite number, in the readings' units."
        )


@contextmanager
def unasked_levels() -> Iterator[None]:
    """Silence the warnings about intervals that only serve to outline a distribution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        yield
