"""Score models on readings that they never saw."""
