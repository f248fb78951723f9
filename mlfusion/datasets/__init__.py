"""Simulated data whose truth is known, for demonstrations and tests."""

from mlfusion.datasets.catchment import Catchment, simulate_catchment

__all__ = ["Catchment", "simulate_catchment"]
