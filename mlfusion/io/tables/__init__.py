"""Read and write tables of readings and places."""
