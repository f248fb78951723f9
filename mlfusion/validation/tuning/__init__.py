"""Sweeps, the choice of the penalty, and files of settings."""
