"""Time CAR blending, and score its intervals on blocks that were held out. All data are simulated.

python experiments/simulations/car_blending.py speed | coverage | picture

A scene imitates the Murrumbidgee study: blocks of 5 x 5 cells, a covariate, and a swath of fine
values or a few points. Its latent field is a CAR field, as the model assumes, or a smoother one.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from mlfusion import NumericalWarning
from mlfusion.geostat.car.lattice import Lattice
from mlfusion.geostat.mcmc import diagnose
from mlfusion.products import CARBlender

SIDE = 5
CELL = 5000.0  # metres
BLOCKS = (12, 26)  # 7,800 cells
# The kind of fine data, and the settings.
CASES = {
    "collapsed": ("swath", {}),
    "published": ("swath", {"model": "published"}),
    "aggregated": ("swath", {"aggregate": True}),
    "single": ("single", {}),
    "points": ("points", {}),
}


@dataclass
class Simulated:
    """The inputs, the true cells, and the coarse values that were held out (else NaN)."""

    fine: xr.DataArray | pd.DataFrame
    coarse: xr.DataArray
    covariate: xr.DataArray
    truth: np.ndarray
    held_out: np.ndarray


def raster(values: np.ndarray, size: float, name: str) -> xr.DataArray:
    """Label square cells that start at the origin."""
    y, x = ((np.arange(n) + 0.5) * size for n in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), name)


def car_field(shape: tuple[int, int], variance: float, random: np.random.Generator) -> np.ndarray:
    """Draw an intrinsic CAR field with eight neighbours, whose sum is 0."""
    lattice = Lattice(shape)
    spread = np.r_[0, np.sqrt(variance / lattice.eigenvalues[1:])]
    return lattice.to_cells(spread * random.normal(size=len(spread))).reshape(shape)


def simulate(
    seed: int,
    blocks: tuple[int, int],
    fine: str = "swath",
    held: float = 0.1,
    field: str = "smooth",
) -> Simulated:
    """Draw a scene. `fine` is "swath" (9 values a cell), "single" (1 a cell) or "points" (100)."""
    random, shape = np.random.default_rng(seed), (blocks[0] * SIDE, blocks[1] * SIDE)

    def smooth(*widths: float) -> np.ndarray:
        parts = [gaussian_filter(random.normal(size=shape), width) for width in widths]
        return sum((part - part.mean()) / part.std() for part in parts) / np.sqrt(len(parts))

    rain = smooth(2, 8)
    spatial = 0.25 * smooth(1, 3, 9) if field == "smooth" else car_field(shape, 0.3, random)
    log = 0.15 * rain + spatial + 0.08 * random.normal(size=shape)
    truth = 2 + 18 * np.exp(log)
    coarse = truth.reshape(blocks[0], SIDE, blocks[1], SIDE).mean(axis=(1, 3))
    coarse += random.normal(size=blocks)
    hidden = random.permutation(coarse.size).reshape(blocks) < held * coarse.size
    each = 3 if fine == "swath" else 1
    noise = np.kron(0.06 * np.exp(0.3 * random.normal(size=blocks)), np.ones((SIDE * each,) * 2))
    index = (
        0.5 + 0.5 * np.kron(log, np.ones((each, each))) + noise * random.normal(size=noise.shape)
    )
    values = raster(index, CELL / each, "value")
    if fine == "points":
        values = values.to_dataframe().reset_index().sample(100, random_state=seed)
    else:
        values = values.where(values.x + 0.3 * values.y < 0.6 * shape[1] * CELL)
    return Simulated(
        values,
        raster(np.where(hidden, np.nan, coarse), CELL * SIDE, "moisture").assign_attrs(units="%"),
        raster(rain, CELL, "rain"),
        truth,
        np.where(hidden, coarse, np.nan),
    )


def fit(scene: Simulated, **settings: object) -> CARBlender:
    """Fit quietly: the tables report on convergence themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        return CARBlender(**settings).fit(scene.fine, scene.coarse, scene.covariate)


def speed(cases: list[str]) -> None:
    """Fit with the default settings, and diagnose every parameter and every cell."""
    fit(simulate(0, (4, 4)), n_iterations=20, warmup=10)  # compiles the kernels
    for case in cases:
        scene, (wall, cpu) = simulate(0, BLOCKS, CASES[case][0]), (time.time(), time.process_time())
        blender = fit(scene, **CASES[case][1])
        blender.predict()
        wall, cpu = time.time() - wall, time.process_time() - cpu
        named = blender.chains_.summary().filter(regex="^(?!worst)", axis=0)
        draws = next(iter(blender._posteriors.values())).chains.draws
        rhat, ess = np.transpose([diagnose(cell) for cell in np.moveaxis(draws["blend"], 2, 0)])
        print(
            f"{case}: {wall:.0f} s, {cpu:.0f} s of CPU; parameters R-hat {named.rhat.max():.3f}, "
            f"ESS {named.ess.min():.0f}; cells R-hat {rhat.max():.3f}, ESS {ess.min():.0f}"
        )


def score(seed: int, case: str, field: str) -> dict[str, float]:
    """Score 95% intervals on one scene, from one short chain."""
    scene = simulate(seed, BLOCKS, CASES[case][0], held=0.2, field=field)
    blender = fit(scene, n_chains=1, n_iterations=450, warmup=150, **CASES[case][1])
    blocks, cells = blender.predict_coarse(0.95), blender.predict(0.95)
    hidden = ~np.isnan(scene.held_out)

    def covered(result: xr.Dataset, truth: np.ndarray) -> np.ndarray:
        return (result.lower.values <= truth) & (truth <= result.upper.values)

    return {
        "blocks covered": covered(blocks, scene.held_out)[hidden].mean(),
        "blocks RMSE": np.sqrt(np.nanmean((blocks.prediction.values - scene.held_out) ** 2)),
        "cells covered": covered(cells, scene.truth).mean(),
        "cells RMSE": np.sqrt(np.mean((cells.prediction.values - scene.truth) ** 2)),
    }


def coverage(cases: list[str], replicates: int, field: str) -> None:
    """Print each score's mean over the replicates, and its standard error."""
    for case in cases:
        scores = pd.DataFrame([score(seed, case, field) for seed in range(1, replicates + 1)])
        print(f"{case}, {field} field, {replicates} scenes\n{scores.agg(['mean', 'sem']).round(3)}")


def picture(path: str) -> None:
    """Draw one scene's inputs and its blend."""
    scene = simulate(0, BLOCKS)
    result = fit(scene, n_chains=1, n_iterations=450, warmup=150).predict()
    alike = {"vmin": 10, "vmax": 36, "cmap": "YlGnBu"}
    panels = {
        "Coarse product (%)": (scene.coarse, alike),
        "Fine product (index)": (scene.fine, {"cmap": "YlGnBu"}),
        "Covariate": (scene.covariate, {"cmap": "Greys"}),
        "Truth (%)": (scene.truth, alike),
        "Blend (%)": (result.prediction, alike),
        "Its standard deviation (%)": (result.sd, {"cmap": "magma_r"}),
    }
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (title, (values, style)) in zip(
        figure.subplots(2, 3).flat, panels.items(), strict=True
    ):
        figure.colorbar(
            axes.imshow(values, origin="lower", interpolation="nearest", **style), shrink=0.8
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.suptitle("Simulated data")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "coverage", "picture"])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--field", choices=["car", "smooth"], default="car")
    parser.add_argument("--out", default="docs/images/car-blending.png")
    arguments = parser.parse_args()
    if arguments.part == "speed":
        speed(arguments.cases)
    elif arguments.part == "coverage":
        coverage(arguments.cases, arguments.replicates, arguments.field)
    else:
        picture(arguments.out)
