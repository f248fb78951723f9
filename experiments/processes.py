"""Time whole processes, as a user waits for them. Needs Linux."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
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
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            stdout=printed,
            stderr=errors,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        printed.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{errors.read()[-2000:]}")
        cpu_seconds = usage.ru_utime + usage.ru_stime
        return Cost(seconds, cpu_seconds, usage.ru_maxrss * 1024 / 1e9, printed.read())


def typical(costs: Sequence[Cost]) -> Cost:
    """Return the median times and the greatest memory of repeated runs."""
    seconds, cpu_seconds, gigabytes, printed = zip(*costs, strict=True)
    return Cost(median(seconds), median(cpu_seconds), max(gigabytes), printed[-1])
