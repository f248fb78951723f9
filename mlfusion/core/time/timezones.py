"""Move between a zone's clock and UTC, through the changes of the clock."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Times
from mlfusion.core.errors import InputError

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)


def parse_zone(name: str) -> tzinfo:
    """Read a name such as ``Australia/Sydney``, or a fixed offset such as ``+10:00``."""
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {name} is unknown. Give a name such as Australia/Sydney, or an offset "
            "such as +10:00 for a clock that never changes."
        ) from None


def to_local(utc: Times, zone: tzinfo | None) -> Times:
    """Give what the zone's clock showed. No zone means UTC."""
    if zone is None:
        return utc
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def to_utc(local: Times, zone: tzinfo | None, *, skipped: str = "NaT") -> tuple[Times, Times]:
    """Give the first and the last instant at which the zone's clock showed each time.

    They differ in the hour that is repeated when clocks go back. In the hour that is skipped
    when they go forward both are NaT, or with ``skipped="shift_forward"`` the end of that hour.
    """
    if zone is None:
        return local, local
    one, other = (
        pd.DatetimeIndex(local)
        .tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent=skipped)
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)
