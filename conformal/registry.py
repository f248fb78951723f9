"""The calibrators by the names that the command line uses."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mlfusion.conformal import base, local
from mlfusion.conformal.mapie_methods import METHODS, MapieCalibrator
from mlfusion.core.errors import InputError

CALIBRATORS: dict[str, Callable[..., Any]] = {
    "global": base.GlobalCalibrator,
    "local": local.LocalCalibrator,
    "rolling": local.RollingCalibrator,
    "sensor": local.SensorCalibrator,
    "stlscp": local.SpaceTimeCalibrator,
    "adaptive": base.AdaptiveCalibrator,
    **{f"mapie-{method}": partial(MapieCalibrator, method=method) for method in METHODS},
}


def make_calibrator(name: str, estimator: Any = None, **settings: Any) -> Any:
    """Return the calibrator of that name, around a regressor and with some of its settings."""
    if name not in CALIBRATORS:
        raise InputError(f"There is no calibrator {name!r}. Choose from {', '.join(CALIBRATORS)}.")
    # The name has already chosen the method.
    known = sorted(set(CALIBRATORS[name]().get_params(deep=False)) - {"estimator", "method"})
    if unknown := sorted(set(settings) - set(known)):
        raise InputError(
            f"The calibrator {name!r} has no setting {unknown[0]!r}. It has {', '.join(known)}."
        )
    return CALIBRATORS[name](estimator, **settings)
