"""Gather the sources, lay them out as one linear Gaussian system, and list what is to be fitted."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.geostat.latent.priors import Hyperparameter, Hyperparameters
from mlfusion.geostat.latent.spaces import Offsets, Places, Shared, Slopes, Space
from mlfusion.geostat.latent.system import Parameters, System
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.scaling import Scale
from mlfusion.models.covariates import Covariates
from mlfusion.models.observations.effects import FixedEffects
from mlfusion.models.observations.sources import (
    Source,
    check_observer,
    observed_variables,
    point_source,
    source_of,
    with_values,
)

# Platform 0 is the field itself, without error. Source k is platform k + 1.
FIELD = 0
# The prior sd of means, offsets, gains and loadings, in standard deviations of the data.
_VAGUE = 10.0
_SD_LIMITS = (1e-3, 100.0)

FieldMaker = Callable[[Footprints], tuple[Space, sparse.csr_array]]


def gather(
    rows: Rows, covariates: Covariates, observes: Any, max_fields: int, points: bool, most: int
) -> tuple[list[Source], dict[str, Scale], FixedEffects]:
    """Collect the sources: readings first, then covariates' stations, then what is observed.

    They come with each variable's scale, and the fixed effects.
    """
    observed = observed_variables(observes)
    stations = [name for name in covariates.station_only if name not in observed]
    _check_observers(observed, rows, covariates, stations, points)
    effects = FixedEffects(rows.labelled, [n for n in covariates.known if n not in observed])
    fields = sorted(set(observed.values()) - {"value"})
    if points:
        others = [name for name in stations if name not in fields]
        fields += _strongest(rows, others, max(max_fields - len(fields), 0))
    sources = [point_source(rows, name, name, effects) for name in ("value", *fields)]
    references = {source.name: Scale.of(source.value) for source in sources}
    sources = sources if points else []
    for name, variable in sorted(observed.items()):
        sources.append(source_of(name, variable, rows, covariates, effects, most))
    return sources, references, effects


def _check_observers(
    observed: dict[str, str], rows: Rows, covariates: Covariates, stations: list[str], points: bool
) -> None:
    for name, variable in observed.items():
        check_observer(name, rows, covariates)
        if variable not in (variables := ["value", *with_values(rows, stations)]):
            raise InputError(
                f"{name!r} is said to observe {variable!r}, which is neither the readings nor a "
                f"covariate known only at the sensors. Choose from {variables}."
            )
    if not points and "value" not in observed.values():
        raise InputError("With points=False, nothing observes the field. Name a grid in observes.")


def _strongest(rows: Rows, names: list[str], count: int) -> list[str]:
    """Choose the station-only covariates that become fields, each of which costs a lot."""
    names = [name for name in names if rows.covariates[name].nunique() > 1]
    if len(names) <= count:
        return names
    table = rows.covariates[names].assign(value=rows.value)
    table -= table.groupby(rows.step).transform("mean")
    # A covariate from other sites has no correlation to judge by, and was brought on purpose.
    strength = table.corr()["value"][names].abs().fillna(0)
    strength[table[~np.isnan(rows.value)][names].isna().all()] = 1
    chosen = sorted(strength.nlargest(count).index)
    warnings.warn(
        f"Of the covariates known only at the sensors, {sorted(set(names) - set(chosen))} are "
        f"not used, as max_fields is {count}. Declare them known, ignore them, or raise it.",
        DataWarning,
        stacklevel=5,
    )
    return chosen


@dataclass(frozen=True)
class Recipe:
    """The choices behind a layout; see `LatentFieldRegressor` for most.

    Attributes
    ----------
    diameter : float
        Of all footprints together, in metres.
    ranges : (float, float)
        The shortest and longest range that a field may have.
    offsets : Offsets or None
        The sensors' own offsets.
    """

    diameter: float
    ranges: tuple[float, float]
    offsets: Offsets | None
    shared_level: bool
    lasting_field: bool
    rescale: bool
    priors: Mapping[str, tuple[float, float]]


def checked_priors(priors: Any, diameter: float) -> dict[str, tuple[float, float]]:
    """Fill in the priors that the user left out, and check the rest."""
    result = {
        "range": (diameter / 4, 0.5),
        "sd": (1.0, 0.2),
        "noise": (1.0, 0.05),
        "persistence": (0.5, 0.5),
    }
    try:
        given = {name: (float(a), float(b)) for name, (a, b) in dict(priors or {}).items()}
    except (TypeError, ValueError):
        given = {"": (0, 0)}
    for name, (threshold, chance) in given.items():
        top = 1 if name == "persistence" else np.inf
        if name not in result or not (0 < threshold < top and 0 < chance < 1):
            raise InputError(
                f"priors is {priors!r}. Map any of {list(result)} to a positive threshold (below "
                "1 for persistence) and a probability between 0 and 1."
            )
    return result | given


class Layout:
    """The system of some sources, in units of each variable's standard deviation.

    Attributes
    ----------
    system : System
    hyper : Hyperparameters
    effects : dict of str to int
        The effects' numbers, by name.
    scales : list of Scale
        For each source; measured, unless those of an earlier layout are given.
    references : dict of str to Scale
        For each variable.
    order : ndarray
        For each row of the system, its place among the sources' observations end to end.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        references: dict[str, Scale],
        recipe: Recipe,
        make_field: FieldMaker,
        scales: list[Scale] | None = None,
    ) -> None:
        self.references = references
        self.names = [source.name for source in sources]
        self.variables = [source.variable for source in sources]
        rescaled = [recipe.rescale and source.name != source.variable for source in sources]
        self.scales = scales or [
            Scale.of(source.value) if own else references[source.variable]
            for source, own in zip(sources, rescaled, strict=True)
        ]
        parts = _Parts(sources, recipe)
        for variable, scale in references.items():
            parts.add_variable(variable, scale, references["value"], make_field)
        for k, source in enumerate(sources):
            scale = self.scales[k]
            if rescaled[k]:
                parts.add_calibration(k, scale.spread / (references[source.variable].spread or 1))
            parts.fit(f"{source.name}: noise sd", "noise", k + 1, 0.3, scale.spread)
        values = [scale.standardise(s.value) for s, scale in zip(sources, self.scales, strict=True)]
        self.system, self.order = parts.system(np.concatenate(values))
        self.hyper, self.effects = parts.hyperparameters(), parts.effects


class _Parts:
    """Effects and hyperparameters, as they are gathered."""

    def __init__(self, sources: Sequence[Source], recipe: Recipe) -> None:
        self.sources, self.recipe = sources, recipe
        self.variable = np.array(["value", *(source.variable for source in sources)])
        self.effects: dict[str, int] = {}
        self.spaces: list[Space] = []
        self.bases: list[sparse.csr_array] = []
        self.loadings: list[Floats] = []
        self.persistent: list[bool] = []
        self.members: list[Hyperparameter] = []
        self.series = np.ptp(np.concatenate([s.step for s in sources if not s.timeless])) > 0

    def add(
        self, name: str, space: Space, bases: dict[int, Any], seen: Any, persistent: bool
    ) -> int:
        """Add an effect with the weights of some sources, and the platforms that see it."""
        blocks = [bases.get(k, (len(s.value), space.size)) for k, s in enumerate(self.sources)]
        self.bases.append(sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr"))
        self.spaces.append(space)
        self.loadings.append(np.asarray(seen, dtype=float))
        self.persistent.append(persistent)
        self.effects[name] = len(self.spaces) - 1
        return len(self.spaces) - 1

    def fit(self, name: str, kind: str, index: Any, start: float, unit: float = 1.0) -> None:
        """Make some entries of the parameters a hyperparameter."""
        special = {"range": self.recipe.ranges, "persistence": (-0.999, 0.9995)}
        limits = (special | {"loading": (-100.0, 100.0)}).get(kind, _SD_LIMITS)
        prior = (0.0, _VAGUE) if kind == "loading" else self.recipe.priors[kind]
        self.members.append(Hyperparameter(name, kind, index, prior, start, limits, unit))

    def ones(self, seen: np.ndarray) -> dict[int, Floats]:
        return {k: np.ones((len(s.value), 1)) for k, s in enumerate(self.sources) if seen[k + 1]}

    def add_variable(self, name: str, scale: Scale, response: Scale, make: FieldMaker) -> None:
        """Add a variable's mean, field and level. The response sees those of every covariate."""
        own, responds = self.variable == name, self.variable == "value"
        seen = own | responds
        persistent = any(s.timeless for s in self.sources if s.variable == name)
        self.add(f"{name}: mean", Shared(), self.ones(own), own, True)

        viewers = {k: s for k, s in enumerate(self.sources) if seen[k + 1]}
        footprints, numbers = _distinct([s.footprints for s in viewers.values()])
        space, weights = make(footprints)
        bases = {
            k: weights[number[s.footprint]]
            for (k, s), number in zip(viewers.items(), numbers, strict=True)
        }
        moving = {"field": self.add(f"{name}: field", space, bases, seen, persistent)}
        self.fit(f"{name}: field range", "range", moving["field"], self.recipe.diameter / 3)
        if self.series and self.recipe.shared_level and not persistent:
            moving["level"] = self.add(f"{name}: level", Shared(), self.ones(seen), seen, False)
        for part, b in moving.items():
            self.fit(f"{name}: {part} sd", "sd", b, 0.5, scale.spread)
            if self.series and not persistent:
                self.fit(f"{name}: {part} persistence", "persistence", b, 0.7)
        if name == "value":
            if self.series and self.recipe.lasting_field:
                b = self.add("lasting field", space, bases, seen, True)
                self.fit("value: lasting field range", "range", b, self.recipe.diameter / 3)
                self.fit("value: lasting field sd", "sd", b, 0.3, scale.spread)
            self.add_response(scale)
        else:
            index = np.ix_(responds, list(moving.values()))
            self.fit(f"{name}: slope", "loading", index, 0.0, response.spread / (scale.spread or 1))

    def add_response(self, scale: Scale) -> None:
        """Add what only the response has: fixed effects, and the sensors' offsets."""
        designs = {k: s.design for k, s in enumerate(self.sources) if s.design is not None}
        if size := max((design.shape[1] for design in designs.values()), default=0):
            b = self.add("slopes", Slopes(size), designs, self.variable == "value", True)
            self.fit("value: fixed effects sd", "sd", b, 0.2, scale.spread)
        if self.series and (offsets := self.recipe.offsets) is not None:
            sensors = self.sources[0]
            sites = Places(sensors.footprints.nodes, np.zeros(0, int), np.zeros(0))
            basis = offsets.locate(1, sites)[0][sensors.footprint]
            b = self.add("offsets", offsets, {0: basis}, np.arange(len(self.variable)) == 1, True)
            self.fit("value: sensor offset sd", "sd", b, 0.3, scale.spread)

    def add_calibration(self, k: int, unit: float) -> None:
        """Give source k a gain on everything that it sees so far, and an offset of its own."""
        source, alone = self.sources[k], np.arange(len(self.variable)) == k + 1
        seen = np.flatnonzero([loading[k + 1] for loading in self.loadings])
        reference = next(s for s in self.sources if s.variable == source.variable)
        self.fit(f"{source.name}: gain", "loading", (k + 1, seen), _sign(source, reference), unit)
        self.add(f"{source.name}: offset", Shared(), self.ones(alone), alone, True)

    def system(self, value: Floats) -> tuple[System, Integers]:
        counts = [len(source.value) for source in self.sources]
        platform = np.repeat(np.arange(len(counts)) + 1, counts)
        timeless = np.repeat([source.timeless for source in self.sources], counts)
        step = np.concatenate([source.step for source in self.sources])
        basis = sparse.hstack(self.bases, format="csr")
        whole = System(
            self.spaces, np.array(self.persistent), basis, value, step, platform, timeless
        )
        return whole.during(np.unique(step[~timeless]))

    def hyperparameters(self) -> Hyperparameters:
        sd, persistence = np.full(len(self.spaces), _VAGUE), np.array(self.persistent, dtype=float)
        noise = (np.arange(len(self.variable)) != FIELD).astype(float)
        base = Parameters(sd, np.ones(len(sd)), persistence, np.column_stack(self.loadings), noise)
        for member in self.members:
            if member.kind != "loading":
                getattr(base, member.kind)[member.index] = 1
        return Hyperparameters(base, self.members)


def _distinct(parts: Sequence[Footprints]) -> tuple[Footprints, list[Integers]]:
    """Join footprints, once each, and say where those of each part went."""
    joined = Footprints.join(parts)
    extent = joined.weights @ (joined.nodes - joined.nodes[0]) ** 2
    keys = np.column_stack([joined.centres, extent])
    _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return joined[first], np.split(number.ravel(), np.cumsum([len(part) for part in parts])[:-1])


def _sign(source: Source, reference: Source) -> float:
    """Guess a gain's sign from the nearest footprints, since a search cannot easily cross zero."""
    nearest = KDTree(source.footprints.centres).query(reference.footprints.centres)[1]
    theirs = pd.Series(source.value).groupby([source.footprint, source.step]).mean()
    wanted = pd.MultiIndex.from_arrays([nearest[reference.footprint], reference.step])
    products = (theirs.reindex(wanted) - theirs.mean()) * (reference.value - reference.value.mean())
    return -1.0 if products.sum() < 0 else 1.0
