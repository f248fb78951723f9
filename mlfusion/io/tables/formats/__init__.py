"""Open each format of table as a frame of cells."""
