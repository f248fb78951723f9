"""The SENSORS argument and the options that say how to read it, the same in every command."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlfusion.cli.options import option

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sensors:
    """The files of readings, and how to read them; see `read_sensors`.

    Each field is an argument or an option, except `crs`, which copies the command's ``--crs``.
    """

    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="SENSORS",
            help="Readings (sensor, time, x, y, value, covariates) as CSV, Excel, Parquet, TOA5 "
            "or an ISMN archive.",
        ),
    ]
    value: Annotated[
        str | None, option("--value", "COLUMN", "Column of the readings, if it is not 'value'.")
    ] = None
    units: Annotated[
        str | None, option("--units", "TEXT", "Units of the readings, and so of the map.")
    ] = None
    ignore: Annotated[
        list[str] | None, option("--ignore", "COLUMN", "Column to leave out. Repeatable.")
    ] = None
    stations: Annotated[
        Path | None,
        option("--stations", "FILE", "Table of the sensors' coordinates and static covariates."),
    ] = None
    depth: Annotated[
        str | None, option("--depth", "D|D1-D2", "Depth of the probes to use, in the file's units.")
    ] = None
    flags: Annotated[
        str | None,
        option("--flags", "G,D|all", "ISMN quality flags to accept; G and U by default."),
    ] = None
    missing: Annotated[
        list[str] | None,
        option("--missing", "MARK", "Another mark for a missing reading. Repeatable."),
    ] = None
    decimal: Annotated[
        str | None, option("--decimal", ".|,", "Decimal mark, if 1,250 could be read in two ways.")
    ] = None
    date_order: Annotated[
        str | None,
        option("--date-order", "dmy|mdy|ymd", "Order of day, month and year, if in doubt."),
    ] = None
    timezone: Annotated[
        str | None,
        option(
            "--timezone",
            "ZONE",
            "Zone of days and of times without an offset: Europe/Paris, +10:00.",
        ),
    ] = None
    repeats: Annotated[
        str | None,
        option("--repeats", "mean|first|last", "Which of a sensor's readings at one time to take."),
    ] = None
    step: Annotated[
        str | None, option("--step", "LENGTH", "Gather the readings into steps: 1h, 1D, 7D, month.")
    ] = None
    aggregate: Annotated[
        str | None,
        option("--aggregate", "mean|sum", "How a step's readings are gathered; mean by default."),
    ] = None
    label: Annotated[
        str | None,
        option("--label", "start|end", "Which end of its period a reading's time marks."),
    ] = None
    day_starts: Annotated[
        str | None, option("--day-starts", "HH:MM", "Local time at which a day begins.")
    ] = None
    min_share: Annotated[
        float | None,
        option("--min-share", "SHARE", "Least share of a step's readings: 0.75, or 1 for a sum."),
    ] = None
    site_radius: Annotated[
        float | None,
        option("--site-radius", "METRES", "Probes this near to each other count as one site."),
    ] = None
    crs: Any = None

    @property
    def name(self) -> str:
        """A short name for titles and messages."""
        others = len(self.files) - 1
        return self.files[0].name + (f" and {others} more" if others else "")

    @property
    def paths(self) -> list[Path]:
        """Every file that `load` reads, and that no output may replace."""
        from mlfusion.io.tables.formats.opening import matching_files, split_sheet

        files = matching_files(self.files) + ([str(self.stations)] if self.stations else [])
        return [split_sheet(file)[0] for file in files]

    @property
    def conventions(self) -> dict[str, Any]:
        """The options that also hold for ``--at`` and ``--time``."""
        return {name: getattr(self, name) for name in ("date_order", "decimal", "timezone")}

    @property
    def notes(self) -> dict[str, Any]:
        """The options that were given and hold for newer files too, unlike a path."""
        given = {f.name: said for f in fields(self) if (said := getattr(self, f.name)) != f.default}
        plain = {name: said for name, said in given.items() if isinstance(said, str | int | float)}
        return plain | ({"missing": self.missing} if self.missing else {})

    def with_notes(self, notes: dict[str, Any]) -> "Sensors":
        """Fill in the options that were left out from the `notes` of a fit."""
        # A model file must not choose which other files are read.
        options = (f for f in fields(self) if "Path" not in str(f.type))
        left_out = [f.name for f in options if getattr(self, f.name) == f.default]
        return replace(self, **{name: notes[name] for name in left_out if name in notes})

    def load(self, crs: Any = None) -> "pd.DataFrame":
        """Read the table. ``attrs["notes"]`` lists, in sentences, what was understood.

        A command without ``--crs`` gives the `crs` in which ``--site-radius`` is measured.
        """
        from mlfusion.cli.inputs import check_covariates
        from mlfusion.io.tables.headers import without_units
        from mlfusion.io.tables.reader import read_sensors

        given = {name: said for name, said in vars(self).items() if said is not None}
        files, units, ignore = (given.pop(name, ()) for name in ("files", "units", "ignore"))
        readings = read_sensors(files, **{"crs": crs, **given})
        short = {without_units(name): name for name in readings.columns}
        ignore = [name if name in readings else short.get(name, name) for name in ignore]
        check_covariates("--ignore", ignore, readings, self.name)
        if ignore:
            readings = readings.drop(columns=list(ignore))
            readings.attrs["notes"].append(f"Ignored: {', '.join(ignore)}.")
        if units:
            readings.attrs["units"] = units
        return readings
