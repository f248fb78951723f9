"""Imports point down the floors, never up, to a sibling or in a circle; folders stay small."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FLOORS = [
    {"core"},
    {"boosting", "conformal", "geostat", "io"},
    {"features", "datasets"},
    {"models", "products"},
    {"validation", "storage"},
    {"report"},
    {"cli"},
]
FLOOR = {package: number for number, packages in enumerate(FLOORS) for package in packages}
FOLDERS = [path.parent for path in sorted(ROOT.glob("mlfusion/*/__init__.py"))]
FOLDERS += [ROOT / "conformal", ROOT / "features"]
MOST_FILES = 16


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def wrong_imports(source, package):
    own = package.split(".")[1]
    allowed = {own, "__version__"}.union(*FLOORS[: FLOOR[own]])
    wrong = []
    for name in imported_names(source, package):
        top, _, rest = name.partition(".")
        # The top-level names reach every floor, and bare `features` exists only in a checkout.
        if top in ("conformal", "features") or (
            top == "mlfusion" and rest.partition(".")[0] not in allowed
        ):
            wrong.append(name)
    return wrong


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_imports_point_down(folder):
    assert folder.name in FLOOR, "give the new package a floor"
    for path in folder.rglob("*.py"):
        package = ".".join(["mlfusion", *path.parent.relative_to(folder.parent).parts])
        assert not wrong_imports(path.read_text(encoding="utf-8"), package), path


@pytest.mark.parametrize(
    "source",
    [
        "import mlfusion.models.registry",
        "from mlfusion import geostat",
        "from mlfusion import FusionRegressor",
        "from ..boosting import neighbour_graph",
        "import features",
        "def late():\n    from mlfusion.cli import main",
    ],
)
def test_a_wrong_import_is_noticed(source):
    assert wrong_imports(source, "mlfusion.io")


def read_sources():
    """Return the text of each module, by its path as installed."""
    sources = {}
    for top in ("mlfusion", "conformal", "features"):
        for path in (ROOT / top).rglob("*.py"):
            installed = Path(
                "mlfusion", path.relative_to(ROOT).as_posix().removeprefix("mlfusion/")
            )
            sources[installed] = path.read_text(encoding="utf-8")
    return sources


def find_circle(sources):
    """Return the modules of one circle of imports, or none."""
    names = {p: ".".join(p.with_suffix("").parts).removesuffix(".__init__") for p in sources}
    modules, graph = set(names.values()), {}
    for path, module in names.items():
        imported = set(imported_names(sources[path], ".".join(path.parent.parts)))
        imported.discard("mlfusion.__version__")  # A constant, which every floor may read.
        homes = {name if name in modules else name.rpartition(".")[0] for name in imported}
        graph[module] = homes & modules - {module}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def crowded_folders(paths):
    counts = Counter(path.parent for path in paths)
    return [folder for folder, count in counts.items() if count > MOST_FILES]


def test_no_imports_run_in_a_circle():
    assert not find_circle(read_sources())


@pytest.mark.parametrize(
    "back",
    [
        "import mlfusion.io.a",
        "from mlfusion.io.a import name",
        "from . import a",
        "from mlfusion.io import exported",
        "if TYPE_CHECKING:\n    from .a import Name",
        "def late():\n    from mlfusion.io.a import name",
    ],
)
def test_a_circle_is_noticed(back):
    texts = {"__init__": "from .a import exported", "a": "from . import b", "b": "import os"}
    sources = {Path(f"mlfusion/io/{name}.py"): text for name, text in texts.items()}
    assert not find_circle(sources)
    sources[Path("mlfusion/io/b.py")] = back
    assert {"mlfusion.io.a", "mlfusion.io.b"} <= set(find_circle(sources))


def test_no_folder_is_crowded():
    assert not crowded_folders(read_sources())


def test_a_crowded_folder_is_noticed():
    paths = [Path(f"io/module_{number}.py") for number in range(MOST_FILES)]
    assert not crowded_folders([*paths, Path("io/tables/reader.py")])
    assert crowded_folders([*paths, Path("io/__init__.py")]) == [Path("io")]
