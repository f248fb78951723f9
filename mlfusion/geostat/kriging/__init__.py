"""Kriging solvers: by step, dense, local and over blocks."""
