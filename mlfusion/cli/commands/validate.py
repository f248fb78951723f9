"""``mlfusion validate``: compare models at sensors that they never saw."""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from mlfusion.cli import options
from mlfusion.cli.options import option
from mlfusion.cli.sensors import Sensors, reads_sensors
from mlfusion.cli.terminal import terminal
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.cluster import check_request, cluster


class Split(StrEnum):
    """The ways of holding sensors out."""

    SENSORS = "sensors"
    LEAVE_ONE_OUT = "leave-one-out"
    BLOCKS = "blocks"


Models = Annotated[
    list[str] | None,
    option("--model", "NAME", "A model to test. Repeatable. By default, every quick one."),
]
How = Annotated[Split, option("--split", None, "How sensors are held out.")]
Folds = Annotated[
    int | None, option("--folds", "N", "Number of folds or blocks; 5 by default.", min=2)
]
Buffer = Annotated[
    float | None,
    option("--buffer", "METRES", "Also withhold the sensors this near to a tested one."),
]
Wet = Annotated[
    float | None, option("--wet-threshold", "AMOUNT", "Least reading that counts as wet.")
]
NoGridTest = Annotated[bool, option("--no-grid-test", None, "Do not refit without each grid.")]
Folder = Annotated[
    Path, option("--out", "DIR", "Folder for scores.json, predictions.csv and report.html.")
]


@reads_sensors
def validate(
    sensors: Sensors,
    *,
    grid: options.Grids = None,
    crs: options.Crs = None,
    known: options.Known = None,
    observes: options.Observes = None,
    model: Models = None,
    calibrator: options.Calibrator = None,
    config: options.Config = None,
    level: options.Level = 0.9,
    minimum: options.Minimum = None,
    maximum: options.Maximum = None,
    drop: options.Drop = None,
    guarantee: options.Guarantee = False,
    seed: options.Seed = 0,
    split: How = Split.SENSORS,
    folds: Folds = None,
    buffer: Buffer = None,
    wet_threshold: Wet = None,
    no_grid_test: NoGridTest = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: Folder,
) -> None:
    """Compare models at held-out sensors, and write scores and a report."""
    with terminal(), ExitStack() as stack:
        from mlfusion.cli import inputs
        from mlfusion.cli.outputs import refuse_overwriting
        from mlfusion.cli.screening import screened
        from mlfusion.io.rasters.reader import open_grids
        from mlfusion.io.rasters.windows import Window
        from mlfusion.report.evidence import report_paths, write_report
        from mlfusion.report.verdict import verdict

        paths = report_paths(out)
        for source in filter(None, [*sensors.paths, config, *(grid or ())]):
            for path in paths:
                refuse_overwriting(path, str(source))
        inputs.check_level(level)
        bounds = inputs.checked_bounds(minimum, maximum)
        _check_split(split, folds, buffer)
        check_request(workers, scheduler)

        readings = screened(sensors.load(), drop, crs, bounds)
        inputs.check_covariates("--known", known or (), readings, sensors.name)
        inputs.check_readings(readings, crs)
        grids = open_grids(grid, Window.around(readings, crs))

        # The models are slow to load, and a bad request need not wait for them.
        from mlfusion.cli.estimators import build_model
        from mlfusion.models.registry import MODELS
        from mlfusion.validation.comparison.models import compare

        cv, how = _splitter(split, folds, buffer, crs, seed)
        names = model or [name for name, kind in MODELS.items() if getattr(kind, "quick", True)]
        if observes and not model:
            names.append("latent")
        # The other models take an observing grid as a covariate; if all do, they refuse the option.
        observers = [name for name in names if hasattr(MODELS.get(name), "observes")]
        if not set(observes or ()) <= set(grids):
            observers = [n for n in observers if getattr(MODELS[n], "_observes_columns", True)]
        observers = observers or names
        models = {
            name: build_model(
                name,
                calibrator=calibrator,
                config=config,
                grids=grids,
                crs=crs,
                bounds=bounds,
                known=known or [],
                observes=observes if observes and name in observers else (),
                guarantee=guarantee,
                random_state=seed,
            )
            for name in names
        }
        stack.enter_context(cluster(workers, scheduler))
        comparison = compare(
            models,
            readings.drop(columns="value"),
            readings["value"],
            cv,
            level,
            crs=crs,
            test_grids=not no_grid_test,
            wet_threshold=wet_threshold,
            random_state=seed,
        )

        notes = [how]
        if drop:
            notes.append(f"Flagged readings ({', '.join(drop)}) were neither used nor scored.")
        if known:
            notes.append(f"Taken as known at every place: {', '.join(known)}.")
        if grids and comparison.grid_effects.empty:
            notes.append("Whether the grids help was not tested.")
        if calibrator:
            notes.append(f"The intervals come from the calibrator {calibrator}.")
        if config:
            notes.append(
                f"Settings come from {config.name}. If they were tuned on these sensors, these "
                "scores flatter them: quote the held-out score of the sweep instead."
            )
        write_report(comparison, out, title=f"Validation of {sensors.name}", notes=notes)
    for finding in verdict(comparison):
        typer.echo(f"{finding.answer} {finding.evidence}".replace("\N{MINUS SIGN}", "-"))
    if config:
        typer.echo(notes[-1])
    typer.echo(f"Wrote {', '.join(map(str, paths))}", err=True)


def _check_split(split: Split, folds: int | None, buffer: float | None) -> None:
    if buffer is not None and split is Split.SENSORS:
        raise InputError("--buffer needs --split leave-one-out or blocks. Add one of them.")
    if buffer is not None and not 0 <= buffer < float("inf"):
        raise InputError(f"--buffer is {buffer:g}. Give a distance in metres, from 0 up.")
    if folds is not None and split is Split.LEAVE_ONE_OUT:
        raise InputError("--split leave-one-out has a fold for each sensor. Leave out --folds.")


def _splitter(
    split: Split, folds: int | None, buffer: float | None, crs: str | None, seed: int
) -> tuple[Any, str]:
    """Return the `cv` of `compare`, and a sentence about it for the report."""
    from mlfusion.core.data.splitters import LeaveOneSensorOut, SpatialBlocks

    if split is Split.SENSORS:
        return folds, f"Sensors were dealt into folds at random, with seed {seed}."
    near = f" Others within {buffer:,g} m were withheld too." if buffer else ""
    if split is Split.BLOCKS:
        blocks = SpatialBlocks(folds or 5, crs=crs, buffer=buffer or 0)
        return blocks, f"Neighbouring sensors were held out together, in blocks.{near}"
    return LeaveOneSensorOut(buffer or 0, crs=crs), f"Each sensor was held out in turn.{near}"
