"""The ``mlfusion`` command: arguments, progress and exit codes.

Commands import numerical libraries only when they run, so that ``--help`` answers at once.
"""

from mlfusion.cli.app import main

__all__ = ["main"]
