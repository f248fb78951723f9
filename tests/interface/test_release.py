"""Every released name, argument and flag still exists.

A ``release_N.json`` maps each name to its arguments, in order, and each ``$ command`` to its flags.
Arguments after a ``*`` are keyword-only. The file records a release, so it is never edited.
"""

import inspect
import json
from functools import wraps
from itertools import takewhile, zip_longest
from pathlib import Path
from pkgutil import resolve_name

import pytest
from typer.main import get_command

from mlfusion.cli.app import app

RELEASED = [
    (name, words.split())
    for path in sorted(Path(__file__).parent.glob("release_*.json"))
    for name, words in json.loads(path.read_text()).items()
]
NAMES = [entry for entry in RELEASED if not entry[0].startswith("$")]
COMMANDS = [entry for entry in RELEASED if entry[0].startswith("$")]


def takes_alias(function, name):
    """Python names the first keyword that it cannot place, before any of the body runs."""
    with pytest.raises(TypeError) as refusal:
        function(**{name: None, "never_an_argument": None})
    return "never_an_argument" in str(refusal.value)


def broken_arguments(function, released):
    """Return the `released` arguments that can no longer be given by name, or in their position."""
    parameters = inspect.signature(function).parameters
    renamed = [name for name in released if name != "*" and name not in parameters]
    lost = [name for name in renamed if not takes_alias(function, name)]
    before = takewhile(lambda name: name != "*", released)
    now = (name for name, one in parameters.items() if one.kind <= one.POSITIONAL_OR_KEYWORD)
    moved = [
        old
        for old, new in zip_longest(before, now)
        if old and old != new and not (old in renamed and new and new not in released)
    ]
    return sorted({*lost, *moved})


def with_alias(function):
    @wraps(function)
    def accept_b(*given, **named):
        return function(*given, **{"new" if key == "b" else key: named[key] for key in named})

    return accept_b


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b, c=0: None, []),
        (with_alias(lambda a, new: None), []),
        (lambda a, new: None, ["b"]),
        (lambda a: None, ["b"]),
        (lambda a, *, b: None, ["b"]),
        (lambda a, c, b: None, ["b"]),
        (lambda b, a: None, ["a", "b"]),
    ],
)
def test_a_broken_signature_is_noticed(function, broken):
    assert broken_arguments(function, ["a", "b"]) == broken


@pytest.mark.parametrize(("name", "arguments"), NAMES, ids=[name for name, _ in NAMES])
def test_a_released_name_takes_its_arguments(name, arguments):
    found = resolve_name(name)
    if arguments:
        assert broken_arguments(found, arguments) == []


@pytest.mark.parametrize(("name", "flags"), COMMANDS, ids=[name for name, _ in COMMANDS])
def test_a_released_command_takes_its_flags(name, flags):
    options = get_command(app).commands[name.removeprefix("$ ")].params
    assert set(flags) <= {flag for one in options for flag in (*one.opts, *one.secondary_opts)}
