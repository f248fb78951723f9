"""``mlfusion fit``: fit a model once, and keep it in a file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mlfusion.cli import options
from mlfusion.cli.commands.forecast import Ahead
from mlfusion.cli.newer_sensors import conventions
from mlfusion.cli.sensors import Sensors, reads_sensors
from mlfusion.cli.terminal import terminal

Horizon = Annotated[
    int | None,
    options.option("--horizon", "STEPS", "Keep a forecaster for up to this many steps ahead."),
]
Out = Annotated[Path, options.option("--out", "FILE", "The model's file, ending in .mlf.")]


@reads_sensors
def fit(
    sensors: Sensors,
    *,
    grid: options.Grids = None,
    crs: options.Crs = None,
    known: options.Known = None,
    observes: options.Observes = None,
    drop: options.Drop = None,
    model: options.Model = None,
    calibrator: options.Calibrator = None,
    config: options.Config = None,
    minimum: options.Minimum = None,
    maximum: options.Maximum = None,
    guarantee: options.Guarantee = False,
    seed: options.Seed = 0,
    horizon: Horizon = None,
    ahead: Ahead = None,
    out: Out,
) -> None:
    """Fit a model and save it, for mlfusion predict."""
    with terminal():
        from mlfusion.cli import inputs
        from mlfusion.cli.outputs import refuse_overwriting
        from mlfusion.cli.screening import screened
        from mlfusion.core.errors import InputError
        from mlfusion.core.provenance import file_names
        from mlfusion.io.atomic import check_destination
        from mlfusion.io.rasters.reader import open_grids
        from mlfusion.io.rasters.windows import Window
        from mlfusion.storage.files import SUFFIXES, Saved, check_storable, write_saved

        sources = [*sensors.paths, config, *(grid or ())]
        out = check_destination(out, SUFFIXES)
        for source in filter(None, sources):
            refuse_overwriting(out, str(source))
        if ahead and horizon is None:
            raise InputError("--ahead is for a forecaster. Give --horizon too, or leave it out.")
        if guarantee and horizon is not None:
            raise InputError("--guarantee is not for a forecaster. Leave out it or --horizon.")
        bounds = inputs.checked_bounds(minimum, maximum)
        readings = screened(sensors.load(), drop, crs, bounds)
        inputs.check_covariates("--known", known or (), readings, sensors.name)
        inputs.check_readings(readings, crs)
        grids = open_grids(grid, Window.around(readings, crs))

        # The models are slow to load, and a bad request need not wait for them.
        from mlfusion.cli.estimators import build_forecaster, build_model

        settings: dict[str, Any] = {
            "calibrator": calibrator,
            "config": config,
            "grids": grids,
            "crs": crs,
            "bounds": bounds,
            "known": known or (),
            "observes": observes or (),
            "random_state": seed,
        }
        if horizon is None:
            estimator = build_model(model, guarantee=guarantee, **settings)
        else:
            estimator = build_forecaster(model, horizon=horizon, ahead=ahead or (), **settings)
        check_storable(estimator)
        estimator.fit(readings.drop(columns="value"), readings["value"])
        notes = {"files": file_names(sources), "reading": conventions(sensors)}
        write_saved(Saved(estimator, notes), out)
    typer.echo(f"Wrote {out}", err=True)
