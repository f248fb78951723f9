"""Kullback-Leibler divergence of Vecchia's approximation, by ordering and neighbour count.

The simulated design is Kathuria's (2021): two layers of pixels and 200 points on a unit square.
"""

from __future__ import annotations

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.likelihood import Likelihood, last_entries
from mlfusion.geostat.vecchia.mixture import (
    RANGE,
    SMOOTHNESS,
    Measurements,
    Mixture,
    PairCovariances,
)
from mlfusion.geostat.vecchia.ordering import ORDERINGS, RULES, rank_observations
from mlfusion.report import save_figure

NEIGHBOURS = (5, 10, 20, 40, 60)
# Matern's scale and smoothness, and the pixels' noise variance.
SETTINGS = ((0.2, 0.5, 0.05), (0.6, 0.5, 0.2), (0.2, 1.5, 0.2), (0.4, 1.0, 0.05))


def design(side: float) -> Measurements:
    """Return the points, as platform 0, and the pixels, in a corner of the unit square."""
    n_points = round(200 * side**2)
    parts = [Footprints.points(side * np.random.default_rng(0).random((n_points, 2)))]
    for count, nodes in ((34, 3), (52, 2)):
        origins = np.indices([round(side * count)] * 2).reshape(2, -1).T[:, None]
        parts.append(
            Footprints.pixels((origins + np.array([(0, 0), (1, 0), (1, 1), (0, 1)])) / count, nodes)
        )
    footprints = Footprints.join(parts)
    number, nothing = np.arange(len(footprints)), np.zeros((len(footprints), 0))
    static = np.zeros((len(footprints.nodes), 0))
    return Measurements(
        footprints, static, 0 * number, 1 * (number >= n_points), number, nothing, nothing
    )


def divergences(observed: Measurements) -> pd.DataFrame:
    """Return a column for each setting, on an index of ordering and neighbours."""
    mixtures, exact, places = [], [], observed.places(1.0)
    for scale, smoothness, noise in SETTINGS:
        mixtures.append(mixture := Mixture.filled(0, 1, 0, 2))
        mixture.shape[0, [RANGE, SMOOTHNESS]] = np.log(
            [scale * np.sqrt(8 * smoothness), smoothness]
        )
        mixture.gain[:], mixture.noise[:] = 1, np.log([1e-6, noise, 1e-30])
        exact.append(np.linalg.slogdet(PairCovariances(observed, mixture).dense())[1] / 2)
    lines = {}
    for ordering, count in product(ORDERINGS, NEIGHBOURS):
        rank = rank_observations(places, observed.is_point, ordering)
        likelihood = Likelihood(observed, np.zeros(len(rank)), places, rank, count, n_jobs=-1)
        halves = [-np.log(last_entries(likelihood.factor(mixture))).sum() for mixture in mixtures]
        lines[ordering, count] = np.subtract(halves, exact)
    return pd.DataFrame(lines).T


def draw(table: pd.DataFrame) -> Figure:
    """Draw a panel for each setting."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplots(1, len(SETTINGS), sharey=True)
    for column, axes in enumerate(panels):
        for ordering in ORDERINGS:
            kind, rule = ordering.split()
            style = f"C{RULES.index(rule)}{'-' if kind == 'separate' else ':'}"
            axes.semilogy(table.loc[ordering, column], style, label=None if column else ordering)
        title = "scale {}, smoothness {}, noise {}".format(*SETTINGS[column])
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("Neighbours")
    panels[0].set_ylabel("Kullback-Leibler divergence")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder of results")
    parser.add_argument("--side", type=float, default=1.0, help="of the square; less is quicker")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    found = divergences(design(options.side))
    print(
        "Geometric means over the settings:",
        np.exp(np.log(found).mean(axis=1)).unstack().round(1),
        sep="\n",
    )
    save_figure(draw(found), options.out / "orderings.png")
