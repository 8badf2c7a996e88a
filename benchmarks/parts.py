"""A Parquet table in many parts: how the time and the peak memory grow with their number."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import command, table

COLUMNS = 200
#: Ten times the parts may take this many times as long.
MOST_GROWTH = 13
#: The budget of 256 MiB, and 400 MB for Python and its libraries.
ALLOWED_PEAK_MB = 668


def _write_part(folder: Path, number: int, n_rows: int) -> None:
    """Write one part: float32 noise, and a response that depends on its first two columns."""
    columns = np.random.default_rng(number).standard_normal((COLUMNS, n_rows), np.float32)
    names = [*(f"x{position}" for position in range(COLUMNS)), "y"]
    part = pa.table([*columns, columns[0] + columns[1]], names)
    pq.write_table(part, folder / f"part.{number}.parquet")


def parquet_parts(
    folder: Path, counts: Sequence[int] = (100, 200, 1000, 2000), rows_per_part: int = 500
) -> None:
    """Print the command's time and peak under a budget of 256 MiB, for each number of parts."""
    parts = folder / "parquet-parts"
    parts.mkdir()

    def rows() -> Iterator[list[Any]]:
        seconds: dict[int, float] = {}
        for count in sorted(counts):
            for number in range(max(seconds, default=0), count):
                _write_part(parts, number, rows_per_part)
            run = command("screen", parts, "--response", "y", "-d", 2, "--memory", "256MiB")
            seconds[count] = run.seconds
            growth = run.seconds / seconds[count // 10] if count // 10 in seconds else ""
            yield [count, count * rows_per_part, run.seconds, growth, run.peak_mb]

    growth = f"Over a tenth of the parts (at most {MOST_GROWTH})"
    table(["Parts", "Rows", "Seconds", growth, f"Peak, MB (at most {ALLOWED_PEAK_MB})"], rows())
