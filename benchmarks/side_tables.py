"""What it costs to take many responses from a file."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table

_MOST_FOR_TEN_TIMES = 13
_MOST_OVER_FRAME = 2


def responses(folder: Path, n: int = 500, fewest: int = 10) -> None:
    """Print the time of `screen_many` as the responses grow tenfold, from a file and a frame.

    The data has few columns, so that reading and pairing the responses is much of the work.
    """
    rng = np.random.default_rng(0)
    ids = pd.Index([f"s{row}" for row in range(n)], name="sample")
    data = pd.DataFrame(rng.normal(size=(n, 20)), ids).add_prefix("g")
    screen = partial(fkf.screen_many, data, d=1, kernel="numpy")
    counts = [fewest, 10 * fewest, 100 * fewest]
    seconds = []
    for count in counts:
        values = rng.normal(size=(n, count)).round(4)
        frame = pd.DataFrame(values, ids).add_prefix("t").iloc[rng.permutation(n)]
        path = folder / f"responses-{count}.csv"
        frame.to_csv(path)
        calls = {"file": partial(screen, response_file=path), "frame": partial(screen, frame)}
        seconds.append(side_by_side(calls, rounds=3))
    table(
        ["Responses", "From a file, s", "From a frame, s"],
        (
            [count, times["file"], times["frame"]]
            for count, times in zip(counts, seconds, strict=True)
        ),
    )
    few, more, most = (times["file"] for times in seconds)
    table(
        ["Time of", "Over that of", "Ratio", "At most"],
        [
            [
                f"A file of {counts[1]:,}",
                f"A file of {counts[0]:,}",
                more / few,
                _MOST_FOR_TEN_TIMES,
            ],
            [
                f"A file of {counts[2]:,}",
                f"A file of {counts[1]:,}",
                most / more,
                _MOST_FOR_TEN_TIMES,
            ],
            [
                f"A file of {counts[2]:,}",
                "The same frame",
                most / seconds[2]["frame"],
                _MOST_OVER_FRAME,
            ],
        ],
    )


def peak(folder: Path, n: int = 100_000, count: int = 300) -> None:
    """Print the command's time and peak for many tall responses, under a budget of 256 MiB."""
    rng = np.random.default_rng(0)
    np.save(folder / "X.npy", rng.standard_normal((n, 50), np.float32))
    values = rng.standard_normal((n, count), np.float32)
    pd.DataFrame(values).add_prefix("t").to_parquet(folder / "Y.parquet")
    files = (folder / "X.npy", "--response-file", folder / "Y.parquet")
    run = command("screen-many", *files, "-d", 5, "--memory", "256MiB")
    table(
        ["Responses", "Rows", "Their size, MB", "Seconds", "Peak, MB"],
        [[count, n, values.nbytes / 1e6, run.seconds, run.peak_mb]],
    )
