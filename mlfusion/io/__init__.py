"""Files in and out: tables of readings, and rasters."""

from mlfusion.io.grid_writer import write_grid
from mlfusion.io.grids import read_grid

__all__ = ["read_grid", "write_grid"]
