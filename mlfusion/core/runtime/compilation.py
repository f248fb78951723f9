"""Compile numerical kernels, and keep the machine code on disk where a folder can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a kernel with these Numba options, free of the GIL.

    In a read-only installation without a home folder, each process compiles for itself.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # Numba found no folder for its cache.
            return njit(nogil=True, **options)(function)

    return decorate
