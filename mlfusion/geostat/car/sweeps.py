"""The sampler's passes over the cells.

`level` is the latent value on the standardised fine product's scale, and ``exp(level / gain)`` is
what the coarse product averages. `gap` is each block's coarse value minus its fitted one, `lever`
the fitted value's slope in one cell's exponential, and `trust` the coarse precision, 0 if missing.
"""

from __future__ import annotations

import math

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.covariance.kernels import compiled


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
