"""Write a figure whole or not at all."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from mlfusion.io.atomic import FIGURE_SUFFIXES, atomic_path, check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure. If that fails, an earlier file of the same name stays whole.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure.
    path : path
        A name that ends in ``.png``, ``.pdf`` or ``.svg``.
    """
    with atomic_path(check_destination(path, FIGURE_SUFFIXES)) as temporary:
        figure.savefig(temporary, dpi=130)
