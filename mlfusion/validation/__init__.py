"""Score models on sensors that they never saw, and tune their settings."""

from mlfusion.core.splitters import (
    LeaveOneSensorOut,
    RollingOrigin,
    SensorAndFuture,
    SensorFolds,
    SpatialBlocks,
)
from mlfusion.validation.settings import Settings, read_settings, write_settings

__all__ = [
    "LeaveOneSensorOut",
    "RollingOrigin",
    "SensorAndFuture",
    "SensorFolds",
    "Settings",
    "SpatialBlocks",
    "read_settings",
    "write_settings",
]
