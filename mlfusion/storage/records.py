"""Turn a model into a list of records and back, building nothing but the classes on the list."""

from __future__ import annotations

import math
from typing import Any

from mlfusion.core.errors import InputError
from mlfusion.core.estimator import TableEstimator
from mlfusion.core.raster.grid import Grid
from mlfusion.storage import format_1, schemas
from mlfusion.storage.archive import Packer, Unpacker
from mlfusion.storage.values import KINDS


class Writer:
    """Writes values as JSON, and the package's objects as `records`, each after its parts.

    Parameters
    ----------
    grids : dict of str to Grid
        What the model holds. They replace the paths and rasters in its setting ``grids``.
    """

    def __init__(self, grids: dict[str, Grid]) -> None:
        self.packer: Packer = Packer()
        self.records: list[dict[str, Any]] = []
        self._grids = grids
        self._names = {cls: name for name, cls in schemas.stored_classes().items()}
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._trail: list[str] = []

    def value(self, value: Any) -> Any:
        """Return the JSON that stands for a value."""
        if value is None or isinstance(value, str) or type(value) in (bool, int):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if type(value) is list:
            return [self.value(item) for item in value]
        if type(value) in self._names:
            return {"object": self._record(value)}
        # A named tuple that is not on the list would come back without its names.
        if not (isinstance(value, tuple) and hasattr(value, "_fields")):
            for name, kind in KINDS.items():
                if isinstance(value, kind.types):
                    return {name: kind.write(value, self)}
        where = f"its {self._trail[-1].rstrip('_')!r}" if self._trail else "it"
        raise InputError(
            f"This model cannot be saved: {where} is or holds a {type(value).__name__}, which only "
            "pickle could store, and a model file runs no code. Use mlfusion's own models, "
            "calibrators and splitters, or keep this one with pickle for your own use."
        )

    def _record(self, value: Any) -> int:
        if id(value) not in self._seen:
            state, stored = schemas.state_of(value), {}
            if isinstance(value, TableEstimator) and not _are_opened(state.get("grids")):
                state["grids"] = self._grids
            for name, part in state.items():
                self._trail.append(name)
                stored[name] = self.value(part)
                self._trail.pop()
            self._seen[id(value)] = len(self.records), value
            self.records.append({"class": self._names[type(value)], "state": stored})
        return self._seen[id(value)][0]


class Reader:
    """Builds the objects of a manifest in order, and so never meets one that is not yet built."""

    def __init__(self, unpacker: Unpacker, version: int) -> None:
        self.unpacker: Unpacker = unpacker
        self._build = format_1.build if version == 1 else schemas.build
        self._objects: list[Any] = []

    def last_of(self, records: list[dict[str, Any]]) -> Any:
        """Build every record, and return the last, which is the model."""
        for record in records:
            state = {name: self.value(part) for name, part in record["state"].items()}
            self._objects.append(self._build(record["class"], state))
        return self._objects[-1]

    def value(self, stored: Any) -> Any:
        """Return the value that some JSON stands for."""
        if isinstance(stored, list):
            return [self.value(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        ((kind, content),) = stored.items()
        return self._objects[content] if kind == "object" else KINDS[kind].read(content, self)


def _are_opened(grids: Any) -> bool:
    return grids is None or (
        isinstance(grids, dict) and all(isinstance(grid, Grid) for grid in grids.values())
    )
