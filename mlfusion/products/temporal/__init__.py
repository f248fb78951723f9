"""Blend fine images of a few dates with frequent coarse ones."""

from mlfusion.products.temporal.dynamic import DynamicESTARFM
from mlfusion.products.temporal.estarfm import ESTARFM
from mlfusion.products.temporal.starfm import STARFM

__all__ = ["ESTARFM", "STARFM", "DynamicESTARFM"]
