"""Growth with columns and rows, and data beyond the machine's memory."""

import json
import shutil
from pathlib import Path
from typing import Any

import psutil

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table

_HEADER = ["n", "p", "GB", "Screening, s", "Command, s", "Peak, MB", "Allowed, MB", "Planted first"]


def _screened(folder: Path, n: int, p: int) -> list[Any]:
    store = folder / "store.zarr"
    command("simulate", "4", store, "-n", n, "-p", p)
    run = command("screen", store, "--memory", "1GiB", "--kernel", "numba", "--json")
    shutil.rmtree(store)
    told = json.loads(run.output)
    planted = sum(row["index"] < 3 for row in told["top"][:3])
    allowed = (2**30 + 32 * p) / 1e6 + 400
    return [
        n,
        p,
        4 * n * p / 1e9,
        told["seconds"],
        run.seconds,
        run.peak_mb,
        allowed,
        f"{planted} of 3",
    ]


def shapes(folder: Path) -> None:
    stores = {p: folder / f"{p}.zarr" for p in (200_000, 2_000_000)}
    for p, store in stores.items():
        command("simulate", "4", store, "-p", p)
    times = side_by_side(
        {str(p): lambda s=s: fkf.screen(s, kernel="numba") for p, s in stores.items()}
    )
    few, many = times.values()
    table(["200 x 200,000, s", "200 x 2,000,000, s", "Ratio"], [[few, many, many / few]])
    table(_HEADER, (_screened(folder, n, p) for n, p in ((100, 20_000_000), (1_000_000, 500))))


def beyond_ram(folder: Path) -> None:
    size = max(32e9, 1.25 * psutil.virtual_memory().total)
    table(_HEADER, [_screened(folder, 1000, int(size / 4000))])
