"""Read newer SENSORS, if there are any, in the way that those of the fit were read."""

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from mlfusion.cli.sensors import Sensors, reads_sensors


def may_read_sensors(command: Callable[..., None]) -> Callable[..., None]:
    """Do as `reads_sensors` does, but let SENSORS be left out, which makes its ``files`` None."""
    run = reads_sensors(command)
    parameters = dict(inspect.signature(run).parameters)
    parameters["files"] = parameters["files"].replace(default=None)
    run.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    return run


def conventions(sensors: Sensors) -> dict[str, Any]:
    """Return the reading options that were given and hold for newer files too, unlike a path."""
    given = ((f.name, getattr(sensors, f.name), f.default) for f in fields(sensors))
    plain = {name: value for name, value, usual in given if _is_plain(value) and value != usual}
    return plain | ({"missing": sensors.missing} if sensors.missing else {})


def with_conventions(sensors: Sensors, noted: dict[str, Any]) -> Sensors:
    """Fill in the reading options that were left out from the `conventions` of the fit."""
    # A model file must not choose which other files are read.
    options = (f for f in fields(sensors) if "Path" not in str(f.type))
    left_out = [f.name for f in options if getattr(sensors, f.name) == f.default]
    return replace(sensors, **{name: noted[name] for name in left_out if name in noted})


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float)
