"""The format's version, and the steps that bring older files up to it.

A file that a release wrote must open in every later one. So once a version has been released, a
change to any stored attribute raises `VERSION` and adds a step to `MIGRATIONS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

VERSION = 1

Migration = Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]

# MIGRATIONS[n] turns a stored class name and its attributes from version n into version n + 1. It
# sees every object of the file. The objects among the attributes are already those of today.
MIGRATIONS: dict[int, Migration] = {}


def migrate(version: int, name: str, state: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return an object's class name and attributes as today's version has them."""
    for step in range(version, VERSION):
        name, state = MIGRATIONS[step](name, state)
    return name, state
