"""Forecasts of the next steps, at the sensors and elsewhere."""
