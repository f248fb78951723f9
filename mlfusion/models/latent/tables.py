"""A fitted layout's parameters and leave-sensor-out checks, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.latent.laplace import Laplace
from mlfusion.geostat.latent.posterior import leave_out, mixture_quantile
from mlfusion.geostat.latent.system import Solver
from mlfusion.models.latent.layout import Layout
from mlfusion.models.observations.effects import FixedEffects

_DRAWS = 4000


def parameter_table(
    layout: Layout, laplace: Laplace, effects: FixedEffects, solvers: Sequence[Solver], level: float
) -> pd.DataFrame:
    """Tabulate each parameter's estimate and central credible interval."""
    tails = [0.5 - level / 2, 0.5 + level / 2]
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(laplace.mode)))
    points = np.vstack([laplace.mode, np.quantile(laplace.at(normal), tails, axis=0)])
    table = {m.name: m.unit * m.value(points[:, k]) for k, m in enumerate(layout.hyper.members)}

    # Each coefficient is `shift + factor * state[entry]`, with a shift for each solver.
    system, lines = layout.system, {}
    first = {name: system.block(b).start for name, b in layout.effects.items()}
    for name, scale in layout.references.items():
        lines[f"{name}: mean"] = first[f"{name}: mean"], scale.spread, scale.centre
    for k, label in enumerate(effects.labels if "slopes" in first else ()):
        factor = layout.references["value"].spread / effects.scales[k]
        lines[f"{label}: slope"] = first["slopes"] + k, factor, 0.0
    for k, (name, variable) in enumerate(zip(layout.names, layout.variables, strict=True)):
        if f"{name}: offset" in first:
            own, reference = layout.scales[k], layout.references[variable]
            b = layout.effects[f"{variable}: mean"]
            gain = np.array([solver.parameters.loading[k + 1, b] for solver in solvers])
            shift = own.centre - gain * own.spread * reference.centre / (reference.spread or 1)
            lines[f"{name}: offset"] = first[f"{name}: offset"], own.spread, shift

    entries = [entry for entry, _, _ in lines.values()]
    picks = sparse.eye_array(len(system.effect), format="csr")[entries]
    last = np.full(len(entries), system.steps[-1])
    means, variances = np.transpose([solver.moments(picks, last) for solver in solvers], (1, 2, 0))
    for k, (name, (_, factor, shift)) in enumerate(lines.items()):
        mean, variance = (shift + factor * means[k])[:, None], factor**2 * variances[k][:, None]
        table[name] = np.r_[mean[0], *(mixture_quantile(mean, variance, p) for p in tails)]
    result = pd.DataFrame(table, index=["estimate", "lower", "upper"]).T
    ranks = {name: k for k, name in enumerate([*layout.references, *layout.names][::-1])}
    order = sorted(table, key=lambda name: (-ranks.get(name.rpartition(": ")[0], -1), name))
    return result.loc[order].rename_axis("parameter")


def left_out_table(layout: Layout, solver: Solver, value: Floats, sensor: Integers) -> pd.DataFrame:
    """Predict the first source's readings, each from everything but its own sensor's."""
    system, scale = layout.system, layout.references["value"]
    group = np.append(sensor, np.full(len(system.value) - len(sensor), -1))[layout.order]
    mean, variance = np.empty((2, len(group)))
    for steps in np.array_split(system.steps, -(-len(system.steps) // solver.most_steps(system))):
        part, rows = system.during(steps)
        found = leave_out(type(solver)(part, solver.parameters), group[rows])
        mean[layout.order[rows]], variance[layout.order[rows]] = found
    mean, sd = mean[: len(sensor)], np.sqrt(variance[: len(sensor)])
    z = (scale.standardise(value) - mean) / sd
    density = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * sd * (scale.spread or 1))
    return pd.DataFrame(
        {"prediction": scale.restore(mean), "sd": scale.spread * sd, "pit": ndtr(z), "cpo": density}
    )
