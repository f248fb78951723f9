"""One date's data by cell and block, the model's unknowns and density, and passes over the cells.

The latent ``level`` is the published ``a3 * log(psi)``: on the fine product's scale, where the
gain ``a3`` only bends the coarse product's response, and is not confounded with the variances.

`level` is the latent value on the standardised fine product's scale, and ``exp(level / gain)`` is
what the coarse product averages. `gap` is each block's coarse value minus its fitted one, `lever`
the fitted value's slope in one cell's exponential, and `trust` the coarse precision, 0 if missing.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.car.lattice import PRIOR_SCALE, SLOPE_VARIANCE, Lattice, Layer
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
    ) -> Self:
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


@compiled
def draw_cells(
    level: Floats,
    wet: Floats,
    prior: Floats,
    variance: float,
    fine: tuple[Floats, Floats],
    coarse: tuple[Integers, Floats, Floats, Floats, float],
    random: np.random.Generator,
    memory: float,
) -> None:
    """Propose each cell given its prior mean and fine values, and accept on the coarse value.

    A proposal's correlation with the present value is `memory`. `level`, its exponential `wet`
    and the gaps change in place.
    """
    (mean, precision), (block, gap, lever, trust, gain) = fine, coarse
    for i in range(len(level)):
        spread, m = 1 / (1 / variance + precision[i]), block[i]
        new = spread * (prior[i] / variance + precision[i] * mean[i])
        new += memory * (level[i] - new)
        new += math.sqrt(spread * (1 - memory**2)) * random.standard_normal()
        new_wet = math.exp(new / gain)
        new_gap = gap[m] - lever[m] * (new_wet - wet[i])
        loss = 0.5 * trust[m] * (new_gap**2 - gap[m] ** 2)
        if loss <= 0 or loss < random.standard_exponential():
            level[i], wet[i], gap[m] = new, new_wet, new_gap


@compiled
def shift_patches(
    level: Floats,
    wet: Floats,
    field: Floats,
    spatial: float,
    neighbours: Integers,
    width: int,
    side: int,
    fine: tuple[Floats, Floats],
    coarse: tuple[Integers, Floats, Floats, Floats, float],
    random: np.random.Generator,
) -> None:
    """Move field and level together in squares of `side` cells, as in multigrid Monte Carlo.

    Where fine values are lacking, each would otherwise hold the other in place.
    """
    (mean, precision), (block, gap, lever, trust, gain) = fine, coarse
    height, sums = len(level) // width, np.zeros(len(gap))
    cells, touched = np.empty(side * side, np.uint32), np.empty(side * side, np.uint32)
    patch = np.zeros(len(level), np.uint8)
    south, west = int(random.random() * side), int(random.random() * side)
    for bottom in range(-south, height, side):
        for left in range(-west, width, side):
            n = 0
            for row in range(max(bottom, 0), min(bottom + side, height)):
                for column in range(max(left, 0), min(left + side, width)):
                    cells[n] = row * width + column
                    patch[cells[n]] = 1
                    n += 1
            stiffness, pull, edges, slope, n_touched = 0.0, 0.0, 0, 0.0, 0
            for k in range(n):
                i = cells[k]
                stiffness += precision[i]
                pull += precision[i] * (mean[i] - level[i])
                for j in range(neighbours.shape[1]):
                    edges += 1 - patch[neighbours[i, j]]
                    # Within the patch, each pair's two differences cancel.
                    slope += field[neighbours[i, j]] - field[i]
                if sums[block[i]] == 0:
                    touched[n_touched] = block[i]
                    n_touched += 1
                sums[block[i]] += wet[i]
            stiffness += edges / spatial
            shift = (pull + slope / spatial) / stiffness
            shift += random.standard_normal() / math.sqrt(stiffness)
            growth, loss = math.exp(shift / gain) - 1, 0.0
            for k in range(n_touched):
                m = touched[k]
                loss += 0.5 * trust[m] * ((gap[m] - lever[m] * growth * sums[m]) ** 2 - gap[m] ** 2)
            if loss > 0 and loss > random.standard_exponential():
                shift = growth = 0.0
            for k in range(n_touched):
                m = touched[k]
                gap[m] -= lever[m] * growth * sums[m]
                sums[m] = 0
            for k in range(n):
                i = cells[k]
                level[i] += shift
                field[i] += shift
                wet[i] *= 1 + growth
                patch[i] = 0


@compiled
def to_scores(
    level: Floats, prior: Floats, variance: float, mean: Floats, precision: Floats
) -> Floats:
    """Standardise the levels by their distribution given the prior mean and the fine values."""
    scores = np.empty(len(level))
    for i in range(len(level)):
        kept = 1 / (1 + variance * precision[i])
        centre = mean[i] + kept * (prior[i] - mean[i])
        scores[i] = (level[i] - centre) / math.sqrt(variance * kept)
    return scores


@compiled
def from_scores(
    scores: Floats, prior: Floats, variance: float, mean: Floats, precision: Floats
) -> tuple[Floats, float]:
    """Invert `to_scores`. Also return the log density of the cells' fine means given `prior`."""
    level, weight, total = np.empty(len(scores)), np.empty(len(scores)), 0.0
    for i in range(len(scores)):
        kept = 1 / (1 + variance * precision[i])
        level[i] = mean[i] + kept * (prior[i] - mean[i]) + math.sqrt(variance * kept) * scores[i]
        total -= precision[i] * kept * (prior[i] - mean[i]) ** 2
        weight[i] = precision[i] * kept if precision[i] > 0 else 1.0
    for start in range(0, len(scores), 16):
        product = 1.0
        for i in range(start, min(start + 16, len(scores))):
            product *= weight[i]
        total += math.log(product)
    return level, total / 2


@compiled
def fine_precision(count: Floats, block: Integers, variances: Floats, shared: float) -> Floats:
    """Return the precision of each cell's fine mean, whose values have one error in common."""
    precision = np.empty(len(count))
    for i in range(len(count)):
        precision[i] = count[i] / (variances[block[i]] + shared * count[i])
    return precision


@compiled
def block_means(values: Floats, block: Integers, size: Floats) -> Floats:
    """Average the cells' values in each block."""
    sums = np.zeros(len(size))
    for i in range(len(values)):
        sums[block[i]] += values[i]
    return sums / size


@compiled
def roughness(field: Floats, n_neighbours: int) -> float:
    """Return ``f @ Q @ f`` for a field of shape (ny, nx)."""
    (ny, nx), total = field.shape, 0.0
    diagonal = 1.0 if n_neighbours == 8 else 0.0
    for row in range(ny):
        # Mirrored diagonals count once more along each edge.
        here, weight = field[row], 1 + diagonal * (int(row == 0) + int(row == ny - 1))
        for k in range(nx - 1):
            total += weight * (here[k + 1] - here[k]) ** 2
        if row:
            below = field[row - 1]
            for k in range(nx - 1):
                across = (here[k + 1] - below[k]) ** 2 + (here[k] - below[k + 1]) ** 2
                total += (here[k] - below[k]) ** 2 + diagonal * across
            total += diagonal * (here[0] - below[0]) ** 2
            total += (1 + diagonal) * (here[nx - 1] - below[nx - 1]) ** 2
    return total
