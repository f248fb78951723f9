"""Figures and pages of results."""

from mlfusion.report.evidence import write_report
from mlfusion.report.kriging_plots import plot_upscaling, plot_variogram
from mlfusion.report.maps import plot_map
from mlfusion.report.saving import save_figure

__all__ = ["plot_map", "plot_upscaling", "plot_variogram", "save_figure", "write_report"]
