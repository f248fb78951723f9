"""Blend gridded products with each other."""

from mlfusion.products.car import CARBlender
from mlfusion.products.downscaler import Downscaler
from mlfusion.products.temporal import ESTARFM, STARFM, DynamicESTARFM

__all__ = ["ESTARFM", "STARFM", "CARBlender", "Downscaler", "DynamicESTARFM"]
