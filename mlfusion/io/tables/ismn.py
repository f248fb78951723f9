"""Read downloads of the International Soil Moisture Network (Dorigo et al. 2021)."""

import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection
from contextlib import closing
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.runtime.progress import track
from mlfusion.core.time.steps import check_years
from mlfusion.io.tables.columns import choose_depths, layer_name
from mlfusion.io.tables.headers import listed
from mlfusion.io.tables.sensor_files import Record
from mlfusion.io.tables.sheet import Notes, check_bytes, counted, without_fill_values

_USUAL_FLAGS = ("G", "U")  # Good, and not checked.
_UNITS = {"soil_moisture": "m3 m-3"}
_DAMAGE = (OSError, ValueError, IndexError, EOFError, zipfile.BadZipFile, zlib.error)


def probe_files(path: str) -> dict[str, int]:
    """Give the size of each probe's file in an archive or its folder; none for anything else."""
    root = Path(path).expanduser()
    try:
        if root.is_dir():
            return {str(f.relative_to(root)): f.stat().st_size for f in root.rglob("*.stm")}
        if not root.is_file():  # A pipe can be read only once.
            return {}
        with zipfile.ZipFile(root) as archive:
            members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX")]
            return {m.filename: m.file_size for m in members if m.filename.endswith(".stm")}
    except (OSError, zipfile.BadZipFile):
        return {}


def read_archive(
    path: str, value: str | None, depth: str | None, flags: Collection[str], notes: Notes
) -> Record:
    """Read one variable at the chosen depths. Nothing is written beside the archive."""
    try:
        from ismn.base import IsmnRoot
        from ismn.const import VARIABLE_LUT
        from ismn.filehandlers import DataFile
    except ImportError as error:
        raise InputError(
            f"{path} is an ISMN archive, which needs an extra: pip install 'mlfusion[ismn]'."
        ) from error

    sizes = probe_files(path)
    probes = {name: _described(name, path, VARIABLE_LUT) for name in sorted(sizes)}
    variables = sorted({variable for variable, _, _ in probes.values()})
    value = VARIABLE_LUT.get(value, value) or (
        variables[0] if len(variables) == 1 else "soil_moisture"
    )
    if value not in variables:
        raise InputError(f"{path} has no {value!r}. Give --value one of {listed(variables)}.")
    probes = {name: probe for name, probe in probes.items() if probe[0] == value}
    chosen = choose_depths([layer for _, layer, _ in probes.values()], depth, path)
    probes = {name: probe for name, probe in probes.items() if probe[1] in chosen}
    check_bytes(sum(sizes[name] for name in probes), path)

    tables = []
    with closing(IsmnRoot(Path(path).expanduser())) as root:
        for name in track(probes, "Reading probes", len(probes)):
            _, layer, sensor = probes[name]
            try:
                table = _probe_table(DataFile(root, name), value, f"{path}, {name}")
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(
                    f"{path}: {name} is damaged, or in neither of the layouts 'header + values' "
                    "and 'CEOP, separate files'. Download it again."
                ) from error
            tables.append(table.assign(sensor=f"{sensor}/{layer}", depth=layer))
    notes.add(f"ISMN archive; {counted(len(tables), 'probe')} of {value}; depths in metres.", path)
    table = _trusted(pd.concat(tables, ignore_index=True), flags or _USUAL_FLAGS, path, notes)
    return Record(table, path, _UNITS.get(value))


def _described(name: str, source: str, variables: dict[str, str]) -> tuple[str, str, str]:
    """Give the variable, the depth and the sensor that a file's name states."""
    try:
        _, network, station, variable, top, bottom, *probe, _, _ = PurePath(name).stem.split("_")
        layer = layer_name(*sorted([float(top), float(bottom)]))
    except ValueError:
        raise InputError(
            f"{source}: {name} is not named as ISMN names its files. Restore its name, or "
            "download the variables in separate files."
        ) from None
    return variables.get(variable, variable), layer, f"{network}/{station}/{'_'.join(probe)}"


def _probe_table(file: Any, variable: str, source: str) -> pd.DataFrame:
    data = file.read_data()
    time = data.index.to_numpy()
    check_years(time, source)
    elevation = file.metadata["elevation"].val
    return pd.DataFrame(
        {
            "time": time.astype("datetime64[ns]"),
            "x": file.metadata["longitude"].val,
            "y": file.metadata["latitude"].val,
            "value": without_fill_values(data[variable].astype(float), source).to_numpy(),
            "elevation": float("nan") if elevation in (-99.9, -999, -9999) else elevation,
            "flag": data[f"{variable}_flag"].fillna("U").astype(str).to_numpy(),
        }
    )


def _trusted(
    table: pd.DataFrame, flags: Collection[str], source: str, notes: Notes
) -> pd.DataFrame:
    """Keep the readings all of whose flags are accepted. ``D`` accepts ``D01``, ``D02``, ..."""
    accepted = tuple(part.strip().upper() for flag in flags for part in flag.split(","))
    counts = table["flag"].value_counts()
    refused: Counter[str] = Counter()
    for flag, count in counts.items():
        if "ALL" not in accepted and not all(part.startswith(accepted) for part in flag.split(",")):
            refused[flag] = count
    if refused:
        commonest = ", ".join(f"{flag} ({count:,})" for flag, count in refused.most_common(5))
        sentence = (
            f"left out {refused.total():,} of {counted(len(table), 'reading')} for their quality "
            f"flags, most often {commonest}."
        )
        if refused.total() == len(table):
            raise InputError(f"{source}: {sentence} Accept some with --flags, as in --flags G,D.")
        notes.add(sentence, source)
        if flags is _USUAL_FLAGS:
            warnings.warn(
                f"{source}: {sentence} --flags all keeps them.", DataWarning, stacklevel=2
            )
    kept = ~table["flag"].isin(list(refused)) & table["value"].notna()
    return table[kept].drop(columns="flag").reset_index(drop=True)
