"""The Gibbs sampler of the downscaler, on standardised values."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.downscaling.fields import Evidence, Space, draw_fields, multiply, solve_sites
from mlfusion.geostat.downscaling.series import Basis, Series, Sums

# The gamma prior of every precision.
SHAPE, RATE = 2.0, 0.01
# The order of the precisions. Those of the accurate bands' noise and the product's follow.
SHARED = ("offset", "slope", "link", "signal")


class Data(NamedTuple):
    """The sites in metres, both sensors' series there, and their ascending wavelengths."""

    xy: Floats
    accurate: Series
    product: Series
    bands: tuple[Floats, Floats]


def noise_precisions(precisions: Floats, bands: tuple[Floats, Floats]) -> list[Floats]:
    """Return the precisions of the accurate sensor's bands, and of the product's."""
    return np.split(precisions[len(SHARED) :], [len(bands[0])])


@dataclass(frozen=True)
class Sampler:
    """The model on one set of data."""

    sums: tuple[Sums, Sums]
    bands: tuple[Floats, Floats]
    weights: Floats
    correlation: Floats

    @classmethod
    def of(cls, data: Data, basis: Basis, space: Space) -> Sampler:
        """Reduce the data to sums, so that no iteration touches them again."""
        accurate = Sums.of(data.accurate, basis, len(data.xy), data.bands[0])
        product = Sums.of(data.product, basis, len(data.xy), data.bands[1])
        weights = space.weights(data.xy)
        # With knots at more than half of the sites, the sites' own system is the smaller.
        by_sites = 2 * weights.shape[1] > len(weights)
        correlation = weights @ weights.T if by_sites else np.empty((0, 0))
        return cls((accurate, product), data.bands, weights, correlation)

    def states(
        self, random: np.random.Generator | None, fixed: Floats | None = None
    ) -> Iterator[dict[str, Floats]]:
        """Yield ``precisions``, ``fields`` (m, 2r) and the accurate ``curves`` (n, m) for ever.

        ``persistent`` holds the correlations between functions of the offsets and of the link's
        noise. The precisions may be `fixed`. Then, without `random`, the states climb to the
        mode.
        """
        (n, m), r = self.sums[0].moment.shape[1:], self.weights.shape[1]
        normal = np.zeros if random is None else random.standard_normal
        count = len(SHARED) + sum(map(len, self.bands))
        p = 10 * np.exp(normal(count)) if fixed is None else fixed.copy()
        offset, slope = np.zeros((n, m)), np.ones((n, m))
        # A first link as loose as the prior lets the curves start at the data.
        link = 1 / (1 / p[:3]).sum()
        while True:
            own, other = noise_precisions(p, self.bands)
            accurate, product = self.sums[0].weighted(own), self.sums[1].weighted(other)
            links = np.full((n, m), link)
            both, _ = solve_sites(accurate, product, offset, slope, links, p[3], normal((n, 2 * m)))
            c, d = both[:, ::2].copy(), both[:, 1::2].copy()
            fields = normal((m, 2 * r)) / np.sqrt(p[:2]).repeat(r)
            draw_fields(
                accurate, self.weights, self.correlation, c, d, p, fields, normal((m, 2, n))
            )
            offset, tilt = self.weights @ fields[:, :r].T, self.weights @ fields[:, r:].T
            if fixed is None and random is not None:
                parts = [offset, tilt * d, c - d - offset - tilt * d]
                stretch = _stretch(random, accurate, c, parts, p)
                offset, tilt = offset * stretch[0], tilt * stretch[1]
                fields *= stretch[:2].repeat(r)
                p = self._precisions(
                    random, [fields[:, :r], fields[:, r:], parts[2] * stretch[2], d], c
                )
            slope, link = 1 + tilt, p[2]
            persistent = np.array(
                [_persistent_share(fields[:, :r].T), _persistent_share(c - offset - slope * d)]
            )
            yield {"precisions": p, "fields": fields, "curves": c, "persistent": persistent}

    def _precisions(self, random: np.random.Generator, terms: list[Floats], c: Floats) -> Floats:
        """Draw the precisions of the `SHARED` terms, of which the last is d, and of the noise."""
        counts, squares = [term.size for term in terms], [(term**2).sum() for term in terms]
        for sums, curves in zip(self.sums, (c, terms[-1]), strict=True):
            for gram, moment, total, count in zip(*sums, strict=True):
                counts.append(count)
                squares.append(max(total + np.vdot(curves, multiply(gram, curves) - 2 * moment), 0))
        return random.gamma(SHAPE + np.array(counts) / 2) / (RATE + np.array(squares) / 2)


def _persistent_share(terms: Floats) -> float:
    """Return the mean correlation between the columns, about zero."""
    sums, squares = terms.sum(axis=1), float(np.vdot(terms, terms))
    return float(sums @ sums - squares) / ((terms.shape[1] - 1) * squares or 1)


def _stretch(
    random: np.random.Generator, accurate: Evidence, c: Floats, parts: list[Floats], p: Floats
) -> Floats:
    """Rescale each part of `c` along with its deviation, in place, and return the factors.

    Given its part, a precision can hardly move. Interweaving this step (Yu and Meng 2011) frees it.
    """
    pull, factors = accurate[1] - multiply(accurate[0], c), np.ones(len(parts))
    for k, part in enumerate(parts):
        pushed = multiply(accurate[0], part)
        gradient, bend = float(np.vdot(part, pull)), float(np.vdot(part, pushed))
        factors[k] = _slice(random, gradient, bend, p[k])
        c += (factors[k] - 1) * part
        pull -= (factors[k] - 1) * pushed
    return factors


def _slice(random: np.random.Generator, gradient: float, bend: float, precision: float) -> float:
    """Draw a factor by slice sampling its logarithm (Neal 2003), from 0."""
    floor, low = -RATE * precision - random.exponential(), -2 * random.random()
    high = low + 2
    while True:
        log = low + (high - low) * random.random()
        change = math.expm1(log)
        prior = -2 * SHAPE * log - RATE * precision * math.exp(-2 * log)
        if not prior + change * (gradient - bend * change / 2) < floor:
            return 1 + change
        low, high = (log, high) if log < 0 else (low, log)
