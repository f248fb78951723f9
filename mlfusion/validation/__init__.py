"""Flag faulty readings, score models on sensors that they never saw, and tune settings."""

from typing import TYPE_CHECKING

from mlfusion.core.lazy import on_first_use

if TYPE_CHECKING:
    from mlfusion.core.splitters import (
        LeaveOneSensorOut,
        RollingOrigin,
        SensorAndFuture,
        SensorFolds,
        SpatialBlocks,
    )
    from mlfusion.validation.comparison import Comparison, compare
    from mlfusion.validation.penalty import PenaltyChoice, choose_penalty
    from mlfusion.validation.quality import drop_flagged, flag_readings
    from mlfusion.validation.settings import Settings, read_settings, write_settings
    from mlfusion.validation.sweeps import Sweep, sweep
    from mlfusion.validation.upscaling import Upscaling, upscale

__all__ = [
    "Comparison",
    "LeaveOneSensorOut",
    "PenaltyChoice",
    "RollingOrigin",
    "SensorAndFuture",
    "SensorFolds",
    "Settings",
    "SpatialBlocks",
    "Sweep",
    "Upscaling",
    "choose_penalty",
    "compare",
    "drop_flagged",
    "flag_readings",
    "read_settings",
    "sweep",
    "upscale",
    "write_settings",
]

# The commands screen their readings, and refuse bad ones, without waiting for the models.
_HOMES = (
    "validation.quality",
    "core.splitters",
    "validation.settings",
    "validation.comparison",
    "validation.upscaling",
    "validation.penalty",
    "validation.sweeps",
)
__getattr__, __dir__ = on_first_use(__name__, __all__, _HOMES)
