"""Models whose blend and intervals come from sensors that they never saw."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.conformal.quantile import fewest_scores
from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.core.data.splitters import assign_folds
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.settings import check_count
from mlfusion.features.base import Columns
from mlfusion.models.applicability import AreaOfApplicability
from mlfusion.models.base import Interval, PointModel
from mlfusion.models.cross_fit import HeldOut, matched_folds
from mlfusion.models.fusion.calibration import Calibration
from mlfusion.models.fusion.design import Design
from mlfusion.models.fusion.learner import Learner, Member
from mlfusion.models.fusion.nodes import Boosting
from mlfusion.models.fusion.stacking import Stacker, joined
from mlfusion.models.neighbourhood import Neighbourhood


class Recipe(NamedTuple):
    """What a model is made of: its members with their prior weights, features and trees."""

    members: Mapping[type[Member], float]
    design: Callable[[Rows], Design] | None = None
    boosting: Boosting | None = None

    def fit(self, rows: Rows) -> Learner:
        """Fit every member to these rows, and to nothing else."""
        bare = Learner(Neighbourhood.of(rows.labelled), self.design and self.design(rows))
        return bare.fit(self.members, rows.labelled, self.boosting)

    def cross_fit(
        self, rows: Rows, schemes: list[Integers], n_jobs: int | None
    ) -> tuple[Learner, Rows, Columns, Integers]:
        """Fit to all the rows, and predict each reading with a learner that lacks its sensor.

        The readings are predicted once for each way of assigning them to folds, and returned
        with their base predictions and their folds under the first.
        """
        held, fold = rows.labelled, schemes[0]
        parts = [np.flatnonzero(scheme == k) for scheme in schemes for k in np.unique(scheme)]

        def work(part: Integers) -> Any:
            learner = self.fit(rows[~np.isin(rows.group, held.group[part])])
            return learner.predict(held[part]) if part.size else learner

        jobs = [parts[0][:0], *(parts if fold.any() else ())]
        learner, *folds = run_threads(work, jobs, n_jobs, "Fitting")
        order = np.concatenate(parts)
        # A lone sensor cannot be held out, but its own rows are predicted as if it were absent.
        return learner, held[order], joined(folds or [learner.predict(held)]), fold[order]


@dataclass(kw_only=True, eq=False, repr=False)
class StackedModel(PointModel):
    """A model that is rebuilt in folds by sensor, to weigh its members and calibrate.

    Subclasses give a `_recipe`.
    """

    guarantee: bool = False
    n_folds: int = 10
    screen: bool = True

    def _recipe(self, rows: Rows) -> Recipe:
        raise NotImplementedError

    def _fit(self, rows: Rows) -> None:
        recipe = self._recipe(rows)
        check_count("n_folds", self.n_folds, 2)
        reserved = self._reserve(rows)
        kept = rows[~reserved]
        training = kept.labelled
        schemes = [assign_folds(training.group, self.n_folds, self.seed_)]
        if not self.guarantee and (far := matched_folds(training, schemes[0])) is not None:
            schemes.append(far)

        learner, held, base, fold = recipe.cross_fit(kept, schemes, self.n_jobs)
        prior = {kind.name: weight for kind, weight in recipe.members.items()}
        stacker = Stacker.fit(base, held, self.bounds_, prior)
        if reserved.any():
            held = training = rows[reserved].labelled
            base = learner.predict(held)
            held_out = HeldOut(held, *stacker.assess(base))
        else:
            held_out = stacker.cross_assess(base, held, fold, self.n_jobs)
        self.learner_, self.n_held_ = learner, len(training)
        self.calibration_ = Calibration.of(stacker, held_out, base["distance"], self.guarantee)
        known = self.covariates_.known if recipe.design else []
        self.area_ = AreaOfApplicability.fit(kept.labelled, schemes[-1], known, self._predict)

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

    def _renew(self, rows: Rows) -> None:
        if self.calibration_.guarantee:  # It holds only while its sensors stay out of the map.
            reserved = same_sites(rows.xy, np.unique(self.held_out_.rows.xy, axis=0)) >= 0
            rows = rows[~np.isin(rows.group, rows.group[reserved])]
            if not len(rows.labelled):
                raise InputError("The guarantee sets all of these sensors aside. Give others too.")
        self.learner_ = self.learner_.with_data(rows, self.covariates_)

    @property
    def held_out_(self) -> HeldOut:
        """The training readings, as predicted in the folds that calibrated the model."""
        return HeldOut._make(part[: self.n_held_] for part in self.calibration_.held_out)

    def _held_out_splits(self) -> Iterator[tuple[Rows, Integers]]:
        held, rows = self.held_out_.rows, self.readings_.labelled
        if self.guarantee:
            yield rows[same_sites(rows.xy, np.unique(held.xy, axis=0)) < 0], np.arange(len(held))
        elif (fold := assign_folds(held.group, self.n_folds, self.seed_)).any():
            yield from ((held[fold != k], np.flatnonzero(fold == k)) for k in np.unique(fold))

    def _predict(self, rows: Rows) -> Floats:
        return self.calibration_.stacker.predict(self.learner_.predict(rows))

    def _error_scale(self, rows: Rows) -> Floats:
        return self.calibration_.stacker.assess(self.learner_.predict(rows))[1]

    def _interval(self, level: float) -> Callable[[Rows], Interval]:
        calibrated = self.calibration_.at_level(level)

        def interval(rows: Rows) -> Interval:
            result = calibrated(rows, self.learner_.predict(rows))
            return result._replace(supported=result.supported & self.area_.holds(rows))

        return interval


@dataclass(kw_only=True, eq=False, repr=False)
class BoostedModel(StackedModel):
    """A stacked model with boosted trees. The settings are described in `FusionRegressor`."""

    penalty: float = 0.1
    n_neighbors: int = 4
    n_estimators: int = 60
    learning_rate: float = 0.1
    max_depth: int = 4
    time_penalty: float = 0.0
    observes: Sequence[str] | Mapping[str, str] | None = ()
    pixel_weight: float = 1.0
    max_nodes: int | None = None

    _observes_columns = False  # only a grid has pixels

    @property
    def feature_importances_(self) -> pd.Series:
        """Each feature's share of the trees' total gain."""
        check_is_fitted(self, "learner_")
        member: Any = next(m for m in self.learner_.members if hasattr(m, "trees"))
        return pd.Series(member.trees.feature_importances_, index=member.features)

    def _boosting(self, rows: Rows) -> Boosting:
        own = "penalty time_penalty n_neighbors n_estimators learning_rate max_depth"
        trees = LaplacianXGBRegressor(
            **{name: getattr(self, name) for name in own.split()},
            min_child_weight=10,
            reg_lambda=20,
            colsample_bytree=0.5,
            max_bin=64,
            random_state=self.seed_,
            n_jobs=1,  # the folds and tiles already run side by side
        )
        nodes = self.observes, self.max_nodes, self.pixel_weight
        return Boosting.checked(trees, self.covariates_, rows, *nodes)
