"""The members of a blend, fitted in turn to one set of sensors."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.design import Design, as_matrix
from mlfusion.models.neighbourhood import Neighbourhood


class Training(NamedTuple):
    """What a member is fitted to.

    Attributes
    ----------
    rows : Rows
        All with a reading.
    learner : Learner
        With the members before this one.
    boosting : Boosting or None
        The settings of the trees, at a fit of a model that has any.
    """

    rows: Rows
    learner: Learner
    boosting: Any = None

    @property
    def known(self) -> Floats:
        """The rows' known covariates, with shape (n, n_covariates) and NaN where missing."""
        return as_matrix(self.learner.design.known(self.rows), len(self.rows))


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

    def fit(self, kinds: Iterable[type[Member]], rows: Rows, boosting: Any) -> Learner:
        """Add a member of each kind, fitted to rows that all have a reading."""
        return self._extended([kind.fit for kind in kinds], rows, boosting)

    def with_data(self, rows: Rows, covariates: Covariates) -> Learner:
        """Return a copy that keeps what was learned, and reads these rows and grids."""
        design = self.design and self.design.with_data(rows, covariates)
        bare = Learner(Neighbourhood.of(rows.labelled, None, self.neighbourhood.rounding), design)
        return bare._extended([member.with_data for member in self.members], rows.labelled)

    def predict(self, rows: Rows, only: Collection[str] | None = None) -> Columns:
        """Return the base predictions: the neighbourhood statistics and the members' columns."""
        base = self.neighbourhood.statistics(rows)._asdict()
        known = self.design.known(rows) if self.design else {}
        for member in self.members:
            if only is None or member.name in only:
                base |= member.predict(rows, known, base, self.design)
        return base

    def _extended(
        self, steps: list[Callable[[Training], Member]], rows: Rows, boosting: Any = None
    ) -> Learner:
        learner = self
        for step in steps:
            member = step(Training(rows, learner, boosting))
            learner = replace(learner, members=(*learner.members, member))
        return learner
