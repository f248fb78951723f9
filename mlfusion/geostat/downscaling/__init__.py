"""Nonparametric statistical downscaling (Wilkie et al. 2019; Zou 2025), on arrays."""
