"""Conformal calibration: from held-out errors to intervals. It knows no model."""

from mlfusion.conformal.quantile import conformal_quantile, weighted_quantile

__all__ = ["conformal_quantile", "weighted_quantile"]
