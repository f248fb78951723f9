"""Turn points and pixels, with their covariates, into the solver's measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.measurements import TRUTH, Measurements
from mlfusion.models.covariates import Covariates
from mlfusion.models.latent.effects import FixedEffects
from mlfusion.models.latent.sources import Source, node_rows
from mlfusion.models.vecchia.platforms import Platform

_PLACE = ("x", "y")


class View:
    """The platforms, and the columns of the mean, of the components' weights and of the biases.

    Parameters
    ----------
    platforms : list of Platform
    effects : FixedEffects
    drivers : list of str
        The numeric covariates in the weights; also ``x`` or ``y``.
    rows : Rows
        The readings, which standardise the place.

    Attributes
    ----------
    limits : ndarray of shape (2, n_drivers)
        The drivers are followed only as far as they were observed.
    """

    def __init__(
        self, platforms: list[Platform], effects: FixedEffects, drivers: list[str], rows: Rows
    ) -> None:
        numbers = list(effects.numbers)
        biases = [name for platform in platforms for name in platform.bias_covariates]
        for setting, names, choices in (
            ("drivers", drivers, [*numbers, *_PLACE]),
            ("bias", biases, numbers),
        ):
            if strangers := [name for name in names if name not in choices]:
                raise InputError(
                    f"{setting} names {strangers[0]!r}, which is no covariate of numbers that is "
                    f"known at the targets and varies between readings. Choose from {choices}."
                )
        self.platforms, self.effects, self.drivers = platforms, effects, drivers
        self.centre, self.spread = rows.xy.mean(axis=0), rows.xy.std(axis=0).clip(min=1)
        self.limits = np.outer([-np.inf, np.inf], np.ones(len(drivers)))

    @property
    def truth(self) -> Platform:
        """The platform whose scale the field has."""
        return next(platform for platform in self.platforms if not platform.is_biased)

    @property
    def bias_terms(self) -> list[tuple[int, str | None]]:
        """The platform and the covariate, or None for the offset, of each bias column."""
        return [
            (number, name)
            for number, platform in enumerate(self.platforms)
            for name in ([None, *platform.bias_covariates] if platform.is_biased else [])
        ]

    def find(self, name: str) -> tuple[int, Platform]:
        """Return the number and the platform of a name, which may be ``"truth"``."""
        names = [platform.name for platform in self.platforms]
        if name in names:
            return names.index(name), self.platforms[names.index(name)]
        if name != "truth":
            raise InputError(f"There is no platform {name!r}. Choose from {['truth', *names]}.")
        return TRUTH, self.truth

    def observed(
        self, sources: Sequence[Source], rows: Rows, covariates: Covariates
    ) -> tuple[Measurements, Floats]:
        """Return the sources' measurements, and their standardised values."""
        parts, values = [], []
        for number, (source, platform) in enumerate(zip(sources, self.platforms, strict=True)):
            if source.name in covariates.grids:
                nodes = source.footprints.nodes.reshape(len(source.footprints), -1, 2)
                parts.append(
                    self.pixels(nodes[source.footprint], source.step, number, rows, covariates)
                )
            else:
                own = self.effects.filled(rows[~np.isnan(rows.column(source.name))])
                parts.append(self.points(own, number, own.group))
            values.append(platform.standardise(source.value))
        return Measurements.join(parts), np.concatenate(values)

    def points(self, rows: Rows, platform: int, group: Integers) -> Measurements:
        """Measure the field at rows."""
        return self._measure(Footprints.points(rows.xy), rows, rows.step, platform, group)

    def pixels(
        self, nodes: Floats, step: Integers, platform: int, like: Rows, covariates: Covariates
    ) -> Measurements:
        """Measure its means over nodes of shape (n, n_nodes, 2), in the frame of rows `like`."""
        places = node_rows(like, nodes.reshape(-1, 2), np.repeat(step, nodes.shape[1]))
        grids = {name: g for name, g in covariates.grids.items() if name in self.effects.names}
        places = replace(covariates, grids=grids).attach(places)
        group = -1 - np.arange(len(step))
        return self._measure(Footprints.of_nodes(nodes), places, step, platform, group)

    def _measure(
        self, footprints: Footprints, nodes: Rows, step: Integers, platform: int, group: Integers
    ) -> Measurements:
        at_nodes, labels = self.effects(nodes), self.effects.labels
        every = np.hstack([at_nodes, (nodes.xy - self.centre) / self.spread])
        static = every[:, [[*labels, *_PLACE].index(name) for name in self.drivers]]
        design = np.column_stack([np.ones(len(step)), footprints.weights @ at_nodes])
        bias = design[:, [0 if n is None else 1 + labels.index(n) for _, n in self.bias_terms]]
        bias = bias * [number == platform for number, _ in self.bias_terms]
        number = np.full(len(step), platform)
        return Measurements(
            footprints, static.clip(*self.limits), step, number, group, design, bias
        )

    def check_biases(self, observed: Measurements) -> None:
        """Refuse a term of a bias that the field's mean and the other terms could stand in for."""
        columns = observed.columns(np.ones(len(self.platforms)))
        gram, known = columns.T @ columns, observed.design.shape[1]
        rank = np.linalg.matrix_rank(gram[:known, :known], rtol=1e-9, hermitian=True)
        for size, (number, name) in enumerate(self.bias_terms, known + 1):
            rank += 1
            if np.linalg.matrix_rank(gram[:size, :size], rtol=1e-9, hermitian=True) < rank:
                term = "offset" if name is None else f"bias with {name!r}"
                raise InputError(
                    f"The {term} of {self.platforms[number].name!r} cannot be told from the "
                    "field's mean or from its other bias terms: a covariate is constant over "
                    "its observations, has no grid, repeats another, or sets the platform apart. "
                    "Leave that covariate out, or name the platform in unbiased."
                )
