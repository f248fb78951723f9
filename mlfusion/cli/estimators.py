"""Build the estimator that ``--model``, ``--calibrator`` and ``--config`` describe."""

import warnings
from pathlib import Path
from typing import Any

from mlfusion.cli.inputs import Readings
from mlfusion.cli.options import Model
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.models.registry import model_class


def model_settings(chosen: Model, readings: Readings, grids: Any) -> dict[str, Any]:
    """Return the options as the arguments of `build_model` or `build_forecaster`."""
    return {
        "name": chosen.model,
        "calibrator": chosen.calibrator,
        "config": chosen.config,
        "grids": grids,
        "crs": readings.crs,
        "bounds": readings.bounds,
        "known": chosen.known or (),
        "observes": chosen.observes or (),
        "guarantee": chosen.guarantee,
        "random_state": chosen.seed,
    } | ({"screen": False} if readings.keep_outliers else {})


def build_model(
    name: str | None, *, calibrator: str | None = None, config: Path | None = None, **settings: Any
) -> Any:
    """Return the unfitted model, inside its calibrator if it has one.

    A name on the command line wins over the file's. The file's settings reach only the model
    and the calibrator that they were written for.
    """
    tuned, tuned_calibrator = {}, {}
    if config is not None:
        from mlfusion.validation.tuning.settings import read_settings

        saved = read_settings(config)
        name = name or saved.model_name
        calibrator = calibrator or saved.calibrator_name
        tuned = saved.model if (saved.model_name or "fusion") == (name or "fusion") else {}
        if saved.model and not tuned and saved.model_name is None:
            warnings.warn(
                f"{config} names no model, so its settings are for 'fusion', and {name!r} does not "
                f'get them. Add name = "{name}" under [model].',
                DataWarning,
                stacklevel=2,
            )
        tuned_calibrator = saved.calibrator if saved.calibrator_name == calibrator else {}
    model = model_class(name or "fusion")()
    # A flag that is off, or an empty list, asks nothing of a model that lacks the setting.
    given = {key: value for key, value in settings.items() if value or key in model.get_params()}
    if strangers := sorted(set(tuned | given) - set(model.get_params())):
        raise InputError(
            f"Model {name or 'fusion'!r} has no setting {strangers[0]!r}. "
            "Leave it out, or choose another model."
        )
    model.set_params(**tuned | given)
    if calibrator is None:
        return model
    if settings.get("guarantee"):
        raise InputError(
            "--guarantee is for the model's own intervals, which a calibrator replaces. "
            "Give one of them."
        )
    from mlfusion.conformal.registry import make_calibrator

    return make_calibrator(calibrator, model, **tuned_calibrator)


def build_forecaster(
    name: str | None, *, calibrator: str | None, config: Path | None, **settings: Any
) -> Any:
    """Return the unfitted forecaster. The model's name and tuned settings are for its map."""
    from mlfusion.models import FusionForecaster

    observes = settings.pop("observes", ())
    settings.pop("guarantee", None)  # which the commands refuse for a forecaster
    plain = name is None and config is None and not observes
    model = None if plain else build_model(name, config=config, observes=observes)
    # A calibrator in the file was tuned on held-out sensors, whose errors are not a forecast's.
    model = getattr(model, "estimator", model)
    return FusionForecaster(model=model, calibrator=calibrator or "stlscp", **settings)
