"""The package's error and its filterable warnings."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data were used, but something in them deserves a look."""


class CalibrationWarning(UserWarning):
    """There is too little calibration data for the interval that was asked for."""


class NumericalWarning(UserWarning):
    """A computation was repaired by more than round-off, or did not converge."""
