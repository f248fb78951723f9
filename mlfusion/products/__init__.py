"""Blend gridded products with each other."""
