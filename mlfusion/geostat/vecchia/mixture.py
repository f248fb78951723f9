"""A mixture of Matern fields: its parameters, what platforms measure of it, and the covariances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.special import softmax

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.geostat.covariance.stationary import Covariance
from mlfusion.geostat.observation import Footprints

# The columns of `Mixture.shape`: logarithms, but for the two of anisotropy.
VARIANCE, RANGE, DURATION, ALONG_AXES, ALONG_DIAGONALS, SMOOTHNESS = range(N_SHAPE := 6)
# Correlations are tabulated against the square root of the lag, in which they are smooth at zero.
KNOTS, LAST_ROOT = 512, 4.5
# A parameter stays within this many of its prior's deviations.
_MOST_DEVIATIONS = 5.0
_SMOOTHNESS_LIMITS = (0.25, 3.0)
_ABSENT = -60.0  # a log variance
# The platform without bias or noise.
TRUTH = -1
_SAMPLED_STEPS = 20
# Close values of a smooth field are collinear to within the error of the tabulated correlations.
# Noise of at least this share of their variance keeps their matrix positive definite.
LEAST_NOISE = 1e-6
_ROUGH = 0.75  # a smoothness up to which that is not needed


@dataclass(frozen=True)
class Mixture:
    """``C(s, s') = sum_j w_j(s) w_j(s') C_j(s - s')``, with ``w = softmax(alpha u(s))``.

    ``C_j`` is a Matern `Covariance` of the lag ``sqrt(d' G d / range**2 + (dt / duration)**2)``.
    ``G = [[c + a, b], [b, c - a]]`` has determinant one, and ``a = b = 0`` is isotropy. After
    Kathuria (2021), and Reich et al. (2011) for covariates in the weights.

    Attributes
    ----------
    vector : ndarray
        Every parameter; the properties are views of it. Ranges are metres, durations steps.
    n_components, n_static, n_platforms : int
    """

    vector: Floats
    n_components: int
    n_static: int
    n_platforms: int

    @classmethod
    def filled(cls, value: float, n_components: int, n_static: int, n_platforms: int) -> Mixture:
        """Return a vector of the right length, to be set through the properties."""
        size = n_components * (N_SHAPE + n_static + 1) + 2 * n_platforms + 1
        return cls(np.full(size, float(value)), n_components, n_static, n_platforms)

    def like(self, vector: Floats) -> Mixture:
        """Return the same layout with other values."""
        return replace(self, vector=vector)

    @property
    def shape(self) -> Floats:
        """Each component's variance, range, duration, anisotropy and smoothness: (M, 6)."""
        return self.vector[: N_SHAPE * self.n_components].reshape(-1, N_SHAPE)

    @property
    def alpha(self) -> Floats:
        """The weights' intercepts and slopes, with shape (M, 1 + n_static). Row 0 stays zero."""
        part = self.vector[N_SHAPE * self.n_components : -2 * self.n_platforms - 1]
        return part.reshape(self.n_components, -1)

    @property
    def gain(self) -> Floats:
        """Each platform's multiple of the field."""
        return self.vector[-2 * self.n_platforms - 1 : -self.n_platforms - 1]

    @property
    def noise(self) -> Floats:
        """The log variances of each platform's noise, and last of platform 0's sensor offsets."""
        return self.vector[-self.n_platforms - 1 :]

    @property
    def gains(self) -> Floats:
        """The platforms' gains, and last that of the truth."""
        return np.append(self.gain, 1.0)

    def weights(self, static: Floats) -> Floats:
        """Return the components' weights, with shape (n, M), for covariates (n, n_static)."""
        return softmax(self.alpha[:, 0] + static @ self.alpha[:, 1:].T, axis=1)

    def components(self) -> list[Covariance]:
        """Return the components as covariances of distance, between their longest and shortest."""
        return [
            Covariance("matern", own[VARIANCE], own[RANGE], smoothness=own[SMOOTHNESS])
            for own in np.exp(self.shape)
        ]

    def tables(self, with_slopes: bool) -> Floats:
        """Return each component's correlation as cubic pieces, with shape (M, KNOTS, 8).

        The last four coefficients give its derivative by the log smoothness, if that is wanted.
        """
        tables, step = np.zeros((self.n_components, KNOTS, 8)), 1e-4
        for table, log in zip(tables, self.shape[:, SMOOTHNESS].tolist(), strict=True):
            table[:, :4] = _pieces(log)
            if with_slopes:
                table[:, 4:] = (_pieces(log + step) - _pieces(log - step)) / (2 * step)
        return tables


@lru_cache(maxsize=64)
def _pieces(log_smoothness: float) -> Floats:
    """A Bessel function costs a hundred times as much as a cubic."""
    knots = np.arange(KNOTS + 1.0)
    matern = Covariance("matern", smoothness=round(float(np.exp(log_smoothness)), 14))
    return CubicSpline(knots, matern.correlation((knots * LAST_ROOT / KNOTS) ** 2)).c[::-1].T


@dataclass(frozen=True)
class Prior:
    """Independent normal priors on a mixture's vector. A deviation of zero fixes a parameter."""

    mean: Mixture
    deviation: Mixture

    @property
    def free(self) -> Integers:
        """The positions of the parameters to fit."""
        return np.flatnonzero(self.deviation.vector)

    @property
    def precision(self) -> Floats:
        """Of the free parameters."""
        return self.deviation.vector[self.free] ** -2

    @property
    def limits(self) -> Floats:
        """The least and the greatest values of the free parameters, with shape (2, n_free)."""
        ends = self.mean.vector + np.outer(
            [-_MOST_DEVIATIONS, _MOST_DEVIATIONS], self.deviation.vector
        )
        for end in ends:
            smoothness = self.mean.like(end).shape[:, SMOOTHNESS]
            smoothness[:] = smoothness.clip(*np.log(_SMOOTHNESS_LIMITS))
        return ends[:, self.free]

    def at(self, values: Floats) -> Mixture:
        """Return the mixture with these free parameters."""
        vector = self.mean.vector.copy()
        vector[self.free] = values
        return self.mean.like(vector)

    def departure(self, mixture: Mixture) -> Floats:
        """Return the free parameters less their prior means."""
        return (mixture.vector - self.mean.vector)[self.free]

    def cost(self, mixture: Mixture) -> float:
        """Return minus the log density, up to a constant."""
        return float(self.precision @ self.departure(mixture) ** 2 / 2)


@dataclass(frozen=True)
class Family:
    """What the data and the user fix about all the mixtures that may be tried.

    Attributes
    ----------
    diameter : float
        Of the data, in metres. Their values are standardised.
    is_series : bool
        Whether there are several steps.
    has_offsets : bool
        Whether platform 0's sensors have offsets of their own.
    n_static : int
    gain, has_gain : ndarray of shape (n_platforms,)
        Each platform's gain, or its first guess if it is to be fitted.
    smoothness : float or None
        None if it is to be fitted.
    """

    diameter: float
    is_series: bool
    has_offsets: bool
    n_static: int
    gain: Floats
    has_gain: Mask
    smoothness: float | None

    def prior(self, n_components: int, is_driven: bool, is_anisotropic: bool) -> Prior:
        """Return the prior of one mixture, whose weights follow the covariates if `is_driven`."""
        mean, width = (Mixture.filled(0, n_components, self.n_static, len(self.gain)) for _ in "mw")
        mean.shape[:, VARIANCE], width.shape[:, VARIANCE] = np.log(0.7 * n_components), 2.5
        mean.shape[:, RANGE], width.shape[:, RANGE] = np.log(self.diameter / 4), 2.0
        mean.shape[:, DURATION], width.shape[:, DURATION] = np.log(10), 2.5 * self.is_series
        width.shape[:, [ALONG_AXES, ALONG_DIAGONALS]] = 1.0 * is_anisotropic
        mean.shape[:, SMOOTHNESS] = np.log(self.smoothness or 0.8)
        width.shape[:, SMOOTHNESS] = 0.5 * (self.smoothness is None)
        # Without covariates, the weights' intercepts would only repeat the variances.
        width.alpha[1:] = 1.0 * is_driven
        mean.gain[:], width.gain[:] = self.gain, 1.0 * self.has_gain
        mean.noise[:], width.noise[:] = -2.5, 2.5
        if not self.has_offsets:
            mean.noise[-1], width.noise[-1] = _ABSENT, 0
        return Prior(mean, width)


def grown(mixture: Mixture, diameter: float) -> Mixture:
    """Return a first guess with one component more, by splitting the largest in two scales."""
    count = mixture.n_components
    weight = mixture.weights(np.zeros((1, mixture.n_static)))[0]
    variance = np.exp(mixture.shape[:, VARIANCE]) * weight**2
    split = int(variance.argmax())
    result = Mixture.filled(0, count + 1, mixture.n_static, mixture.n_platforms)
    result.gain[:], result.noise[:] = mixture.gain, mixture.noise
    for new, old in ((result.shape, mixture.shape), (result.alpha, mixture.alpha)):
        new[:] = np.vstack([old, old[split]])
    result.shape[split, [RANGE, DURATION]] -= 0.7
    result.shape[-1, [RANGE, DURATION]] += 1.5
    result.shape[-1, RANGE] = min(result.shape[-1, RANGE], np.log(2 * diameter))
    variance[split] /= 2
    weight = result.weights(np.zeros((1, mixture.n_static)))[0]
    result.shape[:, VARIANCE] = np.log(np.append(variance, variance[split]) / weight**2)
    return result


@dataclass(frozen=True)
class Measurements:
    """Means of the field over footprints, each as one platform sees it.

    A measurement is ``gain * (design @ slopes + the residual field) + bias @ offsets + noise``.

    Attributes
    ----------
    footprints : Footprints
        One for each of the n measurements.
    static : ndarray of shape (n_nodes, n_static)
        The standardised covariates that weigh the field's components at each node.
    step, platform : ndarray of shape (n,)
    group : ndarray of shape (n,)
        Measurements of platform 0 with the same sensor group share an offset.
    design, bias : ndarray of shape (n, p) and (n, b)
        The footprints' mean covariates, for the field's mean and for the platforms' biases.
    """

    footprints: Footprints
    static: Floats
    step: Integers
    platform: Integers
    group: Integers
    design: Floats
    bias: Floats

    def __len__(self) -> int:
        return len(self.step)

    @classmethod
    def join(cls, parts: Sequence[Measurements]) -> Measurements:
        """Put measurements end to end."""
        names = ("static", "step", "platform", "group", "design", "bias")
        columns = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
        return cls(Footprints.join([part.footprints for part in parts]), *columns)

    @property
    def is_point(self) -> Mask:
        """Whether each footprint has a single node."""
        return np.diff(self.footprints.weights.indptr) == 1

    def columns(self, gain: Floats) -> Floats:
        """Return the matrix whose product with slopes and offsets is the mean: (n, p + b)."""
        return np.hstack([gain[self.platform, None] * self.design, self.bias])

    def places(self, pace: float) -> Floats:
        """Return the centroids, with each step `pace` metres long: shape (n, 3)."""
        return np.column_stack([self.footprints.centres, pace * self.step])

    def pace(self) -> float:
        """Return the usual spacing within a platform and step, in metres.

        With steps of that length, the neighbours of a measurement spread over space and time
        alike, whatever the covariance turns out to be.
        """
        centres, spacing = self.footprints.centres, []
        steps = np.unique(self.step)
        for step in steps[:: -(-len(steps) // _SAMPLED_STEPS)] if len(steps) > 1 else ():
            for platform in np.unique(self.platform):
                xy = centres[(self.step == step) & (self.platform == platform)]
                if (count := min(len(xy) - 1, 4)) > 0:
                    spacing.append(KDTree(xy).query(xy, [count + 1])[0].ravel() / np.sqrt(count))
        usual = float(np.median(np.concatenate(spacing))) if spacing else 0.0
        return usual or self.footprints.diameter / 10


class PairCovariances:
    """Double averages of a mixture over the nodes of two footprints, with gains and noise.

    Parameters
    ----------
    measurements : Measurements
    mixture : Mixture
    free : ndarray of int, optional
        The positions in the mixture's vector of the parameters to differentiate by.
    """

    def __init__(
        self, measurements: Measurements, mixture: Mixture, free: Integers | None = None
    ) -> None:
        shares, nodes = measurements.footprints.weights, measurements.footprints.nodes
        static = measurements.static.take(shares.indices, axis=0)
        weights = np.ascontiguousarray(mixture.weights(static))
        a, b = mixture.shape[:, ALONG_AXES], mixture.shape[:, ALONG_DIAGONALS]
        variance, range_, duration = np.exp(mixture.shape[:, [VARIANCE, RANGE, DURATION]].T)
        shape = np.column_stack(
            [variance, range_**-2, duration**-2, a, b, np.sqrt(1 + a**2 + b**2)]
        )
        self._free = np.zeros(0, dtype=np.intp) if free is None else free
        smooth = np.isin(np.arange(mixture.n_components) * N_SHAPE + SMOOTHNESS, self._free).any()
        self._arguments = (
            shares.indptr.astype(np.intp),
            nodes.take(shares.indices, axis=0),
            weights,
            weights * shares.data[:, None],
            np.ascontiguousarray(static),
            np.column_stack([measurements.step, measurements.platform, measurements.group]),
            shape,
            mixture.tables(bool(smooth)),
            mixture.gains,
            np.exp(mixture.noise),
            LEAST_NOISE * bool(mixture.shape[:, SMOOTHNESS].max() > np.log(_ROUGH)),
        )

    def __call__(self, first: Integers, second: Integers) -> tuple[Floats, Floats]:
        """Return the covariances, with shape (n_pairs,), and their slopes, (n_pairs, n_free)."""
        return _covariances(first, second, self._free, *self._arguments)

    def dense(self) -> Floats:
        """Return the covariances of all the measurements, with shape (n, n)."""
        n = len(self._arguments[0]) - 1
        return self(*np.divmod(np.arange(n * n), n))[0].reshape(n, n)


@compiled
def _covariances(
    first: Integers,
    second: Integers,
    free: Integers,
    starts: Integers,
    nodes: Floats,
    weights: Floats,
    shares: Floats,
    static: Floats,
    labels: Integers,
    shape: Floats,
    tables: Floats,
    gain: Floats,
    noise: Floats,
    least: float,
) -> tuple[Floats, Floats]:
    values, slopes = np.empty(len(first)), np.empty((len(first), len(free)))
    n_components, width, n_platforms = len(shape), static.shape[1] + 1, len(gain) - 1
    at_alpha = N_SHAPE * n_components
    at_gain = at_alpha + width * n_components
    # `whole` is laid out as the mixture's vector. `held` has each node's part of each component.
    whole = np.zeros(at_gain + 2 * n_platforms + 1)
    held = np.zeros((2 * np.diff(starts).max(), n_components))
    wanted, scale = len(free) > 0, KNOTS / LAST_ROOT
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        one, n_one, other, n_other = starts[i], starts[i + 1], starts[j], starts[j + 1]
        n_one, n_other = n_one - one, n_other - other
        lag = float(labels[i, 0] - labels[j, 0]) ** 2
        both, field = gain[labels[i, 1]] * gain[labels[j, 1]], 0.0
        if wanted:
            whole[:] = 0
            held[: n_one + n_other] = 0
        for c in range(n_components):
            variance, near = shape[c, 0], shape[c, 1]
            a, b, middle = shape[c, 3], shape[c, 4], shape[c, 5]
            in_time = lag * shape[c, 2]
            total = by_xx = by_yy = by_xy = by_time = by_smoothness = 0.0
            for p in range(n_one):
                for q in range(n_other):
                    dx = nodes[one + p, 0] - nodes[other + q, 0]
                    dy = nodes[one + p, 1] - nodes[other + q, 1]
                    xx, yy, xy = dx * dx * near, dy * dy * near, 2 * dx * dy * near
                    square = max((middle + a) * xx + (middle - a) * yy + b * xy, 0.0) + in_time
                    root = math.sqrt(math.sqrt(square)) * scale
                    if root >= KNOTS:
                        continue
                    k = int(root)
                    u, share = root - k, variance * shares[one + p, c] * shares[other + q, c]
                    c1, c2, c3 = tables[c, k, 1], tables[c, k, 2], tables[c, k, 3]
                    part = share * (tables[c, k, 0] + u * (c1 + u * (c2 + u * c3)))
                    total += part
                    if wanted:
                        held[p, c] += part
                        held[n_one + q, c] += part
                        slope = (
                            share * (c1 + u * (2 * c2 + 3 * u * c3)) * root / (4 * square + 1e-300)
                        )
                        by_xx += slope * xx
                        by_yy += slope * yy
                        by_xy += slope * xy
                        by_time += slope * in_time
                        c1, c2, c3 = tables[c, k, 5], tables[c, k, 6], tables[c, k, 7]
                        by_smoothness += share * (tables[c, k, 4] + u * (c1 + u * (c2 + u * c3)))
            field += total
            if wanted:
                at, plain = N_SHAPE * c, (by_xx + by_yy) * both
                whole[at + VARIANCE] = both * total
                whole[at + RANGE] = -2 * (middle * plain + both * (a * (by_xx - by_yy) + b * by_xy))
                whole[at + DURATION] = -2 * both * by_time
                whole[at + ALONG_AXES] = plain * a / middle + both * (by_xx - by_yy)
                whole[at + ALONG_DIAGONALS] = plain * b / middle + both * by_xy
                whole[at + SMOOTHNESS] = both * by_smoothness

        own = labels[i, 1]
        is_same = i == j and own >= 0
        is_sensor = own == 0 and labels[j, 1] == 0 and labels[i, 2] == labels[j, 2]
        raised = 1.0
        if is_same and noise[own] < least * both * field:
            raised, is_same = 1 + least, False
        values[pair] = raised * both * field + is_same * noise[own] + is_sensor * noise[n_platforms]
        if not wanted:
            continue
        for p in range((n_one + n_other) * (n_components > 1)):
            node, total = one + p if p < n_one else other + p - n_one, 0.0
            for c in range(n_components):
                total += held[p, c]
            for c in range(1, n_components):
                pull = both * (held[p, c] - weights[node, c] * total)
                whole[at_alpha + width * c] += pull
                for k in range(1, width):
                    whole[at_alpha + width * c + k] += pull * static[node, k - 1]
        whole[at_gain + own] += gain[labels[j, 1]] * field
        whole[at_gain + labels[j, 1]] += gain[own] * field
        if raised > 1:
            whole *= raised
        whole[at_gain + n_platforms + own] = is_same * noise[own]
        whole[-1] = is_sensor * noise[n_platforms]
        for k in range(len(free)):
            slopes[pair, k] = whole[free[k]]
    return values, slopes
