"""Covariances and the solvers built on them: arrays in, arrays out. Internal."""
