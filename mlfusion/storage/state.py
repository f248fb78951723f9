"""Which of an object's attributes are stored, and how the object is made from them again."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

from joblib import effective_n_jobs

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.core.errors import DataWarning
from mlfusion.core.raster.grid import Cut
from mlfusion.models import FusionForecaster

# Answers that calibrators remember by level.
_CACHES = ("_conformalized", "_paths")
_SKLEARN_NOTES = ("_sklearn_output_config", "_metadata_request")
# `build` sets these again.
_REBUILT = {(Cut, "source"), (FusionForecaster, "run_")}


def state_of(value: Any) -> dict[str, Any]:
    """Return the attributes to store: all but what is cached, or can be worked out again."""
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {
        name: {} if name in _CACHES else part
        for name, part in vars(value).items()
        if name not in _SKLEARN_NOTES
        and (type(value), name) not in _REBUILT
        and not isinstance(getattr(type(value), name, None), cached_property)
    }


def build(cls: type, state: dict[str, Any]) -> Any:
    """Make an object from its attributes, without calling its constructor, which would fit it."""
    if issubclass(cls, tuple):
        return cls(**state)
    for name in state:
        if name.startswith("__") or callable(getattr(cls, name, None)):
            raise ValueError(f"{name!r} is not an attribute of {cls.__name__}")
    value: Any = object.__new__(cls)
    vars(value).update(state)
    if cls is Cut:  # Whatever the file says, it cannot make a model read another.
        vars(value)["source"] = None
    elif cls is LaplacianXGBRegressor and "booster_" in state and value.n_jobs is not None:
        value.booster_.set_param("nthread", effective_n_jobs(value.n_jobs))
    elif cls is FusionForecaster and "rows_" in state:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # They were given at the fit.
            value.run_ = value._run(int(value.rows_.labelled.step.max()))
    return value
