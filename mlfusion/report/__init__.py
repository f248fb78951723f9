"""Figures of results."""

from mlfusion.report.maps import plot_map
from mlfusion.report.saving import save_figure

__all__ = ["plot_map", "save_figure"]
