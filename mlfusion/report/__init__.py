"""Figures and pages of results."""

from typing import TYPE_CHECKING

from mlfusion.core.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from mlfusion.report.effect_plots import plot_covariate_effects
    from mlfusion.report.evidence import write_report
    from mlfusion.report.kriging_plots import plot_upscaling, plot_variogram
    from mlfusion.report.maps import plot_map
    from mlfusion.report.residual_plots import plot_residuals
    from mlfusion.report.saving import save_figure

__all__ = [
    "plot_covariate_effects",
    "plot_map",
    "plot_residuals",
    "plot_upscaling",
    "plot_variogram",
    "save_figure",
    "write_report",
]

# The commands check where a report will go without waiting for matplotlib.
_HOMES = (
    "report.saving",
    "report.evidence",
    "report.kriging_plots",
    "report.maps",
    "report.effect_plots",
    "report.residual_plots",
)
__getattr__, __dir__ = on_first_use(__name__, __all__, _HOMES)
