"""Maps and zonal means of a fitted model."""
