"""Time whole processes, as a user waits for them. Needs Linux."""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

MLFUSION = (sys.executable, "-m", "mlfusion")


class Cost(NamedTuple):
    """Wall and processor seconds, peak resident memory in GB, and what the process printed."""

    seconds: float
    cpu_seconds: float
    gigabytes: float
    printed: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.cpu_seconds:.1f} CPU s, {self.gigabytes:.2f} GB"


def run(command: Sequence[object], folder: Path, cores: int | None = None) -> Cost:
    """Run a command in a folder, on all cores or pinned to so many."""
    # A process inherits its parent's peak memory, so a small one of this script starts it.
    launch = [sys.executable, __file__, cores or os.cpu_count(), *command]
    done = subprocess.run(list(map(str, launch)), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    seconds, cpu_seconds, gigabytes = map(float, done.stderr.split()[-3:])
    return Cost(seconds, cpu_seconds, gigabytes, done.stdout)


def typical(costs: Sequence[Cost]) -> Cost:
    """Return the median times and the greatest memory of repeated runs."""
    seconds, cpu_seconds, gigabytes, printed = zip(*costs, strict=True)
    return Cost(median(seconds), median(cpu_seconds), max(gigabytes), printed[-1])


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
    start = time.perf_counter()
    code = subprocess.call(sys.argv[2:])
    spent, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print("\n", spent, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 976_562, file=sys.stderr)
    sys.exit(code)
