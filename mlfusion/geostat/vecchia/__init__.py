"""One non-stationary Gaussian field, seen by several platforms, under Vecchia's approximation."""
