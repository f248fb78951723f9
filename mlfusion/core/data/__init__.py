"""Checked tables: their rows, sites, coordinates and folds."""
