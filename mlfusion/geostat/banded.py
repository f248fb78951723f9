"""Cholesky factors of banded matrices, in dense blocks so that the work is matrix products."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mlfusion.core.arrays import Floats

_LEAST_BLOCK = 48


def inverse_root(matrix: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor, reading only the lower triangle."""
    if not matrix.size:
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]


class BandedCholesky:
    """The factor of a sparse positive definite matrix whose entries lie near the diagonal.

    SciPy's banded routines solve one column at a time and give no entries of the inverse.

    Parameters
    ----------
    matrix : sparse array of shape (n, n)
    width : int, default 0
        Entries of the inverse will be wanted up to this far from the diagonal.
    """

    def __init__(self, matrix: sparse.sparray, width: int = 0) -> None:
        entries = sparse.csr_array(matrix).tocoo()
        lower = entries.row >= entries.col
        row, column = entries.row[lower], entries.col[lower]
        self.n = entries.shape[0]
        self.size = size = int(max((row - column).max(), width, _LEAST_BLOCK))
        count = -(-self.n // size)
        # Panel k holds diagonal block k, and under it the block below.
        panels = np.zeros((count, 2 * size, size))
        panels[column // size, row - column // size * size, column % size] = entries.data[lower]
        spare = np.arange(self.n - (count - 1) * size, size)
        panels[-1, spare, spare] = 1
        self.inverse, self.below = panels[:, :size], panels[:, size:]
        for k in range(count):
            if k:
                self.inverse[k] -= self.below[k - 1] @ self.below[k - 1].T
            self.inverse[k] = inverse_root(self.inverse[k])
            self.below[k] = self.below[k] @ self.inverse[k].T
        self.log_det = -2 * float(np.log(self.inverse.diagonal(axis1=1, axis2=2)).sum())

    def solve(self, columns: Floats) -> Floats:
        """Apply the matrix's inverse to columns of shape (n, k)."""
        count = len(self.inverse)
        flat = np.zeros((count * self.size, columns.shape[1]))
        flat[: self.n] = columns
        x = flat.reshape(count, self.size, columns.shape[1])
        for k in range(count):
            x[k] = self.inverse[k] @ (x[k] - self.below[k - 1] @ x[k - 1] if k else x[k])
        for k in reversed(range(count)):
            rest = x[k] - self.below[k].T @ x[k + 1] if k + 1 < count else x[k]
            x[k] = self.inverse[k].T @ rest
        return flat[: self.n]

    def inverse_on(self, pattern: sparse.sparray) -> sparse.csr_array:
        """Return the inverse's entries on a pattern within the band, by Takahashi's recursion."""
        wanted, size = sparse.coo_array(pattern), self.size
        row, column = np.maximum(wanted.row, wanted.col), np.minimum(wanted.row, wanted.col)
        panels = np.zeros((len(self.inverse) + 1, 2 * size, size))
        for k in reversed(range(len(self.inverse))):
            gain = self.below[k] @ self.inverse[k]
            panels[k, size:] = -panels[k + 1, :size] @ gain
            panels[k, :size] = self.inverse[k].T @ self.inverse[k] - gain.T @ panels[k, size:]
        values = panels[column // size, row - column // size * size, column % size]
        return sparse.csr_array((values, (wanted.row, wanted.col)), shape=wanted.shape)
