"""Write what a tuning found into a folder."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.atomic import atomic_path
from mlfusion.io.tables.writer import write_table
from mlfusion.validation.tuning.settings import write_settings


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder of results, or say why that cannot be done."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Give another folder."
        ) from error
    return folder


def write_results(folder: Path, result: Any, **tables: pd.DataFrame) -> None:
    """Write ``settings.toml``, ``tuning.json``, ``held_out.csv`` and further tables by name."""
    for name, table in (tables | {"held_out": result.predictions}).items():
        write_table(table, folder / f"{name}.csv")
    summary = {
        "verdict": result.verdict,
        "scores": _plain(result.scores),
        "changes": _plain(result.changes),
    }
    with atomic_path(folder / "tuning.json") as temporary:
        temporary.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    write_settings(result.settings, folder / "settings.toml")


def _plain(table: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """JSON has no NaN or infinity, so those become null."""
    return table.astype(object).where(table.abs() < float("inf"), None).to_dict("index")
