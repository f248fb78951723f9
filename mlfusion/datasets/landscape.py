"""Random fields and a river basin on a square grid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from mlfusion.core.arrays import Floats, Integers


def smooth_field(random: np.random.Generator, size: int, scale: float) -> Floats:
    """Draw a standardised (size, size) field, smooth over the share `scale` of its side."""
    spectrum = np.fft.rfft2(random.normal(size=(2 * size, 2 * size)))
    # The transform wraps around, so only a corner is kept: opposite edges are then unrelated.
    field = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, scale * size, n=2 * size))
    return standardised(field[:size, :size])


def standardised(field: Floats) -> Floats:
    """Shift and scale a field to mean 0 and standard deviation 1."""
    return (field - field.mean()) / field.std()


def river_basin(random: np.random.Generator, size: int, cell: float) -> tuple[Floats, Floats]:
    """Carve branching valleys that drain to an outlet on the southern edge.

    Parameters
    ----------
    random : Generator
        The source of randomness.
    size : int
        Cells along each side.
    cell : float
        Width of a cell in metres.

    Returns
    -------
    elevation, wetness : ndarray of shape (size, size)
        Height in metres, and the topographic wetness index of Beven and Kirkby (1979).
        Rows run from south to north.
    """
    downstream, order = _drainage(random, size)
    area = np.full(size * size, cell**2)
    for here in order[:0:-1]:
        area[downstream[here]] += area[here]

    # A channel's slope falls with the area that it drains (Flint 1974).
    slope = 0.2 * (1 + area / 1e5) ** -0.45
    height = np.full(size * size, 300.0)
    for here in order[1:]:
        height[here] = height[downstream[here]] + cell * slope[here]

    wetness = np.log(area / cell / slope)
    return (
        ndimage.gaussian_filter(height.reshape(size, size), 1.5),
        ndimage.gaussian_filter(wetness.reshape(size, size), 1.0),
    )


def _drainage(random: np.random.Generator, size: int) -> tuple[Integers, Integers]:
    """Return each cell's downstream neighbour, and the cells in order from the outlet up.

    The cheapest paths over ground of random resistance merge as streams do.
    """
    resistance = np.exp(smooth_field(random, size, 0.012) + 0.5 * random.normal(size=(size, size)))
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    steps = sparse.csr_matrix(sparse.kron(line, line, format="csr").multiply(resistance.ravel()))
    cost, downstream = dijkstra(steps, indices=size // 2, return_predecessors=True)
    return downstream, np.argsort(cost)
