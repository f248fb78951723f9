"""The latent-field estimators: exact, and on a mesh."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import sparse

from mlfusion.core.errors import InputError, NumericalWarning
from mlfusion.geostat.latent.dense import DenseSolver
from mlfusion.geostat.latent.fields import ExactField, MeshField, ProjectedField
from mlfusion.geostat.latent.kalman import KalmanSolver
from mlfusion.geostat.latent.precision import SparseSolver
from mlfusion.geostat.latent.spaces import Space
from mlfusion.geostat.latent.system import Solver
from mlfusion.geostat.mesh import Mesh
from mlfusion.geostat.observation import Footprints
from mlfusion.models.latent.base import LatentModel, Plan

_SOLVERS: dict[str, list[type[Solver]]] = {
    "auto": [DenseSolver, KalmanSolver],
    "dense": [DenseSolver],
    "kalman": [KalmanSolver],
}
_MOST_DENSE = 3000
_MOST_PROJECTED = 500
_MOST_VERTICES = 100_000
# The middle half of an evenly spread network is about 17 default edges across.
_FEWEST_EDGES = 3


@dataclass(kw_only=True, eq=False, repr=False)
class LatentFieldRegressor(LatentModel):
    """Matern fields that persist in time, seen at points and as pixel averages (Zheng 2026).

    A reading is the sum of a mean, fixed effects, a level that all places share, a moving and
    a lasting field, its sensor's lasting offset, and noise. A covariate known only at stations,
    which need not be the sensors' sites, is a field too, and the response depends on its true
    value. Intervals are Bayesian, and include the uncertainty of those fields and of the
    hyperparameters.

    Parameters
    ----------
    grids, crs, bounds, known, random_state, n_jobs
        As for `FusionRegressor`. Known covariates and grids are fixed effects.
    observes : sequence of str, or mapping of str to str, default ()
        The grids or columns that measure the field itself. A mapping says what each measures:
        ``"value"``, or a station-only covariate.
    rescale : bool, default True
        Whether those have a fitted offset and gain. If not, they are in their variable's units.
    points : bool, default True
        If False, only `observes` is used, without rescaling. The readings then set just the
        area, period and scale, and intervals are for the field, without a sensor's error.
    sensor_offsets, shared_level, lasting_field : bool, default True
        Whether a series has these terms.
    max_fields : int, default 2
        How many station-only covariates become fields: first those from other sites, then
        those most correlated with the readings within steps.
    priors : mapping, optional
        ``(threshold, probability)`` for any of ``"range"`` (the chance of less, in metres),
        ``"sd"`` and ``"noise"`` (of more, in the data's standard deviations) and
        ``"persistence"`` (of more in magnitude).
    solver : {"auto", "dense", "kalman"}, default "auto"
        Both are exact; by default, the cheaper.
    n_windows : int, optional
        Hyperparameters are fitted on this many seeded windows of six steps. By default, the
        fewer the larger the network. Predictions use every step.
    n_draws : int, optional
        Draws of the hyperparameters that intervals mix with their mode. By default, from 2 on
        long records to twice the number of hyperparameters; 0 leaves their uncertainty out.

    Examples
    --------
    >>> from mlfusion.datasets import simulate_catchment
    >>> site = simulate_catchment(n_sensors=20, n_days=10, size=30)
    >>> X, y = site.readings[["sensor", "time", "x", "y"]], site.readings["value"]
    >>> list(LatentFieldRegressor(crs=site.crs).fit(X, y).summary())
    ['estimate', 'lower', 'upper']
    """

    _most_pixels: ClassVar[int] = 300

    def _plan(self, footprints: Footprints, diameter: float) -> Plan:
        solvers = _dense_solvers(self.solver, footprints, list(_SOLVERS))
        return Plan(_exact, (diameter / 500, 5 * diameter), solvers)


@dataclass(kw_only=True, eq=False, repr=False)
class SPDERegressor(LatentModel):
    """`LatentFieldRegressor` on a triangular mesh, for thousands of pixels a step.

    The fields have sparse precision matrices (Lindgren, Rue and Lindström 2011). With few
    footprints, the mesh's covariance is projected onto them, and the whole record is used. With
    many, each step of a long record is predicted from the few nearest steps.

    Parameters
    ----------
    mesh_edge : float, optional
        The side of the triangles that cover the data, in metres. Keep it below a fifth of the
        range. By default there are 600 vertices, or one for each footprint if that is more.
    solver : {"auto", "dense", "kalman", "sparse"}, default "auto"
        By default, sparse above 500 footprints.
    **others
        As for `LatentFieldRegressor`.
    """

    mesh_edge: float | None = None

    _most_pixels: ClassVar[int] = 10_000

    def _plan(self, footprints: Footprints, diameter: float) -> Plan:
        edge, sides = self.mesh_edge, np.ptp(footprints.nodes, axis=0).clip(min=diameter / 10)
        if edge is None:
            edge = float(np.sqrt(sides.prod() / max(600, _distinct(footprints))))
            _check_edge(edge, footprints)
        least = np.sqrt(sides.prod() / _MOST_VERTICES)
        if not (isinstance(edge, Real) and least <= edge <= diameter):
            raise InputError(f"mesh_edge is {edge!r}. Give {least:.3g} to {diameter:.3g} metres.")
        mesh, ranges = Mesh.around(footprints.nodes, edge, 1.5 * diameter), (edge, 2 * diameter)
        many = _distinct(footprints) > _MOST_PROJECTED
        if self.solver == "sparse" or (self.solver == "auto" and many):
            return Plan(partial(_meshed, mesh), ranges, [SparseSolver])
        solvers = _dense_solvers(self.solver, footprints, [*_SOLVERS, "sparse"])
        return Plan(partial(_projected, mesh), ranges, solvers)


def _distinct(footprints: Footprints) -> int:
    return len(np.unique(footprints.centres, axis=0))


def _check_edge(edge: float, footprints: Footprints) -> None:
    """Warn if outlying sites have stretched the mesh until the others share a few triangles."""
    middle = np.hypot(*np.ptp(np.quantile(footprints.centres, [0.25, 0.75], axis=0), axis=0))
    if 0 < middle < _FEWEST_EDGES * edge:
        warnings.warn(
            f"The mesh's triangles are {edge:,.0f} m wide, and the middle half of the sites spans "
            f"only {middle:,.0f} m, so maps will be too smooth there and intervals too narrow. "
            "Leave out the distant sites, set a smaller mesh_edge, or use the model 'latent'.",
            NumericalWarning,
            stacklevel=6,
        )


def _dense_solvers(name: str, footprints: Footprints, choices: list[str]) -> list[type[Solver]]:
    if name not in choices:
        raise InputError(f"There is no solver {name!r}. Choose from {', '.join(choices)}.")
    if (count := _distinct(footprints)) > _MOST_DENSE:
        raise InputError(
            f"{count} sites and pixels are too many for a dense covariance, which holds "
            f"{_MOST_DENSE}. Use the model 'spde' with its default solver."
        )
    return _SOLVERS[name]


def _exact(footprints: Footprints) -> tuple[Space, sparse.csr_array]:
    return ExactField(footprints), sparse.eye_array(len(footprints), format="csr")


def _projected(mesh: Mesh, footprints: Footprints) -> tuple[Space, sparse.csr_array]:
    return ProjectedField(mesh, footprints), sparse.eye_array(len(footprints), format="csr")


def _meshed(mesh: Mesh, footprints: Footprints) -> tuple[Space, sparse.csr_array]:
    return MeshField(mesh), mesh.project(footprints)
