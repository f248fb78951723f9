"""Run one piece of work on a Dask worker: on one thread, and keeping its warnings."""

from __future__ import annotations

import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from joblib import parallel_config
from threadpoolctl import threadpool_limits

from mlfusion.core.errors import InputError


class Outcome(NamedTuple):
    """What a piece of work returned or refused, and what it warned of."""

    result: Any
    refusal: InputError | None
    warned: list[tuple[str, type[Warning]]]

    def unwrap(self) -> Any:
        """Warn, and raise or return, as if the work had been done here."""
        for message, category in self.warned:
            warnings.warn(message, category, stacklevel=2)
        if self.refusal is not None:
            raise self.refusal
        return self.result


class Parcel:
    """A function with its model, which travels as bytes and is unpacked once on each worker."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._work: Callable[..., Any] | None = None
        self._opening = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Parcel, (self._packed,)

    def __sizeof__(self) -> int:
        return len(self._packed)

    def run(self, *arguments: Any) -> Outcome:
        """Call the function."""
        with self._opening:
            if self._work is None:
                self._work = pickle.loads(self._packed)
        with _listener.hearing() as heard, one_thread():
            try:
                return Outcome(self._work(*arguments), None, heard)
            except InputError as refusal:
                return Outcome(None, refusal, heard)


@contextmanager
def one_thread() -> Iterator[None]:
    """Make every ``n_jobs`` mean 1 on this thread, since Dask runs a task on each core."""
    with parallel_config(backend="sequential"), threadpool_limits(1, user_api="openmp"):
        yield


class _Listener:
    """Sorts warnings by thread: the filters are the process's, and a worker runs several tasks."""

    def __init__(self) -> None:
        self._heard: dict[int, list[tuple[str, type[Warning]]]] = {}
        self._lock = threading.Lock()
        self._installed = ExitStack()

    @contextmanager
    def hearing(self) -> Iterator[list[tuple[str, type[Warning]]]]:
        with self._lock:
            if not self._heard:
                self._install()
            heard = self._heard[threading.get_ident()] = []
        try:
            yield heard
        finally:
            with self._lock:
                del self._heard[threading.get_ident()]
                if not self._heard:
                    self._installed.close()

    def _install(self) -> None:
        self._installed.enter_context(threadpool_limits(1, user_api="blas"))
        self._installed.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            heard = self._heard.get(threading.get_ident())
            if heard is None:
                usual(message, category, *rest, **named)
            elif (str(message), category) not in heard:
                heard.append((str(message), category))

        warnings.showwarning = show


_listener = _Listener()
