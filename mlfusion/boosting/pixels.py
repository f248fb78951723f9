"""A coarse product's pixels, as observations of the mean of the nodes within them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlfusion.boosting.encoding import per_row
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_non_negative

_FEWEST_PAIRS = 5  # of a reading and its pixel, below which a correlation means nothing


class Pixels(NamedTuple):
    """What one coarse product says at each training row.

    Rows without a reading stand for their pixel's area. Rows with one calibrate the product.

    Attributes
    ----------
    label : array-like of shape (n,)
        Which pixel covers the row. A label may recur at other time steps.
    value : array-like of shape (n,)
        That pixel's value at the row's step, in the product's own units; NaN if it has none.
    weight : float, default 1.0
        How many readings one pixel at one step counts for, if the product follows them exactly.
    """

    label: ArrayLike
    value: ArrayLike
    weight: float = 1.0


def as_products(pixels: Pixels | Sequence[Pixels] | None) -> list[Pixels]:
    """Return none, one or several products as a list."""
    products = [pixels] if isinstance(pixels, Pixels) else list(() if pixels is None else pixels)
    if not all(isinstance(product, Pixels) for product in products):
        raise InputError("pixels must be Pixels(label, value), or a list of those.")
    return products


class PixelTerm:
    """The loss ``1/2 sum_B w_B ((z_B - a) / b - mean_B (baseline + f))^2`` of one product.

    The gain ``b``, and an offset ``a`` for each step, are fitted to the readings before any tree
    is grown, so a product tells the pattern and the sensors tell the level. ``w_B`` is in
    proportion to the pixel's nodes, and averages the product's weight times its squared
    correlation with the readings.

    Parameters
    ----------
    pixels : Pixels
    step : ndarray of shape (n,)
        Each row's time step, numbered from zero.
    readings, weight, baseline : ndarray of shape (n,)
        NaN and 0 in the first two mark the nodes.

    Attributes
    ----------
    nodes : ndarray of int
        The rows that stand for a pixel's area.
    node_weight : float
        ``w_B`` for each of a pixel's nodes.
    gain : float
        ``b``; NaN if the readings do not reveal it, and the product then has no weight.
    """

    def __init__(
        self, pixels: Pixels, step: Integers, readings: Floats, weight: Floats, baseline: Floats
    ) -> None:
        check_non_negative("The pixels' weight", pixels.weight)
        value = per_row("The pixels' value", pixels.value, len(step), allow_nan=True)
        place = _number_labels(pixels.label, value)
        self.nodes = nodes = np.flatnonzero(np.isnan(readings) & ~np.isnan(value))
        self._pixel = _number_pixels(place, step, nodes, value)

        paired = (weight > 0) & ~np.isnan(value)
        slope, trust = _calibrate(value[paired], readings[paired], place[paired], step[paired])
        self.gain = 1 / slope if slope else np.nan
        self.node_weight = pixels.weight * trust * (self._pixel.max() + 1) / len(nodes)
        wanted = _means(slope * value[nodes] - baseline[nodes], self._pixel)
        self._wanted = wanted + _offsets(wanted, nodes, readings - baseline, weight, place, step)

    def misfit(self, prediction: Floats) -> Floats:
        """Return, at each node, how far its pixel's predicted mean exceeds the observed one."""
        return _means(prediction[self.nodes], self._pixel) - self._wanted

    def loss(self, prediction: Floats) -> float:
        """Return the loss of one prediction for each row."""
        return float(self.node_weight * (self.misfit(prediction) ** 2).sum() / 2)


def _means(values: Floats, group: Integers) -> Floats:
    """Replace each value by the mean of its group."""
    return (np.bincount(group, values) / np.bincount(group).clip(min=1))[group]


def _calibrate(
    value: Floats, readings: Floats, place: Integers, step: Integers
) -> tuple[float, float]:
    """Return the slope of the readings on their pixels' values, and their squared correlation.

    A sensor has a site effect against its pixel, so the comparison is mainly of changes in time.
    A pixel's own noise would flatten the slope, so the step's mean serves as an instrument.
    Both safeguards fade as the record shortens, and one step gives ordinary least squares.
    """
    if len(value) < _FEWEST_PAIRS or not np.ptp(value) or not np.ptp(readings):
        return 0.0, 0.0
    share = 1 / len(np.unique(step))
    z, y = (v - v.mean() for v in (value, readings))
    z, y = (v - (1 - np.sqrt(share)) * _means(v, place) for v in (z, y))
    instrument = share * z + (1 - share) * _means(z, step)
    return float(instrument @ y / (instrument @ z)), float((z @ y) ** 2 / (z @ z) / (y @ y))


def _offsets(
    wanted: Floats, nodes: Integers, target: Floats, weight: Floats, place: Integers, step: Integers
) -> Floats:
    """Return, at each node, by how much its step's readings exceed what their pixels want.

    A reading whose pixel has no nodes is compared with the step's mean pixel. A step without
    readings takes the offset of the others.
    """
    key = step * (place.max() + 2) + place + 1
    own = pd.Series(wanted).groupby(key[nodes]).mean().reindex(key).to_numpy()
    usual = pd.Series(wanted).groupby(step[nodes]).mean().reindex(step).to_numpy()
    excess = target - np.where(np.isnan(own), usual, own)
    weight = np.where(np.isnan(excess), 0, weight)
    if not weight.any():
        return np.full(len(nodes), np.nanmean(target) - wanted.mean())
    total, count = np.bincount(step, weight * np.nan_to_num(excess)), np.bincount(step, weight)
    offset = np.full(len(count), total.sum() / count.sum())
    return np.divide(total, count, out=offset, where=count > 0)[step[nodes]]


def _number_labels(label: ArrayLike, value: Floats) -> Integers:
    if np.shape(label) != value.shape:
        raise InputError(
            f"The pixels' label has shape {np.shape(label)}. Give one for each row of X."
        )
    place = pd.factorize(np.asarray(label))[0]
    if (lacking := (place < 0) & ~np.isnan(value)).any():
        raise InputError(f"Row {lacking.argmax()} has a pixel's value but no label. Add it.")
    return place


def _number_pixels(place: Integers, step: Integers, nodes: Integers, value: Floats) -> Integers:
    """Number the nodes' pixels, counting each step's apart."""
    if not nodes.size:
        raise InputError(
            "No row stands for a pixel's area. Add rows all over the pixels, with the pixel's "
            "value and with NaN in y."
        )
    _, first, pixel = np.unique(
        step[nodes] * (place.max() + 1) + place[nodes], return_index=True, return_inverse=True
    )
    if (differs := value[nodes] != value[nodes[first]][pixel]).any():
        raise InputError(
            f"Row {nodes[differs.argmax()]} differs in value from another row of its pixel and "
            "step. Give the covering pixel's own value, not an interpolated one."
        )
    return pixel
