"""A regression with an intrinsic CAR field and white noise, on a whole rectangle of cells.

A neighbour beyond the edge is mirrored back, so that the cosine transform diagonalises the
field's precision with eight neighbours as well as with four.
"""

import math

import numpy as np
from scipy.fft import dctn, idctn

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.kernels import compiled

# Every variance of the standardised model has the prior InvGamma(1, PRIOR_SCALE).
PRIOR_SCALE = 0.01
SLOPE_VARIANCE = 100.0
_OFFSETS = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)]


class Lattice:
    """The cells' adjacency, and the spectrum of the CAR precision ``Q = diag(W 1) - W``.

    Attributes
    ----------
    neighbours : ndarray of shape (n, 4 or 8)
        A cell at the edge may list itself, which has no effect, or another cell twice.
    eigenvalues : ndarray of shape (n,)
        In the order of `to_modes`. The first, of the constant, is 0.
    """

    def __init__(self, shape: tuple[int, int], n_neighbours: int = 8) -> None:
        self.shape, self.n_neighbours, (ny, nx) = shape, n_neighbours, shape
        row, column = np.divmod(np.arange(ny * nx), nx)
        north, east = np.array(_OFFSETS[:n_neighbours]).T
        rows, columns = row[:, None] + north, column[:, None] + east
        self.neighbours = (rows.clip(0, ny - 1) * nx + columns.clip(0, nx - 1)).astype(np.uint32)
        up, along = 2 * np.cos(np.pi * row / ny), 2 * np.cos(np.pi * column / nx)
        self.eigenvalues = 4 - up - along if n_neighbours == 4 else 9 - (1 + up) * (1 + along)

    def to_modes(self, values: Floats) -> Floats:
        """Return the coefficients of values of shape (n,) in the eigenvectors of Q."""
        return dctn(values.reshape(self.shape), norm="ortho").ravel()

    def to_cells(self, modes: Floats) -> Floats:
        """Invert `to_modes`."""
        return idctn(modes.reshape(self.shape), norm="ortho").ravel()

    def trend(self) -> list[Floats]:
        """Return the five centred terms of a quadratic surface."""
        axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in self.shape), indexing="ij")
        y, x = (axis.ravel() for axis in axes)
        return [term - term.mean() for term in (x, y, x * y, x * x, y * y)]


class Layer:
    """Draws of the unknowns in ``values = slopes @ terms + field + noise``.

    The field's level is free, and stands for the intercept. With a spatial variance of 0, the
    field is that level alone.
    """

    def __init__(self, lattice: Lattice, terms: list[Floats]) -> None:
        self.lattice, n = lattice, len(lattice.eigenvalues)
        self.terms = np.reshape(terms, (len(terms), n))
        self.modes = np.reshape([lattice.to_modes(term) for term in terms], (len(terms), n))
        # The variance of each of the field's modes, for a spatial variance of 1.
        self.spectrum = np.r_[0, 1 / lattice.eigenvalues[1:]]

    def draw_variances(
        self,
        modes: Floats,
        slopes: Floats,
        noise: float,
        spatial: float,
        random: np.random.Generator,
    ) -> tuple[float, float]:
        """Update the two variances, with the field integrated out."""
        squares = (modes - slopes @ self.modes)[1:] ** 2
        if not spatial:
            return draw_variance(len(squares), squares.sum(), random), 0.0
        ratio, rate = _walk_ratio(
            squares, self.spectrum[1:], spatial / noise, random.random((6, 2))
        )
        noise = rate / random.gamma(len(squares) / 2 + 2)
        return noise, noise * ratio

    def draw_mean(
        self, modes: Floats, noise: float, spatial: float, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw the slopes with the field integrated out, and then the field's modes."""
        weight = 1 / (noise + spatial * self.spectrum)
        weight[0] = 0
        weighted = self.modes * weight
        precision = weighted @ self.modes.T + np.eye(len(weighted)) / SLOPE_VARIANCE
        jitter = np.linalg.cholesky(precision) @ random.standard_normal(len(weighted))
        slopes = np.linalg.solve(precision, weighted @ modes + jitter)
        share = np.maximum(1 - noise * weight, 0) if spatial else (weight == 0).astype(float)
        field = share * (modes - slopes @ self.modes)
        return slopes, field + np.sqrt(noise * share) * random.standard_normal(len(modes))


def draw_variance(count: float, squares: float, random: np.random.Generator) -> float:
    """Draw a variance, given the number of its residuals and their sum of squares."""
    return (PRIOR_SCALE + squares / 2) / random.gamma(1 + count / 2)


@compiled
def _walk_ratio(
    squares: Floats, spectrum: Floats, ratio: float, uniform: Floats
) -> tuple[float, float]:
    """Walk on spatial over noise variance. Return it, and the rate of the noise's InvGamma."""
    n, best, rate = len(squares), 0.0, 0.0
    for step in range(len(uniform) + 1):
        new = ratio
        if step:
            # Long and short steps in turn: how well the ratio is known depends on its size.
            width = (20 if step % 2 else 80) / math.sqrt(n)
            new *= math.exp(width * (uniform[step - 1, 0] - 0.5))
        total, log_det = PRIOR_SCALE * (1 + 1 / new), 0.0
        for start in range(0, n, 16):
            product = 1.0
            for k in range(start, min(start + 16, n)):
                product *= 1 + new * spectrum[k]
                total += 0.5 * squares[k] / (1 + new * spectrum[k])
            log_det += math.log(product)
        density = -0.5 * log_det - (n / 2 + 2) * math.log(total) - math.log(new)
        if not step or uniform[step - 1, 1] < math.exp(min(density - best, 0.0)):
            ratio, best, rate = new, density, total
    return ratio, rate
