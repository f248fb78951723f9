"""The members of a blend, fitted in turn to one set of sensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mlfusion.core.arrays import Mask
from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.design import Design
from mlfusion.models.neighbourhood import Neighbourhood


class Training(NamedTuple):
    """What a member is fitted to.

    Attributes
    ----------
    rows : Rows
        All with a reading.
    known : dict of str to ndarray of shape (n,)
        Their known covariates.
    learner : Learner
        With the members before this one.
    base : dict of str to ndarray of shape (n,)
        What `predicted` has worked out so far.
    boosting : Boosting or None
        The settings of the trees, at a fit of a model that has any.
    floor : float or None
        At a fit, the dry value of an intermittent variable.
    """

    rows: Rows
    known: Columns
    learner: Learner
    base: Columns
    boosting: Any = None
    floor: float | None = None

    def predicted(self, *names: str) -> Columns:
        """Return base predictions with these members', each row's made without its own sensor."""
        for member in self.learner.members:
            if member.name in names and member.name not in self.base:
                self.base.update(
                    member.predict(self.rows, self.known, self.base, self.learner.design)
                )
        return self.base


@dataclass(frozen=True)
class Member:
    """One way to predict a reading. Its fields are all that a saved model holds of it.

    A file knows a member by `name`, so a released name keeps its `predict` and `with_data`, and
    their constants are fields. An improvement takes a new name.
    """

    name: ClassVar[str]

    @classmethod
    def fit(cls, training: Training) -> Self:
        """Learn from the training rows."""
        return cls()

    def with_data(self, training: Training) -> Self:
        """Return a member that keeps what was learned, and predicts from these rows."""
        return self

    def predict(self, rows: Rows, known: Columns, base: Columns, design: Design) -> Columns:
        """Return the prediction under `name`, and any columns for later members or error scales.

        `known` holds the covariates known at the rows, and `base` the base predictions so far.
        A training row is predicted without its own sensor group.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Learner:
    """Everything that a model learns from one set of sensors."""

    neighbourhood: Neighbourhood
    design: Any  # a Design, or None for a model that reads no covariate
    members: tuple[Member, ...] = ()

    def fit(
        self, kinds: Iterable[type[Member]], rows: Rows, boosting: Any, floor: float | None
    ) -> Learner:
        """Add a member of each kind, fitted to rows that all have a reading."""
        return self._extended([kind.fit for kind in kinds], rows, boosting, floor)

    def with_data(self, rows: Rows, covariates: Covariates) -> Learner:
        """Return a copy that keeps what was learned, and reads these rows and grids."""
        design = self.design and self.design.with_data(rows, covariates)
        bare = Learner(Neighbourhood.of(rows.labelled, None, self.neighbourhood.rounding), design)
        return bare._extended([member.with_data for member in self.members], rows.labelled)

    def predict(self, rows: Rows, withheld: Mapping[str, Mask] | None = None) -> Columns:
        """Return the base predictions: the neighbourhood statistics and the members' columns.

        A covariate in `withheld`, and all that is made from it, counts as missing at its rows.
        """
        base, known = self._start(rows)
        for covariate, own in (withheld or {}).items():
            for name in known:
                if name == covariate or name.startswith(f"{covariate} ("):
                    known[name] = np.where(own, np.nan, known[name])
        for member in self.members:
            base |= member.predict(rows, known, base, self.design)
        return base

    def _start(self, rows: Rows) -> tuple[Columns, Columns]:
        known = self.design.known(rows) if self.design else {}
        return self.neighbourhood.statistics(rows)._asdict(), known

    def _extended(
        self, steps: list[Callable[[Training], Member]], rows: Rows, *settings: Any
    ) -> Learner:
        learner, (base, known) = self, self._start(rows)
        for step in steps:
            member = step(Training(rows, known, learner, base, *settings))
            learner = replace(learner, members=(*learner.members, member))
        return learner
