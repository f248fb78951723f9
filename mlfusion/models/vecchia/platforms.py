"""Gather what each platform observed, on the model's scale, and refuse what cannot be fitted."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.models.covariates import Covariates
from mlfusion.models.latent.effects import FixedEffects
from mlfusion.models.latent.gathering import check_observer
from mlfusion.models.latent.layout import Scale
from mlfusion.models.latent.sources import Source, pixel_source, point_source

MOST_OBSERVATIONS = 500_000
_MOST_OF_A_GRID = 200_000
_FEWEST = 3
# Values are kept this share of the span away from the bounds, where the logit is infinite.
_LOGIT_MARGIN = 0.002
_WITHIN_BOUNDS = 0.95


@dataclass(frozen=True)
class Platform:
    """An instrument, and how its values become the model's.

    Attributes
    ----------
    name : str
        ``"value"`` for the readings, else a grid or a column.
    bounds : (float, float) or None
        Those of its logit, if it has one.
    scale : Scale
        Standardises its values after that.
    is_biased : bool
        Whether it has an offset.
    bias_covariates : list of str
        On which its offset depends.
    """

    name: str
    bounds: tuple[float, float] | None
    scale: Scale
    is_biased: bool
    bias_covariates: list[str]

    def standardise(self, values: Floats) -> Floats:
        """Take values from the platform's units to the model's."""
        if self.bounds is not None:
            share = (values - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
            values = logit(share.clip(_LOGIT_MARGIN, 1 - _LOGIT_MARGIN))
        return self.scale.standardise(values)

    def restore(self, values: Floats) -> Floats:
        """Take values back to the platform's units."""
        values = self.scale.centre + self.scale.spread * values
        if self.bounds is None:
            return values
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * expit(values)


def listed(names: Any) -> list[str]:
    """Read a setting that is None, a name or several."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def are_names(names: Any) -> bool:
    """Say whether `listed` can read a setting."""
    return isinstance(names, Iterable | None) and all(isinstance(n, str) for n in listed(names))


def gather(
    names: Sequence[str], rows: Rows, covariates: Covariates, effects: FixedEffects, per_side: int
) -> list[Source]:
    """Collect the observations of each platform: a grid's pixels, or else a column's points."""
    sources = []
    for name in names:
        if name != "value":
            check_observer(name, rows, covariates)
        if name in covariates.grids:
            pixels = pixel_source(covariates.grids[name], name, "value", rows, None, per_side)
            sources.append(_nearest_pixels(pixels))
        else:
            sources.append(point_source(rows, name, "value", effects))
    if (count := sum(len(source.value) for source in sources)) > MOST_OBSERVATIONS:
        raise InputError(
            f"There are {count:,} observations, and the model 'vecchia' takes at most "
            f"{MOST_OBSERVATIONS:,}. Use a shorter period or a longer step, or coarsen the grids."
        )
    return sources


def _nearest_pixels(source: Source) -> Source:
    if len(source.value) <= _MOST_OF_A_GRID:
        return source
    n_pixels = np.searchsorted(np.bincount(source.footprint).cumsum(), _MOST_OF_A_GRID, "right")
    warnings.warn(
        f"Grid {source.name!r} has {len(source.value):,} values around the sensors, and the model "
        f"takes {_MOST_OF_A_GRID:,}: those of the {n_pixels:,} pixels nearest to the network's "
        "middle. Coarsen the grid, or use a shorter period.",
        DataWarning,
        stacklevel=6,
    )
    kept = source.footprint < n_pixels
    parts = {name: getattr(source, name)[kept] for name in ("footprint", "step", "value")}
    return replace(source, **parts)


def resolve(
    sources: Sequence[Source],
    unbiased: Sequence[str],
    bias: Mapping[str, Any],
    has_gain: bool,
    bounds: tuple[float, float] | None,
) -> list[Platform]:
    """Give each source its scale. Those without a gain share that of the unbiased ones."""
    _check_roles([source.name for source in sources], unbiased, bias)
    platforms, values = [], {}
    for source in sources:
        is_biased = source.name not in unbiased
        own = bounds
        # A product in other units has no logit within the readings' bounds.
        if bounds and is_biased and has_gain:
            own = bounds if _share_within(source, bounds) >= _WITHIN_BOUNDS else None
        elif bounds and source.name != "value":
            _check_logit(source, bounds)
        covariates = listed(bias.get(source.name))
        platforms.append(Platform(source.name, own, Scale(0.0, 1.0), is_biased, covariates))
        values[source.name] = platforms[-1].standardise(source.value)
    trusted = np.concatenate([values[name] for name in unbiased])
    for platform in platforms:
        if platform.is_biased and has_gain:
            _check_gain(platform.name, values[platform.name], trusted)
    return [
        replace(p, scale=Scale.of(values[p.name] if p.is_biased and has_gain else trusted))
        for p in platforms
    ]


def _share_within(source: Source, bounds: tuple[float, float]) -> float:
    return float(np.mean((bounds[0] <= source.value) & (source.value <= bounds[1])))


def _check_logit(source: Source, bounds: tuple[float, float]) -> None:
    """A platform without a gain must take the logit, which moves outside values to the bounds."""
    outside = 1 - _share_within(source, bounds)
    fact = (
        f"{source.name!r} has no gain, so it is in the field's units, but {outside:.0%} of its "
        f"values are outside the logit's bounds {bounds[0]:g} to {bounds[1]:g}"
    )
    if outside > 0.5:
        raise InputError(f"{fact}. Convert its units, let it have a gain, or leave out the logit.")
    if outside > 1 - _WITHIN_BOUNDS:
        warnings.warn(f"{fact}. They count as at the bounds.", DataWarning, stacklevel=6)


def _check_roles(names: list[str], unbiased: Sequence[str], bias: Mapping[str, Any]) -> None:
    if not unbiased:
        raise InputError(
            "Every platform is biased, so nothing fixes the field's level and scale: any shift of "
            f"it could be the platforms' own. Name one of {names} in unbiased."
        )
    for setting, given in (("unbiased", unbiased), ("bias", bias)):
        if strangers := sorted(set(given) - set(names)):
            raise InputError(
                f"{setting} names {strangers[0]!r}, which is no platform. Choose from {names}, "
                "or add it to observes."
            )
    if both := sorted(set(unbiased) & set(bias)):
        raise InputError(f"{both[0]!r} is in both unbiased and bias. Take it out of one.")


def _check_gain(name: str, values: Floats, trusted: Floats) -> None:
    for subject, own in ((f"{name!r} has", values), ("the unbiased platforms have", trusted)):
        if len(own) < _FEWEST or not np.ptp(own):
            raise InputError(
                f"The gain of {name!r} cannot be told from its offset, since {subject} fewer than "
                f"{_FEWEST} values, or only one distinct value. Add data, leave it out of "
                "--observes, or set gain to false if it is in the readings' units."
            )
