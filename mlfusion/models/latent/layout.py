"""Gather the sources, lay them out as one linear Gaussian system, and tabulate it once fitted."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtr

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.geostat.latent.hyperparameters import Hyperparameter, Hyperparameters, Laplace
from mlfusion.geostat.latent.spaces import Offsets, Places, Shared, Slopes, Space
from mlfusion.geostat.latent.system import Parameters, Solver, System, leave_out, mixture_quantile
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.scaling import Scale
from mlfusion.models.covariates import Covariates
from mlfusion.models.observations.sources import (
    FixedEffects,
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
_DRAWS = 4000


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


def parameter_table(
    layout: Layout, laplace: Laplace, effects: FixedEffects, solvers: Sequence[Solver], level: float
) -> pd.DataFrame:
    """Tabulate each parameter's estimate and central credible interval."""
    tails = [0.5 - level / 2, 0.5 + level / 2]
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(laplace.mode)))
    points = np.vstack([laplace.mode, np.quantile(laplace.at(normal), tails, axis=0)])
    table = {m.name: m.unit * m.value(points[:, k]) for k, m in enumerate(layout.hyper.members)}

    # Each coefficient is `shift + factor * state[entry]`, with a shift for each solver.
    system, lines = layout.system, {}
    first = {name: system.block(b).start for name, b in layout.effects.items()}
    for name, scale in layout.references.items():
        lines[f"{name}: mean"] = first[f"{name}: mean"], scale.spread, scale.centre
    for k, label in enumerate(effects.labels if "slopes" in first else ()):
        factor = layout.references["value"].spread / effects.scales[k]
        lines[f"{label}: slope"] = first["slopes"] + k, factor, 0.0
    for k, (name, variable) in enumerate(zip(layout.names, layout.variables, strict=True)):
        if f"{name}: offset" in first:
            own, reference = layout.scales[k], layout.references[variable]
            b = layout.effects[f"{variable}: mean"]
            gain = np.array([solver.parameters.loading[k + 1, b] for solver in solvers])
            shift = own.centre - gain * own.spread * reference.centre / (reference.spread or 1)
            lines[f"{name}: offset"] = first[f"{name}: offset"], own.spread, shift

    entries = [entry for entry, _, _ in lines.values()]
    picks = sparse.eye_array(len(system.effect), format="csr")[entries]
    last = np.full(len(entries), system.steps[-1])
    means, variances = np.transpose([solver.moments(picks, last) for solver in solvers], (1, 2, 0))
    for k, (name, (_, factor, shift)) in enumerate(lines.items()):
        mean, variance = (shift + factor * means[k])[:, None], factor**2 * variances[k][:, None]
        table[name] = np.r_[mean[0], *(mixture_quantile(mean, variance, p) for p in tails)]
    result = pd.DataFrame(table, index=["estimate", "lower", "upper"]).T
    ranks = {name: k for k, name in enumerate([*layout.references, *layout.names][::-1])}
    order = sorted(table, key=lambda name: (-ranks.get(name.rpartition(": ")[0], -1), name))
    return result.loc[order].rename_axis("parameter")


def left_out_table(layout: Layout, solver: Solver, value: Floats, sensor: Integers) -> pd.DataFrame:
    """Predict the first source's readings, each from everything but its own sensor's."""
    system, scale = layout.system, layout.references["value"]
    group = np.append(sensor, np.full(len(system.value) - len(sensor), -1))[layout.order]
    mean, variance = np.empty((2, len(group)))
    for steps in np.array_split(system.steps, -(-len(system.steps) // solver.most_steps(system))):
        part, rows = system.during(steps)
        found = leave_out(type(solver)(part, solver.parameters), group[rows])
        mean[layout.order[rows]], variance[layout.order[rows]] = found
    mean, sd = mean[: len(sensor)], np.sqrt(variance[: len(sensor)])
    z = (scale.standardise(value) - mean) / sd
    density = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * sd * (scale.spread or 1))
    return pd.DataFrame(
        {"prediction": scale.restore(mean), "sd": scale.spread * sd, "pit": ndtr(z), "cpo": density}
    )
