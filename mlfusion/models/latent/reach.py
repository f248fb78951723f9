"""How far places are from the nearest observation of the response at their step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.models.latent.sources import Source


class Nearest:
    """The centres of the sources' observations, by step."""

    def __init__(self, sources: Sequence[Source]) -> None:
        sources = [source for source in sources if source.variable == "value"]
        step = np.concatenate([source.step for source in sources])
        order = np.argsort(step, kind="stable")
        self.xy = np.vstack([s.footprints.centres[s.footprint] for s in sources])[order]
        self.step = step[order]

    def distance(self, rows: Rows) -> Floats:
        """Return each row's distance in metres; infinite at a step without observations."""
        result = np.full(len(rows), np.inf)
        for step, own in pd.Series(rows.step).groupby(rows.step).indices.items():
            xy = self.xy[slice(*np.searchsorted(self.step, [step, step + 1]))]
            if len(xy):
                result[own] = KDTree(xy).query(rows.xy[own])[0]
        return result


def spacing(rows: Rows) -> Floats:
    """Return each site's distance to the nearest other one; infinite if it is alone."""
    xy = rows.xy[rows.places[0]]
    return KDTree(xy).query(xy, k=2)[0][:, 1]
