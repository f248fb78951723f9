"""What a command shows on standard error: progress, warnings and refusals."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from mlfusion.core.errors import InputError
from mlfusion.core.runtime.cluster import ClusterError
from mlfusion.core.runtime.progress import reporting

_BAD_INPUT = 2


@contextmanager
def terminal() -> Iterator[None]:
    """Show the enclosed work's progress and warnings, and turn bad input into exit code 2."""
    try:
        with _tidy_warnings(), _progress():
            yield
    except InputError as error:
        _say("Error", error)
        raise typer.Exit(_BAD_INPUT) from None
    except ClusterError as error:
        _say("Error", error)
        raise typer.Exit(1) from None
    except MemoryError:
        _say("Error", "Out of memory. Ask for fewer cells or a shorter period.")
        raise typer.Exit(1) from None


def say_written(paths: Iterable[object], summary: object = None) -> None:
    """Name the files that a command wrote, after its model's summary if it has one."""
    if summary is not None:
        typer.echo(summary, err=True)
    typer.echo(f"Wrote {' and '.join(map(str, paths))}", err=True)


def _say(label: str, message: object) -> None:
    print(f"{label}: {' '.join(str(message).splitlines())}", file=sys.stderr)


@contextmanager
def _tidy_warnings() -> Iterator[None]:
    """Show each warning once, however many folds raise it, and without its source line."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("Warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _progress() -> Iterator[None]:
    """Draw bars on a terminal; in a log, name each stage once."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    bars = Progress(console=console, transient=True, redirect_stdout=False)
    named = set()

    def draw(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
        task = bars.add_task(description, total=total)
        try:
            for item in items:
                yield item
                bars.advance(task)
        finally:
            bars.remove_task(task)

    def log(items: Iterable[Any], description: str, total: int) -> Iterable[Any]:
        if description not in named:
            named.add(description)
            print(f"{description}...", file=sys.stderr)
        return items

    if console.is_interactive:
        with bars, reporting(draw):
            yield
    else:
        with reporting(log):
            yield
