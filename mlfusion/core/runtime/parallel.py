"""Run independent pieces of work on threads, with the same result for any number of them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from joblib import effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController, threadpool_limits

from mlfusion.core.runtime.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = cache(ThreadpoolController)


def run_threads(
    work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, description: str
) -> list[Result]:
    """Return ``[work(item) for item in items]``, reporting progress.

    BLAS is held to one thread meanwhile: on small matrices its own threads only get in the way.
    """
    n_threads = min(effective_n_jobs(n_jobs), len(items))
    with _controller().limit(limits=1, user_api="blas"):
        if len(items) == 1:
            return [work(items[0])]
        if n_threads <= 1:
            return list(track(map(work, items), description, len(items)))
        pool = ThreadPoolExecutor(n_threads)
        try:
            return list(track(pool.map(work, items), description, len(items)))
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def one_thread() -> Iterator[None]:
    """Make every ``n_jobs`` mean 1 on this thread, since Dask runs a task on each core."""
    with parallel_config(backend="sequential"), threadpool_limits(1, user_api="openmp"):
        yield
