"""Check an estimator's settings."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

from mlfusion.core.errors import InputError


def check_count(name: str, value: Any, least: int, most: int | None = None) -> None:
    """Refuse anything but a whole number within the limits."""
    if not isinstance(value, Integral) or not least <= int(value) <= (most or int(value)):
        end = "up" if most is None else f"to {most}"
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} {end}.")


def as_names(names: str | Iterable[str] | None) -> list[str]:
    """Return a setting that is one name, several or None as a list."""
    return [names] if isinstance(names, str) else list(() if names is None else names)


def synonym(default: Any, **values: Any) -> tuple[str, Any]:
    """Return the name and value of a setting that has several names, each with this default.

    Examples
    --------
    >>> synonym(1, n_jobs=1, workers=4)
    ('workers', 4)
    """
    given = [(n, v) for n, v in values.items() if type(v) is not type(default) or v != default]
    if any(value != given[0][1] for _, value in given[1:]):
        raise InputError(f"{' and '.join(values)} are one setting, and differ. Give one of them.")
    return given[0] if given else (next(iter(values)), default)
