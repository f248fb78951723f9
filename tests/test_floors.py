"""Imports point down the floors, never up and never to a sibling."""

import ast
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
