"""Checked, normalised inputs that every other package trusts. Internal."""
