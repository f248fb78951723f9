"""Let long loops report progress without knowing who listens."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Reporter = Callable[[Iterable[Any], str, int], Iterable[Any]]

_reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


def track(items: Iterable[Item], description: str, total: int) -> Iterable[Item]:
    """Pass `items` through the current reporter, if there is one."""
    reporter = _reporter.get()
    return items if reporter is None else reporter(items, description, total)


@contextmanager
def reporting(reporter: Reporter | None) -> Iterator[None]:
    """Send the progress of the enclosed work to `reporter`; None silences it."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)
