"""Choose the basis size by holding out times, and the decay and knots by holding out sites.

A cheap stand-in takes the sampler's place: a few sweeps towards the posterior mode, at the
precisions of a short seeded chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.downscaling.bases import Basis, Curves
from mlfusion.geostat.downscaling.fields import Space
from mlfusion.geostat.downscaling.sampler import Data, Sampler
from mlfusion.geostat.downscaling.series import Sums
from mlfusion.geostat.downscaling.settings import MOST_COEFFICIENTS, MOST_KNOTS, DownscalingSettings

_FOLDS, _PILOT, _SWEEPS = 5, 30, 6
_SIZES = {"bspline": (4, 6, 10, 16, 25, 40, 64, 100, 160, 250), "fourier": (3, 5, 7, 11, 17, 25)}
# Distances at which the correlation falls to 5%, as shares of the sites' diagonal.
_RANGES = (10, 3, 1, 0.3, 0.1)
_MOST_FULL, _MOST_TRIED_KNOTS, _FEWEST_KNOTS = 250, 100, 9
# A cheaper form wins unless a dearer one is better by this share.
_TOLERANCE = 0.005


class Form(NamedTuple):
    """The number of functions of time, the decay per metre, and the number of knots."""

    n_basis: int
    decay: float
    n_knots: int


@dataclass
class Search:
    """Cross-validates forms of the model, and lists what it has `tried`."""

    data: Data
    basis: Basis
    seed: int
    tried: list[dict[str, Any]] = field(default_factory=list)

    def choose(self, settings: DownscalingSettings) -> Form:
        """Settle what the settings leave open, one thing at a time."""
        xy, day = self.data.xy, self.data.accurate.day
        days, time = np.unique(day, return_inverse=True)
        most = min(len(days), MOST_COEFFICIENTS // (len(xy) * self.basis.spectrum.size))
        sizes = [size for size in _SIZES[settings.basis] if size <= most]
        fewest = 1 if settings.basis == "fourier" else most
        sizes = [settings.n_basis] if settings.n_basis else sizes or [fewest]
        extent = float(np.hypot(*np.ptp(xy, axis=0))) or 1.0
        decays = [settings.decay] if settings.decay else [3 / (extent * k) for k in _RANGES]
        knots = _knot_counts(settings.n_knots, len(xy))
        form = Form(sizes[0], decays[len(decays) // 2], knots[len(knots) // 2])
        # The first and last dates stay, so that nothing is extrapolated.
        times = np.where((time == 0) | (time == len(days) - 1), -1, time % _FOLDS)
        form = self._best([form._replace(n_basis=size) for size in sizes], times, "times")
        if len(np.unique(self.data.accurate.site)) < 3:
            return form
        sites = assign_folds(self.data.accurate.site, _FOLDS, self.seed)
        form = self._best([form._replace(decay=decay) for decay in decays], sites, "sites")
        return self._best([form._replace(n_knots=count) for count in knots], sites, "sites")

    def parts(self, form: Form) -> tuple[Basis, Space]:
        """Return the basis and the space of a form."""
        time: Curves = replace(self.basis.time, size=form.n_basis)
        return replace(self.basis, time=time), Space.over(self.data.xy, form.decay, form.n_knots)

    def _best(self, forms: Sequence[Form], fold: Integers, held_out: str) -> Form:
        if len(forms) == 1:
            return forms[0]
        errors: list[float] = []
        for form in track(forms, f"Holding out {held_out}", len(forms)):
            errors.append(self._error(form, fold))
            self.tried.append({"held_out": held_out, **form._asdict(), "rmspe": errors[-1]})
            # Larger bases cost ever more, and seldom recover once they overfit.
            if held_out == "times" and min(errors[-2:]) > 1.05 * min(errors):
                break
        return forms[int(np.argmax(np.array(errors) <= (1 + _TOLERANCE) * min(errors)))]

    def _error(self, form: Form, fold: Integers) -> float:
        (basis, space), data = self.parts(form), self.data
        sampler = Sampler.of(data, basis, space)
        pilot = islice(sampler.states(np.random.default_rng(self.seed)), _PILOT // 2, _PILOT)
        precisions = np.median([state["precisions"] for state in pilot], axis=0)
        errors: list[Floats] = []
        for number in np.unique(fold[fold >= 0]):
            kept, held = data.accurate.where(fold != number), data.accurate.where(fold == number)
            sums = Sums.of(kept, basis, len(data.xy), data.bands[0]), sampler.sums[1]
            mode = next(islice(replace(sampler, sums=sums).states(None, precisions), _SWEEPS, None))
            design = basis.design(held.day, held.wavelength)
            errors.append(held.value - design.apply(mode["curves"], held.site))
        return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def _knot_counts(setting: int | str | None, n_sites: int) -> list[int]:
    if setting == "all" and n_sites > MOST_KNOTS:
        raise InputError(
            f"The full model takes {MOST_KNOTS} sites, and there are {n_sites}. Give n_knots a "
            "number, or None."
        )
    if setting is not None:
        return [n_sites if setting == "all" else min(int(setting), n_sites)]
    counts = {min(round(share * n_sites), _MOST_TRIED_KNOTS) for share in (0.1, 0.25)}
    return sorted(k for k in counts if k >= _FEWEST_KNOTS) + [n_sites] * (n_sites <= _MOST_FULL)
