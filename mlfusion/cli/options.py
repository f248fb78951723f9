"""Arguments and options that commands share, so that each is spelt and explained once."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    """Describe one option."""
    return typer.Option(flag, metavar=metavar, help=text, **more)


Grids = Annotated[
    list[str] | None,
    option(
        "--grid",
        "FILE",
        "NetCDF, GeoTIFF or Zarr of covariates, or a pattern in quotes for a series of files; "
        "FILE:VARIABLE takes one variable. Repeatable.",
    ),
]
Crs = Annotated[
    str | None, option("--crs", "CRS", "CRS of x and y in the tables, such as EPSG:4326.")
]
Known = Annotated[
    list[str] | None,
    option("--known", "COLUMN", "Covariate that is known at the targets. Repeatable."),
]
Observes = Annotated[
    list[str] | None,
    option(
        "--observes",
        "NAME",
        "Grid that measures the field itself, or for the Bayesian models a column. Repeatable.",
    ),
]

Model = Annotated[
    str | None,
    option(
        "--model",
        "NAME",
        "fusion (default), xgboost, idw, kriging, latent, spde, vecchia or downscaler.",
    ),
]
Calibrator = Annotated[
    str | None,
    option(
        "--calibrator",
        "NAME",
        "global, local, rolling, sensor, stlscp, adaptive, mapie-split, mapie-cross or "
        "mapie-quantile, in place of the default intervals.",
    ),
]
Config = Annotated[Path | None, option("--config", "FILE", "TOML settings from mlfusion sweep.")]
Level = Annotated[
    float, option("--level", "SHARE", "Share of new readings the interval should cover.")
]
Minimum = Annotated[float | None, option("--min", "NUMBER", "Least possible value.")]
Maximum = Annotated[float | None, option("--max", "NUMBER", "Greatest possible value.")]
Drop = Annotated[
    list[str] | None,
    option(
        "--drop",
        "FLAG",
        "Leave out readings flagged as range, spike, stuck or neighbours, or all. Repeatable.",
    ),
]
Guarantee = Annotated[
    bool, option("--guarantee", None, "Set sensors aside for a finite-sample coverage guarantee.")
]
Seed = Annotated[int, option("--seed", "N", "Seed of every random draw.", min=0, max=2**32 - 1)]

At = Annotated[Path | None, option("--at", "PLACES", "Predict at the rows of this table.")]
Like = Annotated[str | None, option("--like", "RASTER", "Predict on the cells of this raster.")]
Resolution = Annotated[
    float | None, option("--resolution", "METRES", "Predict on cells of this size.")
]
Extent = Annotated[
    str | None,
    option(
        "--extent", "W,S,E,N", "Edges of that map, in --crs. By default, the sensors' box plus 10%."
    ),
]
MapMask = Annotated[
    Path | None,
    option("--mask", "GEOJSON", "Map only the cells inside this outline, such as a catchment."),
]
Zones = Annotated[
    str | None,
    option(
        "--zones",
        "FILE",
        "Predict the mean of each GeoJSON polygon, by default for the whole record. "
        "FILE:PROPERTY names them.",
    ),
]
Exceeds = Annotated[
    float | None,
    option("--exceeds", "THRESHOLD", "Add the probability of a reading above this value."),
]
Time = Annotated[
    str | None, option("--time", "T|T1/T2", "A time step or a period. By default, the last step.")
]

Out = Annotated[
    Path, option("--out", "FILE", "A table (.csv, .parquet) or a raster (.nc, .tif, .zarr).")
]
Figure = Annotated[
    Path | None,
    option("--figure", "FILE", "Picture of the map. By default, a PNG beside a raster."),
]
NoFigure = Annotated[bool, option("--no-figure", None, "Draw no picture.")]
Resume = Annotated[
    bool, option("--resume", None, "Continue an interrupted .zarr map, if there is one.")
]

Workers = Annotated[
    int | None,
    option("--workers", "N", "Share the work among N local Dask processes.", min=1),
]
Scheduler = Annotated[
    str | None,
    option("--scheduler", "ADDRESS", "Share the work on a running Dask cluster: tcp://HOST:PORT."),
]
