"""Run the command line as ``python -m mlfusion``."""

from mlfusion.cli import main

if __name__ == "__main__":
    main()
