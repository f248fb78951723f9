"""Lay out maps, and write them a tile at a time."""
