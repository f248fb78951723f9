"""Describe a network, and flag its faulty readings."""
