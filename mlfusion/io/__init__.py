"""Files in and out: tables of readings, and rasters."""

from mlfusion.io.grid_writer import write_grid
from mlfusion.io.grids import read_grid
from mlfusion.io.table_writer import write_table
from mlfusion.io.tables import read_sensors

__all__ = ["read_grid", "read_sensors", "write_grid", "write_table"]
