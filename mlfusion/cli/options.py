"""Options that commands share, singly or in groups, so that each is spelt and explained once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., None]


def option(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    """Describe one option."""
    return typer.Option(flag, metavar=metavar, help=text, **more)


Crs = Annotated[
    str | None, option("--crs", "CRS", "CRS of x and y in the tables, such as EPSG:4326.")
]
Level = Annotated[
    float, option("--level", "SHARE", "Share of new readings the interval should cover.")
]
Seed = Annotated[int, option("--seed", "N", "Seed of every random draw.", min=0, max=2**32 - 1)]
Time = Annotated[
    str | None, option("--time", "T|T1/T2", "A time step or a period. By default, the last step.")
]
Figure = Annotated[
    Path | None,
    option("--figure", "FILE", "Picture of the map. By default, a PNG beside a raster."),
]
NoFigure = Annotated[bool, option("--no-figure", None, "Draw no picture.")]
Workers = Annotated[
    int | None,
    option("--workers", "N", "Share the work among N local Dask processes.", min=1),
]
Scheduler = Annotated[
    str | None,
    option("--scheduler", "ADDRESS", "Share the work on a running Dask cluster: tcp://HOST:PORT."),
]


@dataclass(frozen=True)
class Inputs:
    """The grids, the readings' CRS and bounds, and the readings to leave out."""

    grid: Annotated[
        list[str] | None,
        option(
            "--grid",
            "FILE",
            "NetCDF, GeoTIFF or Zarr of covariates, or a pattern in quotes for a series of files; "
            "FILE:VARIABLE takes one variable. Repeatable.",
        ),
    ] = None
    crs: Crs = None
    minimum: Annotated[float | None, option("--min", "NUMBER", "Least possible value.")] = None
    maximum: Annotated[float | None, option("--max", "NUMBER", "Greatest possible value.")] = None
    drop: Annotated[
        list[str] | None,
        option(
            "--drop",
            "FLAG",
            "Leave out readings flagged as range, spike, stuck or neighbours, or all. Repeatable.",
        ),
    ] = None


@dataclass(frozen=True)
class Model:
    """Which model to fit, and with what settings."""

    known: Annotated[
        list[str] | None,
        option("--known", "COLUMN", "Covariate that is known at the targets. Repeatable."),
    ] = None
    observes: Annotated[
        list[str] | None,
        option(
            "--observes",
            "NAME",
            "Grid that measures the field itself, or for the Bayesian models a column. Repeatable.",
        ),
    ] = None
    model: Annotated[
        str | None,
        option(
            "--model",
            "NAME",
            "fusion (default), xgboost, idw, kriging, latent, spde, vecchia or downscaler.",
        ),
    ] = None
    calibrator: Annotated[
        str | None,
        option(
            "--calibrator",
            "NAME",
            "global, local, rolling, sensor, stlscp, adaptive, mapie-split, mapie-cross or "
            "mapie-quantile, in place of the default intervals.",
        ),
    ] = None
    config: Annotated[
        Path | None, option("--config", "FILE", "TOML settings from mlfusion sweep.")
    ] = None
    guarantee: Annotated[
        bool,
        option("--guarantee", None, "Set sensors aside for a finite-sample coverage guarantee."),
    ] = False
    seed: Seed = 0


@dataclass(frozen=True)
class Target:
    """Where, when and what to predict."""

    at: Annotated[Path | None, option("--at", "PLACES", "Predict at the rows of this table.")] = (
        None
    )
    like: Annotated[
        str | None, option("--like", "RASTER", "Predict on the cells of this raster.")
    ] = None
    resolution: Annotated[
        float | None, option("--resolution", "METRES", "Predict on cells of this size.")
    ] = None
    extent: Annotated[
        str | None,
        option(
            "--extent",
            "W,S,E,N",
            "Edges of that map, in --crs. By default, the sensors' box plus 10%.",
        ),
    ] = None
    mask: Annotated[
        Path | None,
        option("--mask", "GEOJSON", "Map only the cells inside this outline, such as a catchment."),
    ] = None
    zones: Annotated[
        str | None,
        option(
            "--zones",
            "FILE",
            "Predict the mean of each GeoJSON polygon, by default for the whole record. "
            "FILE:PROPERTY names them.",
        ),
    ] = None
    time: Time = None
    exceeds: Annotated[
        float | None,
        option("--exceeds", "THRESHOLD", "Add the probability of a reading above this value."),
    ] = None

    @property
    def given(self) -> list[str]:
        """The names of the options that were given, apart from the time."""
        return [name for name, said in vars(self).items() if said is not None and name != "time"]

    @property
    def is_map(self) -> bool:
        """Whether cells are asked for."""
        return self.like is not None or self.resolution is not None

    @property
    def paths(self) -> list[str | Path | None]:
        """The files that are read, and that no output may replace."""
        return [self.at, self.like, self.mask, self.zones]


@dataclass(frozen=True)
class Output:
    """Where the results go, and who computes a map's tiles."""

    out: Annotated[
        Path, option("--out", "FILE", "A table (.csv, .parquet) or a raster (.nc, .tif, .zarr).")
    ]
    figure: Figure = None
    no_figure: NoFigure = False
    resume: Annotated[
        bool, option("--resume", None, "Continue an interrupted .zarr map, if there is one.")
    ] = False
    workers: Workers = None
    scheduler: Scheduler = None


def with_groups(*optional: str, **changed: Any) -> Callable[[Command], Command]:
    """Spread each parameter of a command that is a dataclass into the options of its fields.

    The command receives each group whole. A field of type `Any` copies the option of its name
    from another group. ``command.__wrapped__`` is the plain function.

    Parameters
    ----------
    *optional : str
        Fields without a default that this command lets be left out, which makes them None.
    **changed
        For a field, this command's own annotation, or None if it lacks the option.

    Examples
    --------
    >>> @with_groups(zones=None)
    ... def show(target: Target, *, quiet: bool = False) -> None:
    ...     print(target.given)
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command, eval_str=True).parameters
        groups: dict[str, Any] = {
            n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)
        }
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}
        shown: dict[str, inspect.Parameter] = {}
        for name, parameter in own.items():
            for field in members.get(name, {name: parameter}).values():
                if (kind := changed.get(field.name, field.annotation)) not in (None, Any):
                    default = None if field.name in optional else field.default
                    shown[field.name] = field.replace(
                        kind=field.KEYWORD_ONLY, default=default, annotation=kind
                    )
        # The reading options come last in the help, after what the command is about.
        late = [name for name in members.get("sensors", ()) if name not in ("files", "crs")]
        parameters = sorted(shown.values(), key=lambda parameter: parameter.name in late)

        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{key: given[key] for key in members[name] if key in shown})
            command(**{name: given[name] for name in own})

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
