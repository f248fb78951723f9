"""Covariance functions, and their fit to readings."""
