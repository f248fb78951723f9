"""Feature builders for tables of readings, as scikit-learn transformers.

Each takes the common X (``sensor``, ``time``, ``x``, ``y`` and covariates) and returns a
DataFrame. `fit_transform` leaves each row's own sensor out of every field, so it differs from
``fit(X, y).transform(X)``, which treats the rows as new places.
"""

from mlfusion.features.encoders import Calendar, Categories
from mlfusion.features.fields import KNNField, KrigedField, Lags
from mlfusion.features.grids import GridCells
from mlfusion.features.history import GapFiller

__all__ = ["Calendar", "Categories", "GapFiller", "GridCells", "KNNField", "KrigedField", "Lags"]
