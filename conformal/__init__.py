"""Conformal calibration: from held-out errors to intervals. It knows no model."""

from mlfusion.conformal.base import AdaptiveCalibrator, GlobalCalibrator
from mlfusion.conformal.local import (
    LocalCalibrator,
    RollingCalibrator,
    SensorCalibrator,
    SpaceTimeCalibrator,
)
from mlfusion.conformal.mapie_methods import MapieCalibrator
from mlfusion.conformal.quantile import conformal_quantile, weighted_quantile

__all__ = [
    "AdaptiveCalibrator",
    "GlobalCalibrator",
    "LocalCalibrator",
    "MapieCalibrator",
    "RollingCalibrator",
    "SensorCalibrator",
    "SpaceTimeCalibrator",
    "conformal_quantile",
    "weighted_quantile",
]
