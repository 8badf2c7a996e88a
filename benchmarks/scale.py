"""Growth with columns and rows, data beyond the machine's memory, and planning alone."""

import json
import pickle
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from dask.core import flatten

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

    def plans() -> Iterator[list[Any]]:
        shape, slicing = (1000, 10**9), fkf.slice_response(np.arange(1000))
        sources = {
            "Zarr": zarr.create_array(
                folder / "X.zarr", shape=shape, chunks=(1000, 2000), dtype="f4"
            ),
            "Dask array": da.zeros(shape, chunks=(1000, 20_000), dtype="f4"),
        }
        for name, source in sources.items():
            started = time.perf_counter()
            lazy = fkf.fused_scores(source, slicing, memory="4GiB")
            planned = time.perf_counter()
            graph = dict(lazy.__dask_optimize__(lazy.dask, list(flatten(lazy.__dask_keys__()))))
            built = time.perf_counter() - planned
            yield [
                name,
                planned - started,
                lazy.npartitions,
                built,
                len(graph),
                len(pickle.dumps(graph)) / 1e6,
            ]

    table(
        ["1,000 x 1e9", "Plan, s", "Blocks", "Optimise, s", "Graph nodes", "Pickled, MB"], plans()
    )


def beyond_ram(folder: Path) -> None:
    size = max(32e9, 1.25 * psutil.virtual_memory().total)
    table(_HEADER, [_screened(folder, 1000, int(size / 4000))])
