"""Kriging in space and time, as an estimator."""
