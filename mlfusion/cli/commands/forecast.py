"""``mlfusion forecast``: the next steps, at the sensors, at given places or on a map."""

import warnings
from contextlib import ExitStack
from typing import Annotated

import typer

from mlfusion.cli import options
from mlfusion.cli.sensors import Sensors, reads_sensors
from mlfusion.cli.terminal import terminal
from mlfusion.core.runtime.cluster import cluster

Horizon = Annotated[
    int, typer.Option(metavar="STEPS", help="Forecast up to this many steps ahead.")
]
Ahead = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help="Column or grid that is known beyond the origin. Repeatable."
    ),
]
Origin = Annotated[
    str | None,
    typer.Option(
        "--time", metavar="T", help="The origin. By default, the last step with a reading."
    ),
]
Calibrator = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="At the sensors: stlscp (default), global, local, rolling, sensor or adaptive.",
    ),
]


@reads_sensors
def forecast(
    sensors: Sensors,
    *,
    horizon: Horizon = 1,
    ahead: Ahead = None,
    grid: options.Grids = None,
    crs: options.Crs = None,
    known: options.Known = None,
    observes: options.Observes = None,
    model: options.Model = None,
    calibrator: Calibrator = None,
    config: options.Config = None,
    level: options.Level = 0.9,
    minimum: options.Minimum = None,
    maximum: options.Maximum = None,
    drop: options.Drop = None,
    seed: options.Seed = 0,
    at: options.At = None,
    like: options.Like = None,
    resolution: options.Resolution = None,
    extent: options.Extent = None,
    mask: options.MapMask = None,
    time: Origin = None,
    out: options.Out,
    figure: options.Figure = None,
    no_figure: options.NoFigure = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Forecast the next steps: at the sensors, or with a target, where nobody measures."""
    with terminal(), ExitStack() as stack:
        from mlfusion.cli import inputs
        from mlfusion.cli.outputs import Outputs
        from mlfusion.cli.targets import choose_target
        from mlfusion.core.errors import DataWarning, InputError
        from mlfusion.io.rasters.reader import open_grids
        from mlfusion.io.rasters.windows import Window

        is_map = like is not None or resolution is not None
        sources = [*sensors.paths, at, like, mask, config, *(grid or ())]
        outputs = Outputs(out, figure, no_figure, is_map=is_map, sources=sources, resume=resume)
        inputs.check_cluster(workers, scheduler, is_map)
        inputs.check_level(level)
        bounds = inputs.checked_bounds(minimum, maximum)
        readings = sensors.load()
        time = inputs.zoned(time, readings)
        inputs.check_covariates("--known", known or (), readings, sensors.name)

        target = None
        if is_map or at is not None or extent is not None or mask is not None:
            target = choose_target(
                readings,
                crs,
                at=at,
                like=like,
                resolution=resolution,
                extent=extent,
                mask=mask,
                time=None,
                steps=horizon,
                out=outputs.out,
            )
            if calibrator is not None:
                raise InputError(
                    "--calibrator is for forecasts at the sensors; elsewhere, held-out sensors "
                    "calibrate the intervals. Leave it out, or leave out the target."
                )
        elif model is not None or observes:
            raise InputError(
                f"{'--observes' if model is None else '--model'} is for the map of the origin, and "
                "a forecast at the sensors makes none. Leave it out, or give a target: --at, "
                "--like or --resolution."
            )
        elif config is not None:
            warnings.warn(
                "--config tunes the map of the origin, so it has no effect on a forecast at the "
                "sensors. Leave it out, or give a target: --at, --like or --resolution.",
                DataWarning,
                stacklevel=1,
            )
        grids = open_grids(grid, Window.around(readings, crs))
        stack.enter_context(cluster(workers, scheduler))

        # The models are slow to load, and a bad request need not wait for them.
        from mlfusion.cli.estimators import build_forecaster
        from mlfusion.cli.screening import screened

        readings = screened(readings, drop, crs, bounds)
        forecaster = build_forecaster(
            model,
            calibrator=calibrator,
            config=config,
            observes=observes or (),
            horizon=horizon,
            ahead=ahead or (),
            grids=grids,
            crs=crs,
            bounds=bounds,
            known=target.known(known or (), grids) if target else (),
            random_state=seed,
        ).fit(readings.drop(columns="value"), readings["value"])
        if target is None:
            result = forecaster.forecast(origin=time, confidence_level=level)
        else:
            result = target.forecast(forecaster, time, level)
        outputs.write(result, readings, crs, f"Forecast, {sensors.name}")
    typer.echo(f"Wrote {' and '.join(map(str, outputs.paths))}", err=True)
