"""``mlfusion fuse``: from sensors and grids to predictions with intervals."""

from contextlib import ExitStack
from typing import Any

import typer

from mlfusion.cli import options
from mlfusion.cli.sensors import Sensors, reads_sensors
from mlfusion.cli.terminal import terminal
from mlfusion.core.runtime.cluster import cluster


@reads_sensors
def fuse(
    sensors: Sensors,
    *,
    grid: options.Grids = None,
    crs: options.Crs = None,
    known: options.Known = None,
    observes: options.Observes = None,
    model: options.Model = None,
    calibrator: options.Calibrator = None,
    config: options.Config = None,
    level: options.Level = 0.9,
    minimum: options.Minimum = None,
    maximum: options.Maximum = None,
    drop: options.Drop = None,
    guarantee: options.Guarantee = False,
    seed: options.Seed = 0,
    at: options.At = None,
    like: options.Like = None,
    resolution: options.Resolution = None,
    extent: options.Extent = None,
    mask: options.MapMask = None,
    zones: options.Zones = None,
    time: options.Time = None,
    exceeds: options.Exceeds = None,
    out: options.Out,
    figure: options.Figure = None,
    no_figure: options.NoFigure = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fuse sensors with grids, and predict on a map, at given places or for zones."""
    with terminal(), ExitStack() as stack:
        from mlfusion.cli import inputs
        from mlfusion.cli.outputs import Outputs
        from mlfusion.cli.targets import choose_any_target
        from mlfusion.io.rasters.reader import open_grids
        from mlfusion.io.rasters.windows import Window

        sources = [*sensors.paths, at, like, mask, zones, config, *(grid or ())]
        is_map = at is None and zones is None
        outputs = Outputs(out, figure, no_figure, is_map=is_map, sources=sources, resume=resume)
        inputs.check_cluster(workers, scheduler, is_map)
        inputs.check_level(level)
        bounds = inputs.checked_bounds(minimum, maximum)

        readings = sensors.load()
        time = inputs.zoned(time, readings)
        inputs.check_covariates("--known", known or (), readings, sensors.name)
        asked: dict[str, Any] = {"at": at, "like": like, "resolution": resolution, "extent": extent}
        asked |= {"mask": mask, "time": time, "exceeds": exceeds}
        target = choose_any_target(readings, crs, zones=zones, out=outputs.out, **asked)
        inputs.check_readings(readings, crs)
        grids = open_grids(grid, Window.around(readings, crs))
        stack.enter_context(cluster(workers, scheduler))

        # The models are slow to load, and a bad request need not wait for them.
        from mlfusion.cli.estimators import build_model
        from mlfusion.cli.screening import screened

        readings = screened(readings, drop, crs, bounds)
        fitted = build_model(
            model,
            calibrator=calibrator,
            config=config,
            grids=grids,
            crs=crs,
            bounds=bounds,
            known=target.known(known or (), grids),
            observes=observes or (),
            guarantee=guarantee,
            random_state=seed,
        ).fit(readings.drop(columns="value"), readings["value"])
        result = target.predict(fitted, level)
        outputs.write(result, readings, crs, sensors.name)
    typer.echo(f"Wrote {' and '.join(map(str, outputs.paths))}", err=True)
