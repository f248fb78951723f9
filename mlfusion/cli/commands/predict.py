"""``mlfusion predict``: the daily job, from a saved model and newer data."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlfusion.cli import options
from mlfusion.cli.newer_sensors import may_read_sensors, with_conventions
from mlfusion.cli.sensors import Sensors
from mlfusion.cli.terminal import terminal
from mlfusion.core.runtime.cluster import cluster

if TYPE_CHECKING:
    import pandas as pd

File = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from mlfusion fit.")]


@may_read_sensors
def predict(
    file: File,
    sensors: Sensors,
    *,
    grid: options.Grids = None,
    drop: options.Drop = None,
    level: options.Level = 0.9,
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
    """Predict with a saved model, from any newer SENSORS and grids, without refitting.

    For a forecaster, --time is the origin, and without a target it forecasts at the sensors.
    """
    with terminal(), ExitStack() as stack:
        from mlfusion.storage.files import read_saved

        model, notes = read_saved(file)  # A bad file is refused before the slow imports.

        from mlfusion.cli import inputs
        from mlfusion.cli.outputs import Outputs
        from mlfusion.cli.screening import screened
        from mlfusion.cli.targets import choose_any_target
        from mlfusion.core.errors import InputError

        inner = getattr(model, "estimator_", model)
        if not hasattr(inner, "with_data"):
            raise InputError(f"{file} holds a calibrator alone, with no model. Use it in Python.")
        forecasts = hasattr(model, "origin_")
        tables = sensors.paths if sensors.files else []
        sources = [file, *tables, at, like, mask, zones, *(grid or ())]
        is_map = like is not None or resolution is not None
        outputs = Outputs(out, figure, no_figure, is_map=is_map, sources=sources, resume=resume)
        inputs.check_cluster(workers, scheduler, is_map)
        outputs.sources += notes.get("files", [])
        inputs.check_level(level)

        newer, sensors = None, with_conventions(sensors, notes.get("reading", {}))
        if tables:
            newer = sensors.load(inner.crs)
            newer = screened(newer, drop, inner.crs, inner.bounds or (None, None))
        elif drop:
            raise InputError("--drop screens newer readings. Give SENSORS, or leave it out.")
        if newer is not None or grid:
            model = model.with_data(newer, grid)

        readings = model.X_.assign(value=model.rows_.value) if forecasts else _readings(model)
        readings.attrs["conventions"] = sensors.conventions
        time = inputs.zoned(time, readings)
        asked: dict[str, Any] = {"at": at, "like": like, "resolution": resolution, "extent": extent}
        asked |= {"mask": mask, "zones": zones, "exceeds": exceeds}
        stack.enter_context(cluster(workers, scheduler))
        if forecasts:
            result = _forecast(model, readings, asked, time, level, outputs.out)
        else:
            target = choose_any_target(readings, inner.crs, time=time, out=outputs.out, **asked)
            result = target.predict(model, level)
        outputs.write(result, readings, inner.crs, file.name)
    typer.echo(f"Wrote {' and '.join(map(str, outputs.paths))}", err=True)


def _readings(model: Any) -> "pd.DataFrame":
    """Write the readings that a model holds as the table that they came from."""
    model = getattr(model, "estimator_", model)
    rows, frame = model.readings_, model.frame_
    (x, y), time = rows.native.T, {"time": rows.time} if frame.timed else {}
    return rows.covariates[list(frame.levels)].assign(x=x, y=y, **time, value=rows.value)


def _forecast(
    model: Any,
    readings: "pd.DataFrame",
    asked: dict[str, Any],
    origin: str | None,
    level: float,
    out: Path,
) -> Any:
    from mlfusion.cli.targets import choose_any_target
    from mlfusion.core.errors import InputError

    given = [name for name, value in asked.items() if value is not None]
    if unfit := [name for name in given if name in ("zones", "exceeds")]:
        raise InputError(f"--{unfit[0]} is not for a forecaster. Leave it out.")
    if not given:
        return model.forecast(origin=origin, confidence_level=level)
    target = choose_any_target(
        readings, model.crs, time=None, steps=model.horizon, out=out, **asked
    )
    return target.forecast(model, origin, level)
