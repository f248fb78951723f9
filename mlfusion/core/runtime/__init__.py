"""Threads, workers, progress and late imports."""
