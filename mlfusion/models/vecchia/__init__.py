"""The non-stationary, multi-platform Gaussian model."""
