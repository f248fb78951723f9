"""The SENSORS argument and the options that say how to read it, the same in every command."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlfusion.cli.options import option

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sensors:
    """The files of readings, and how to read them. Each field is an argument or an option."""

    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="SENSORS", help="Table of readings: sensor, time, x, y, value and covariates."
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

    @property
    def name(self) -> str:
        """A short name for titles and messages."""
        others = len(self.files) - 1
        return self.files[0].name + (f" and {others} more" if others else "")

    @property
    def paths(self) -> list[Path]:
        """Every file that `load` reads, and that no output may replace."""
        return list(self.files)

    def load(self) -> "pd.DataFrame":
        """Read the table. ``attrs["notes"]`` lists, in sentences, what was understood."""
        from mlfusion.cli.inputs import load_readings

        readings = load_readings(
            self.files[0], value=self.value, units=self.units, ignore=self.ignore or ()
        )
        readings.attrs.setdefault("notes", [])
        return readings


def reads_sensors(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the SENSORS argument and every reading option, as one `Sensors`.

    The command's one parameter of type `Sensors` must be called ``sensors``. On the command line
    it stands for the fields of that class, whose names the other parameters must avoid.
    ``command.__wrapped__`` is the plain function.

    Examples
    --------
    >>> @reads_sensors
    ... def count(sensors: Sensors, *, quiet: bool = False) -> None:
    ...     print(sensors.name, len(sensors.load()))
    """
    keyword, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    group = [
        inspect.Parameter(
            f.name, keyword, default=empty if f.default is MISSING else f.default, annotation=f.type
        )
        for f in fields(Sensors)
    ]
    parameters = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        parameters.append(group[0] if name == "sensors" else parameter.replace(kind=keyword))
    parameters += group[1:]  # Last in the help, after what the command is about.

    @wraps(command)
    def run(**given: Any) -> None:
        sensors = Sensors(**{parameter.name: given.pop(parameter.name) for parameter in group})
        command(sensors=sensors, **given)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
