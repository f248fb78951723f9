"""Latent Gaussian fields, seen by sensors and pixels: from rows to a system, and the estimators."""
