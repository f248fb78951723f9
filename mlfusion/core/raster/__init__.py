"""Rasters as labelled and as plain arrays."""
