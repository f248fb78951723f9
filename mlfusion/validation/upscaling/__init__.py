"""Upscale sensors to a product's pixels or to polygons."""
