"""Read rasters, whole or by window."""
