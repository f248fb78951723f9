"""The format's version, and the steps that bring older files up to it.

A file that a release wrote must open in every later one. So once a version has been released, a
change to any stored attribute raises `VERSION` and adds a step to `MIGRATIONS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

VERSION = 2

Migration = Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]

# MIGRATIONS[n] turns a stored class name and its attributes from version n into version n + 1. It
# sees every object of the file. The objects among the attributes are already those of today.
_RENAMED = {
    "unit": "group",
    "units": "groups",
    "traits": "static",
    "n_traits": "n_static",
    "lasting": "persistent",
}
_IN = (
    "rows",
    "panel",
    "residuals",
    "measurements",
    "mixture",
    "step kriging",
    "patch kriging",
    "latent system",
    "downscaling posterior",
)


def _from_1(name: str, state: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    renamed = _RENAMED if name in _IN else {}
    if name == "kriged trend":
        renamed = {"static": "static_columns", "traits": "static"}
    return name, {renamed.get(key, key): part for key, part in state.items()}


MIGRATIONS: dict[int, Migration] = {1: _from_1}


def migrate(version: int, name: str, state: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return an object's class name and attributes as today's version has them."""
    for step in range(version, VERSION):
        name, state = MIGRATIONS[step](name, state)
    return name, state
