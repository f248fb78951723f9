"""A fitted mixture's parameters, and its covariates' effects, in the user's units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats
from mlfusion.geostat.vecchia.mixture import (
    ALONG_AXES,
    ALONG_DIAGONALS,
    DURATION,
    RANGE,
    SMOOTHNESS,
    VARIANCE,
    Mixture,
)
from mlfusion.models.vecchia.platforms import View

_PERCENTILES = (10, 90)


def parameters(
    view: View, free: Mixture, mixture: Mixture, coefficients: Floats
) -> dict[str, float]:
    """Name one set of parameters. `free` is non-zero for those that were fitted."""
    effects, (centre, spread) = view.effects, view.truth.scale
    named = {"field: mean": centre + spread * coefficients[0]}
    for label, scale, slope in zip(effects.labels, effects.scales, coefficients[1:], strict=False):
        named[f"field: slope on {label}"] = spread * slope / scale
    named |= _components(view, free, mixture)

    offsets = dict(zip(view.bias_terms, coefficients[1 + len(effects.labels) :], strict=True))
    for number, platform in enumerate(view.platforms):
        name, own = platform.name, platform.scale
        if platform.is_biased:
            gain = mixture.gain[number] * own.spread / (spread or 1)
            at_centre = own.centre + own.spread * offsets[number, None]
            named[f"{name}: bias"] = at_centre - centre
            if free.gain[number]:
                named |= {f"{name}: offset": at_centre - gain * centre, f"{name}: gain": gain}
        for label in platform.bias_covariates:
            slope = own.spread * offsets[number, label] / effects.numbers[label][1]
            named[f"{name}: bias slope on {label}"] = slope
        named[f"{name}: noise sd"] = own.spread * np.exp(mixture.noise[number] / 2)
        if number == 0 and free.noise[-1]:
            named[f"{name}: sensor offset sd"] = own.spread * np.exp(mixture.noise[-1] / 2)
    return named


def _components(view: View, free: Mixture, mixture: Mixture) -> dict[str, float]:
    named: dict[str, float] = {}
    weights = mixture.weights(np.zeros((1, mixture.n_static)))[0]
    for k, (own, is_free) in enumerate(zip(mixture.shape, free.shape, strict=True)):
        lines = {
            "sd": view.truth.scale.spread * weights[k] * np.exp(own[VARIANCE] / 2),
            "range": np.exp(own[RANGE]),
        }
        for name, column in (("duration", DURATION), ("smoothness", SMOOTHNESS)):
            if is_free[column]:
                lines[name] = np.exp(own[column])
        if is_free[ALONG_AXES]:
            a, b = own[ALONG_AXES], own[ALONG_DIAGONALS]
            lines["anisotropy"] = np.hypot(1, np.hypot(a, b)) + np.hypot(a, b)
            lines["bearing"] = -np.degrees(np.arctan2(b, a)) / 2 % 180
        if free.alpha[k].any():
            slopes = zip(view.drivers, mixture.alpha[k, 1:], strict=True)
            lines |= {f"weight on {name}": slope for name, slope in slopes}
        named |= {f"component {k + 1}: {name}": value for name, value in lines.items()}
    return named


def unwrapped(draws: pd.DataFrame, centre: pd.Series) -> pd.DataFrame:
    """Keep drawn bearings within a quarter turn of their estimate, so that they have quantiles."""
    turns = [name for name in draws if name.endswith(": bearing")]
    return draws.assign(**{n: (draws[n] - centre[n] + 90) % 180 - 90 + centre[n] for n in turns})


def covariate_effects(
    view: View, static: Floats, mixtures: Sequence[Mixture], distance: Floats, level: float
) -> pd.DataFrame:
    """Compare each driver's low and high values with its mean. Later mixtures are draws."""
    parts = np.array([[own(np.append(0, distance)) for own in m.components()] for m in mixtures])

    def covariance(at: Floats) -> Floats:
        weights = np.array([mixture.weights(at[None])[0] for mixture in mixtures])
        return np.einsum("dm,dmh->dh", weights**2, parts)

    usual, tables = covariance(static.mean(axis=0)), []
    for k, name in enumerate(view.drivers):
        for percentile in _PERCENTILES:
            at = static.mean(axis=0)
            at[k] = np.percentile(static[:, k], percentile)
            own = covariance(at)
            table = {"covariate": name, "percentile": percentile, "distance": distance}
            for label, values in {
                "variance_ratio": np.repeat(own[:, :1] / usual[:, :1], len(distance), axis=1),
                "correlation": own[:, 1:] / own[:, :1],
            }.items():
                low, high = np.quantile(values[1:], [0.5 - level / 2, 0.5 + level / 2], axis=0)
                table |= {label: values[0], f"{label}_lower": low, f"{label}_upper": high}
            tables.append(pd.DataFrame(table | {"usual_correlation": usual[0, 1:] / usual[0, 0]}))
    return pd.concat(tables, ignore_index=True)
