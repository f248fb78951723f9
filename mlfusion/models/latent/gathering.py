"""Settle the role of each column and grid, and collect the sources that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.models.covariates import Covariates
from mlfusion.models.latent.effects import FixedEffects
from mlfusion.models.latent.layout import Scale
from mlfusion.models.latent.sources import (
    Source,
    pixel_source,
    point_source,
    strongest_covariates,
    with_pixel_effects,
)


class Gathered(NamedTuple):
    """The sources, each variable's scale, and the fixed effects."""

    sources: list[Source]
    references: dict[str, Scale]
    effects: FixedEffects


def observed_variables(observes: Any) -> dict[str, str]:
    """Spell `observes` as a mapping from a grid or column to the variable that it measures."""
    if isinstance(observes, Mapping):
        return dict(observes)
    names = [observes] if isinstance(observes, str) else observes
    return dict.fromkeys(() if names is None else names, "value")


def gather(
    rows: Rows, covariates: Covariates, observes: Any, max_fields: int, points: bool, most: int
) -> Gathered:
    """Collect the sources: readings first, then covariates' stations, then what is observed."""
    observed = observed_variables(observes)
    stations = [name for name in covariates.station_only if name not in observed]
    _check(observed, rows, covariates, stations, points)
    effects = FixedEffects(rows.labelled, [n for n in covariates.known if n not in observed])
    fields = sorted(set(observed.values()) - {"value"})
    if points:
        others = [name for name in stations if name not in fields]
        fields += strongest_covariates(rows, others, max(max_fields - len(fields), 0))
    sources = [point_source(rows, name, name, effects) for name in ("value", *fields)]
    references = {source.name: Scale.of(source.value) for source in sources}
    sources = sources if points else []
    for name, variable in sorted(observed.items()):
        sources.append(source_of(name, variable, rows, covariates, effects, most))
    return Gathered(sources, references, effects)


def source_of(
    name: str, variable: str, rows: Rows, covariates: Covariates, effects: FixedEffects, most: int
) -> Source:
    """Take what the grid of that name observes, with at most `most` pixels, or else the column."""
    if name not in covariates.grids:
        return point_source(rows, name, variable, effects)
    pixels = pixel_source(covariates.grids[name], name, variable, rows, most)
    return with_pixel_effects(pixels, rows, covariates, effects)


def check_observer(name: str, rows: Rows, covariates: Covariates) -> None:
    """Refuse a name in `observes` that is neither a grid nor a column with numbers in it."""
    if name not in (choices := sorted({*covariates.grids, *_filled(rows, rows.numeric)})):
        remedy = f"Choose from {choices}" if choices else "Add such a grid, or leave it out"
        raise InputError(
            f"{name!r} is said to observe the field, but no grid or column of numbers has "
            f"that name. {remedy}."
        )


def _filled(rows: Rows, names: list[str]) -> list[str]:
    return [name for name in names if rows.covariates[name].notna().any()]


def _check(
    observed: dict[str, str], rows: Rows, covariates: Covariates, stations: list[str], points: bool
) -> None:
    for name, variable in observed.items():
        check_observer(name, rows, covariates)
        if variable not in (variables := ["value", *_filled(rows, stations)]):
            raise InputError(
                f"{name!r} is said to observe {variable!r}, which is neither the readings nor a "
                f"covariate known only at the sensors. Choose from {variables}."
            )
    if not points and "value" not in observed.values():
        raise InputError("With points=False, nothing observes the field. Name a grid in observes.")
