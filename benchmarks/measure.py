"""Timing side by side, the peak memory of a command, and tables."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

# A small go-between, since a child's peak memory starts at its parent's size when it is forked.
_WATCHER = (
    "import resource, subprocess, sys; code = subprocess.call(sys.argv[2:]);"
    "open(sys.argv[1], 'w').write(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss));"
    "sys.exit(code)"
)


def side_by_side(calls: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each call. They take turns, after a warm-up, so noise hits them alike.

    With no `rounds`, the warm-up itself counts.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(seconds[1:] or seconds) for name, seconds in times.items()}


class Run(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def command(*arguments: object, status: int = 0) -> Run:
    return python("-m", "fkf_dask", *arguments, status=status)


def python(*arguments: object, status: int = 0) -> Run:
    with tempfile.NamedTemporaryFile("r") as peak:
        program = [sys.executable, *map(str, arguments)]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _WATCHER, peak.name, *program], capture_output=True, text=True
        )
        if done.returncode != status:
            raise RuntimeError(done.stderr)
        unit = 1 if sys.platform == "darwin" else 1024
        return Run(time.perf_counter() - started, int(peak.read()) * unit / 1e6, done.stdout)


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.{1 if value >= 10 else 2}f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
