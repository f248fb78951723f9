"""Solve the ordinary kriging systems of many steps, each with its own missing sites."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.covariance.kernels import compiled


class StepSystems:
    """The dual weights of each step, and each site's prediction from the other units.

    The inverse of a system gives the latter in closed form (Dubrule 1983). One inverse of all
    the sites serves every step that has most of them: its missing sites are eliminated from
    that. Other steps have an inverse for each pattern of missing sites.

    Parameters
    ----------
    signal : ndarray of shape (n_sites, n_sites)
        Covariances, without the nugget.
    nugget, units : ndarray of shape (n_sites,)
    values : ndarray of shape (n_steps, n_sites, n_variables)
        The first variable's NaNs mark the missing sites.

    Attributes
    ----------
    dual, left_out : ndarray of the shape of `values`
    constant : ndarray of shape (n_steps, n_variables)
        NaN at a step without readings.
    """

    def __init__(self, signal: Floats, nugget: Floats, groups: Integers, values: Floats) -> None:
        self.signal, self.nugget, self.values = signal, nugget, values
        self.dual = np.zeros(values.shape)
        self.constant = np.full((len(values), values.shape[2]), np.nan)
        self.left_out = np.full(values.shape, np.nan)

        present = ~np.isnan(values[:, :, 0])
        names, sizes = np.unique(groups, return_counts=True)
        moved = [groups == group for group in names[sizes > 1]]
        shared = (present.sum(axis=1) > max(len(groups) / 2, 1)) & (not moved)
        if shared.any():
            self._solve_shared(np.flatnonzero(shared), present[shared])
        for sites, steps in patterns(present & ~shared[:, None]):
            self._solve_alone(np.flatnonzero(sites), steps, moved)

    def _inverse(self, sites: Integers) -> Floats:
        system = np.pad(self.signal[np.ix_(sites, sites)], (0, 1), constant_values=1)
        system[np.diag_indices(len(system))] += np.append(self.nugget[sites], -1)
        return np.linalg.inv(system)

    def _solve_shared(self, steps: Integers, present: Mask) -> None:
        n = len(self.signal)
        inverse = self._inverse(np.arange(n))
        # Solving for departures from one site keeps a constant step exactly constant.
        level = self.values[steps, present.argmax(axis=1)]
        known = np.where(present[:, :, None], self.values[steps] - level[:, None], 0)
        known = np.ascontiguousarray(known.transpose(0, 2, 1))
        solution = (known.reshape(-1, n) @ inverse[:n]).reshape(len(steps), -1, n + 1)
        _eliminate(inverse, present, solution, known)
        self.dual[steps] = solution[:, :, :n].transpose(0, 2, 1)
        self.constant[steps] = solution[:, :, n] + level
        self.left_out[steps] = known.transpose(0, 2, 1) + level[:, None]

    def _solve_alone(self, sites: Integers, steps: Integers, moved: list[Mask]) -> None:
        n, inverse = len(sites), self._inverse(sites)
        links = np.column_stack([self.signal[:, sites], np.ones(len(self.signal))])
        known = self.values[steps[:, None], sites]
        level = known[:, :1]
        solution = inverse[:, :n] @ (known - level)
        self.dual[steps[:, None], sites] = solution[:, :n]
        self.constant[steps] = solution[:, n] + level[:, 0]

        left_out = links @ solution + level
        own = np.diag(inverse)[:n, None] if n > 1 else np.nan
        left_out[:, sites] = known - solution[:, :n] / own
        for group in moved:
            drop = np.flatnonzero(group[sites])
            if len(drop) == n:
                left_out[:, group] = np.nan
            elif len(drop):
                share = inverse[:, drop] @ np.linalg.inv(inverse[np.ix_(drop, drop)])
                left_out[:, group] = links[group] @ (solution - share @ solution[:, drop]) + level
        self.left_out[steps] = left_out


@compiled
def _eliminate(inverse: Floats, present: Mask, solution: Floats, known: Floats) -> None:
    """Correct in place solutions that took missing values for zeros, and make `known` left out.

    With ``P`` the inverse and ``M`` the missing sites, that of the others is
    ``P - P[:, M] inv(P[M, M]) P[M]``. `rows` holds ``inv(L) P[M]``, where ``L L' = P[M, M]``.
    """
    size = len(inverse)
    rows, own = np.empty((size // 2 + 1, size)), np.empty(size)
    missing, shift = np.empty(size, dtype=np.intp), np.empty(size)
    for step in range(len(present)):
        m = 0
        for j in range(size - 1):
            missing[m], own[j] = j, inverse[j, j]
            m += not present[step, j]
        for a in range(m):
            row, site = rows[a], missing[a]
            for j in range(size):
                row[j] = inverse[site, j]
            for b in range(a):
                earlier, factor = rows[b], rows[b, site]
                for j in range(size):
                    row[j] -= factor * earlier[j]
            scale = row[site] ** -0.5
            for j in range(size):
                row[j] *= scale
                own[j] -= row[j] * row[j]
        for k in range(known.shape[1]):
            dual, value = solution[step, k], known[step, k]
            for a in range(m):
                row = rows[a]
                shift[a] = factor = dual[missing[a]] / row[missing[a]]
                for j in range(size):
                    dual[j] -= factor * row[j]
            for j in range(size - 1):
                if present[step, j]:
                    value[j] -= dual[j] / own[j]
            for a in range(m - 1, -1, -1):
                for b in range(a + 1, m):
                    shift[a] -= rows[a, missing[b]] * shift[b]
                shift[a] /= rows[a, missing[a]]
                value[missing[a]], dual[missing[a]] = -shift[a], 0


def patterns(present: Mask) -> Iterator[tuple[Mask, Integers]]:
    """Yield each distinct, non-empty line of `present` with the numbers of the lines like it."""
    alike: dict[bytes, list[int]] = {}
    for step in np.flatnonzero(present.any(axis=1)):
        alike.setdefault(present[step].tobytes(), []).append(int(step))
    for steps in alike.values():
        yield present[steps[0]], np.array(steps)
