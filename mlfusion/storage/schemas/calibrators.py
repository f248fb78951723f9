"""The classes that a saved calibrator is made of."""

from __future__ import annotations

from mlfusion import conformal
from mlfusion.conformal import distribution, local, residuals
from mlfusion.core.data import splitters

CLASSES: dict[str, type] = {
    "global calibrator": conformal.GlobalCalibrator,
    "local calibrator": conformal.LocalCalibrator,
    "rolling calibrator": conformal.RollingCalibrator,
    "sensor calibrator": conformal.SensorCalibrator,
    "stlscp calibrator": conformal.SpaceTimeCalibrator,
    "adaptive calibrator": conformal.AdaptiveCalibrator,
    "mapie calibrator": conformal.MapieCalibrator,
    "residuals": residuals.Residuals,
    "scheme": residuals.Scheme,
    "kernel": local.Kernel,
    "atoms": distribution.Atoms,
    # Splitters, as a calibrator's setting
    "leave one sensor out": splitters.LeaveOneSensorOut,
    "sensor folds": splitters.SensorFolds,
    "spatial blocks": splitters.SpatialBlocks,
    "rolling origin": splitters.RollingOrigin,
    "sensor and future": splitters.SensorAndFuture,
}
