"""From two sensors' series to a posterior: standardise, choose the form, and run the chains."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mlfusion.core.errors import InputError
from mlfusion.geostat.downscaling.bases import Basis, Curves
from mlfusion.geostat.downscaling.fields import Space
from mlfusion.geostat.downscaling.posterior import Posterior, Scaling, summarise_curves
from mlfusion.geostat.downscaling.sampler import SHARED, Data, Sampler
from mlfusion.geostat.downscaling.selection import Form, Search
from mlfusion.geostat.downscaling.settings import (
    MOST_BASIS,
    MOST_COEFFICIENTS,
    MOST_KNOTS,
    MOST_SITES,
    DownscalingSettings,
)
from mlfusion.geostat.mcmc import Chains, run_chains

_KEPT_DRAWS, _FIELD_DRAWS = 250, 100
_RENEWAL_WARMUP = 30


class Fit(NamedTuple):
    """A posterior, its deviations' chains in the data's units, and the forms that were tried."""

    posterior: Posterior
    chains: Chains
    candidates: pd.DataFrame


def fit_downscaler(
    data: Data, settings: DownscalingSettings, seed: int, n_jobs: int | None, n_spectral: int = 1
) -> Fit:
    """Fit the model, with `n_spectral` functions of wavelength."""
    _check_sites(data)
    scaling = Scaling.of(data)
    data = scaling.data(data)
    waves = np.concatenate(data.bands)
    period = settings.period if settings.basis == "fourier" else None
    time = Curves(settings.n_basis or 1, *_period(data), period)
    least = Basis(time, Curves(n_spectral, waves.min(), waves.max()))
    _check_size(data, least)  # before a search that would take minutes
    search = Search(data, least, seed)
    # On matrices this small, the threads of BLAS only get in each other's way.
    with threadpool_limits(1, "blas"):
        basis, space = search.parts(search.choose(settings))
    _check_size(data, basis)
    warmup = settings.n_iterations // 4
    states = run_chains(
        Sampler.of(data, basis, space).states,
        n_chains=settings.n_chains,
        n_iterations=settings.n_iterations,
        warmup=warmup,
        thin=max(1, (settings.n_iterations - warmup) // _KEPT_DRAWS),
        seed=seed,
        n_jobs=n_jobs,
    )
    candidates = pd.DataFrame(search.tried, columns=["held_out", *Form._fields, "rmspe"])
    candidates["rmspe"] = candidates["rmspe"].astype(float) * scaling.spreads[0]
    posterior = _summarise(states, data, basis, space, scaling)
    return Fit(posterior, _deviations(states, posterior), candidates)


def renew(posterior: Posterior, data: Data, seed: int) -> Posterior:
    """Draw the curves and fields afresh for other data. Precisions, decay and spacing stay."""
    _check_sites(data)
    data, space = posterior.scaling.data(data), posterior.space
    basis = replace(posterior.basis, time=posterior.basis.time.reaching(*_period(data)))
    _check_size(data, basis)
    if space.full:
        space = Space.over(data.xy, space.decay, MOST_KNOTS)
    states = run_chains(
        partial(Sampler.of(data, basis, space).states, fixed=posterior.precisions),
        n_chains=1,
        n_iterations=_RENEWAL_WARMUP + 2 * _FIELD_DRAWS,
        warmup=_RENEWAL_WARMUP,
        seed=seed,
    )
    return _summarise(states, data, basis, space, posterior.scaling)


def _period(data: Data) -> tuple[float, float]:
    days = np.concatenate([data.accurate.day, data.product.day])
    return float(days.min()), float(days.max())


def _summarise(
    states: Chains, data: Data, basis: Basis, space: Space, scaling: Scaling
) -> Posterior:
    fields = states.pooled("fields")
    some = fields[:: -(-len(fields) // _FIELD_DRAWS)]
    # A few draws give the spread, and all of them the mean.
    some = np.moveaxis(some - some.mean(axis=0) + fields.mean(axis=0), 0, -1).copy()
    precisions = np.median(states.pooled("precisions"), axis=0)
    curves = summarise_curves(states.pooled("curves"), basis.width)
    persistent = states.pooled("persistent").mean(axis=0).clip(0, 1)
    return Posterior(
        basis, space, scaling, data.bands, data.xy, precisions, persistent, some, *curves
    )


def _deviations(states: Chains, posterior: Posterior) -> Chains:
    own, other = posterior.scaling.spreads
    groups = dict(zip(SHARED, (own, own / (other or 1), own, other), strict=True))
    groups = {f"{name} sd": group for name, group in groups.items()}
    for name, bands, group in zip(
        ("noise", "product noise"), posterior.bands, (own, other), strict=True
    ):
        groups |= {f"{name} sd" + f" at {band}" * (len(bands) > 1): group for band in bands}
    deviations = states.draws["precisions"] ** -0.5
    return Chains(
        {name: group * deviations[..., k] for k, (name, group) in enumerate(groups.items())}
    )


def _check_sites(data: Data) -> None:
    if len(data.xy) > MOST_SITES:
        raise InputError(
            f"The downscaler takes {MOST_SITES:,} sites, and there are {len(data.xy):,}. Give a "
            "sample of them, or choose another model."
        )
    if not np.isin(data.accurate.site, data.product.site).any():
        raise InputError(
            "The product has no value at any site with accurate values. Check that both cover "
            "one area and period."
        )


def _check_size(data: Data, basis: Basis) -> None:
    if len(data.xy) * basis.size > MOST_COEFFICIENTS or basis.time.size > MOST_BASIS:
        raise InputError(
            f"{basis.size:,} basis functions at {len(data.xy):,} sites are too many. It takes "
            f"{MOST_BASIS:,} functions of time and {MOST_COEFFICIENTS:,} coefficients. Fit with a "
            "smaller n_basis, fewer sites or a shorter period."
        )
