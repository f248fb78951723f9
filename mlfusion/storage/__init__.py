"""Fitted models in files that hold no code."""

from mlfusion.storage.files import load, save

__all__ = ["load", "save"]
