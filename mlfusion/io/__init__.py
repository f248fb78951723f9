"""Files in and out: tables of readings, and rasters."""

from mlfusion.io.maps.writer import write_grid
from mlfusion.io.rasters.reader import read_grid
from mlfusion.io.tables.reader import read_sensors
from mlfusion.io.tables.writer import write_table

__all__ = ["read_grid", "read_sensors", "write_grid", "write_table"]
