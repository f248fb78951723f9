"""One date's data as sums over cells and blocks, and the model's unknowns, priors and density.

The latent ``level`` is the published ``a3 * log(psi)``: on the fine product's scale, where the
gain ``a3`` only bends the coarse product's response, and is not confounded with the variances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.car.lattice import PRIOR_SCALE, SLOPE_VARIANCE, Lattice, Layer
from mlfusion.geostat.car.sweeps import fine_precision
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.geostat.scaling import Scale

# The priors of both gains are centred here. That of the fine gain has variance 1, and so lies
# three standard deviations above zero, as published.
GAIN = 3.0
# The blocks' fine variances are InvGamma(BLOCK_SHAPE, fine_variance), whose mean is the latter.
BLOCK_SHAPE = 2.0
# Without so many repeats within its cells, a block's noise cannot be told from a rough field, and
# it takes `fine_variance` itself.
_LEAST_FREEDOM = 10
VARIANCES = (
    "cell_variance",
    "spatial_variance",
    "coarse_variance",
    "fine_variance",
    "shared_variance",
)


@dataclass(frozen=True, eq=False)
class Scene:
    """Two products and a covariate, each with mean 0 and variance 1. Build it with `gather`.

    Attributes
    ----------
    shape : (int, int)
        The rows and columns of the n cells, which are numbered row by row.
    block : ndarray of shape (n,)
        The block of each cell, from 0 to m - 1.
    size, coarse : ndarray of shape (m,)
        Each block's number of cells, and its coarse value or NaN.
    count, mean : ndarray of shape (n,)
        Of each cell's fine values. The mean of none is 0.
    freedom, scatter : ndarray of shape (m,)
        The degrees of freedom and sum of squares of a block's fine values about their cells' means.
    covariate : ndarray of shape (n,), or None
        0 where it is missing.
    coarse_scale, fine_scale : Scale
        The mean and standard deviation that were taken out.
    """

    shape: tuple[int, int]
    block: Integers
    size: Floats
    coarse: Floats
    count: Floats
    mean: Floats
    freedom: Floats
    scatter: Floats
    covariate: Floats | None
    coarse_scale: Scale
    fine_scale: Scale

    @classmethod
    def gather(
        cls,
        block: Integers,
        coarse: Floats,
        cell: Integers,
        fine: Floats,
        covariate: Floats | None = None,
    ) -> Scene:
        """Reduce the data. Each of the three must vary.

        Parameters
        ----------
        block : ndarray of shape (ny, nx)
            Each cell's position in `coarse`. Every position occurs.
        coarse : ndarray of shape (m,)
        cell, fine : ndarray of shape (k,)
            Each fine value's cell, and the value.
        covariate : ndarray of shape (ny, nx), optional
        """
        (ny, nx), block, m = block.shape, block.ravel().astype(np.intp), len(coarse)
        coarse, coarse_scale = _standardise(coarse)
        fine, fine_scale = _standardise(fine)
        count = np.bincount(cell, minlength=ny * nx).astype(float)
        mean = np.bincount(cell, fine, ny * nx) / np.maximum(count, 1)
        return cls(
            shape=(ny, nx),
            block=block,
            size=np.bincount(block, minlength=m).astype(float),
            coarse=coarse,
            count=count,
            mean=mean,
            freedom=np.bincount(block, np.maximum(count - 1, 0), m).astype(float),
            scatter=np.bincount(block[cell], (fine - mean[cell]) ** 2, m).astype(float),
            covariate=None if covariate is None else np.nan_to_num(_standardise(covariate)[0]),
            coarse_scale=coarse_scale,
            fine_scale=fine_scale,
        )

    def block_sums(self, values: Floats) -> Floats:
        """Add up values of shape (n,) in each block."""
        return np.bincount(self.block, values, len(self.size)).astype(float)


def _standardise(values: Floats) -> tuple[Floats, Scale]:
    values = np.asarray(values, dtype=float).ravel()
    scale = Scale.of(values)
    return scale.standardise(values), scale


@dataclass
class State:
    """One chain's unknowns. A variance that the model lacks is 0.

    Attributes
    ----------
    level, field : ndarray of shape (n,)
        The latent value, and the CAR field plus the intercept.
    slopes : ndarray
        Of the covariate, then of the trend's terms.
    ratios : ndarray of shape (m,)
        Each block's fine variance over `fine_variance`.
    shared_variance : float
        Of the error that all fine values of a cell share, under model-based aggregation.
    """

    level: Floats
    field: Floats
    slopes: Floats
    ratios: Floats
    fine_gain: float
    cell_variance: float
    spatial_variance: float
    coarse_variance: float
    fine_variance: float
    shared_variance: float
    coarse_offset: float = 0.0
    coarse_gain: float = GAIN


class Model:
    """What all chains share: the data, and the choice of model.

    Parameters
    ----------
    scene : Scene
    collapsed : bool
        Whether the trend and CAR field belong to the latent level, or, as published, to the
        covariate.
    aggregate : bool
        Whether a cell's fine values scatter about a value of their own, not about the level.
    n_neighbours : {8, 4}
    """

    def __init__(
        self, scene: Scene, collapsed: bool = True, aggregate: bool = False, n_neighbours: int = 8
    ) -> None:
        self.scene, self.collapsed, self.aggregate = scene, collapsed, aggregate
        self.lattice = lattice = Lattice(scene.shape, n_neighbours)
        terms = [] if scene.covariate is None else [scene.covariate]
        self.layer = Layer(lattice, terms + lattice.trend() if collapsed else terms)
        self.seen = ~np.isnan(scene.coarse)
        self.coarse = np.nan_to_num(scene.coarse)
        self.n_fine = scene.block_sums(scene.count)
        self.replicated = scene.freedom >= _LEAST_FREEDOM

    def start(self, random: np.random.Generator) -> State:
        """Return a state near the data, with variances and gain scattered for R-hat's sake."""
        scene = self.scene
        cell, spatial, coarse, fine, shared = 0.1 * np.exp(random.uniform(-1, 1, 5))
        level = np.where(scene.count > 0, scene.mean, self.coarse[scene.block]).clip(-4, 4)
        return State(
            level=level + math.sqrt(cell) * random.standard_normal(len(level)),
            field=np.zeros(len(level)),
            slopes=np.zeros(len(self.layer.terms)),
            ratios=np.ones(len(scene.size)),
            fine_gain=GAIN + random.uniform(-1, 1),
            cell_variance=cell,
            spatial_variance=spatial * self.collapsed,
            coarse_variance=coarse,
            fine_variance=fine,
            shared_variance=shared * self.aggregate,
        )

    def prior_mean(self, state: State) -> Floats:
        """Return the levels' mean given the field and the slopes."""
        return state.field + state.slopes @ self.layer.terms

    def precision(self, state: State) -> Floats:
        """Return the precision of each cell's fine mean given its level; 0 without values."""
        variances = state.fine_variance * state.ratios
        return fine_precision(self.scene.count, self.scene.block, variances, state.shared_variance)

    def gaps(self, state: State, means: Floats) -> Floats:
        """Return the coarse residuals, 0 where missing, given the blocks' mean exponentials."""
        return self.seen * (self.coarse - state.coarse_offset - state.coarse_gain * means)

    def draw_line(self, state: State, means: Floats, random: np.random.Generator) -> None:
        """Draw the coarse product's offset and gain."""
        _, state.coarse_offset, state.coarse_gain = coarse_line(
            means, self.coarse, self.seen, state.coarse_variance, *random.standard_normal(2)
        )

    def log_prior(self, state: State) -> float:
        """Return the log prior of the slopes, the fine gain and the variances' logarithms."""
        total = -0.5 * (
            state.slopes @ state.slopes / SLOPE_VARIANCE + (state.fine_gain - GAIN) ** 2
        )
        for name in VARIANCES:
            if variance := getattr(state, name):
                total -= math.log(variance) + PRIOR_SCALE / variance
        return float(total)


@compiled
def coarse_line(
    means: Floats, coarse: Floats, seen: np.ndarray, variance: float, first: float, second: float
) -> tuple[float, float, float]:
    """Regress the coarse values on `means`, under the priors of offset and gain.

    Returns the log density with both integrated out, and a draw of them from two normal scores.
    """
    a, b, c = 1 / SLOPE_VARIANCE, 0.0, 1 / SLOPE_VARIANCE
    g, h, squares, n = 0.0, GAIN / SLOPE_VARIANCE, 0.0, 0
    for m in range(len(means)):
        if seen[m]:
            a, b, c = a + 1 / variance, b + means[m] / variance, c + means[m] ** 2 / variance
            g, h = g + coarse[m] / variance, h + coarse[m] * means[m] / variance
            squares, n = squares + coarse[m] ** 2 / variance, n + 1
    c, h = c - b * b / a, h - b * g / a
    density = g * g / a + h * h / c - squares - math.log(a * c) - n * math.log(variance)
    gain = h / c + second / math.sqrt(c)
    return density / 2, (g - b * gain) / a + first / math.sqrt(a), gain
