"""Blend gridded products with each other."""

from mlfusion.products.car import CARBlender
from mlfusion.products.downscaler import Downscaler
from mlfusion.products.temporal.dynamic import DynamicESTARFM
from mlfusion.products.temporal.starfm import ESTARFM, STARFM

__all__ = ["ESTARFM", "STARFM", "CARBlender", "Downscaler", "DynamicESTARFM"]
