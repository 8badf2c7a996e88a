"""Worker processes: against threads, on a billion columns, and what the scheduler costs."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from distributed import Client

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table
from benchmarks.stores import opened
from fkf_dask.base.options import RunOptions, ScoreOptions
from fkf_dask.cli.clusters import ClusterConfig
from fkf_dask.execution import plan
from fkf_dask.execution.graph import score_blocks
from fkf_dask.execution.runtime import Runtime
from fkf_dask.scorers.kolmogorov import KolmogorovScorer

ROWS, CHUNK = 64, 100_000


@contextmanager
def two_workers() -> Iterator[Client]:
    with ExitStack() as stack:
        yield stack.enter_context(Client(ClusterConfig(scale=2).start(stack), set_as_default=False))


def workers(folder: Path) -> None:
    command("simulate", "4", store := folder / "s.zarr", "-n", 1000, "-p", 1_000_000)
    screen = partial(fkf.screen, store, kernel="numba")
    convert = partial(fkf.convert, store, folder / "copy.zarr", force=True)
    with two_workers() as client:
        cases = {
            "`screen`": (screen, 7),
            "`screen`, `top_only`": (partial(screen, top_only=True), 7),
            "`convert`": (convert, 1),
        }
        pairs = {
            name: side_by_side({"a": call, "b": partial(call, client=client)}, rounds).values()
            for name, (call, rounds) in cases.items()
        }
    rows = ([name, threads, far, far / threads] for name, (threads, far) in pairs.items())
    table(["1,000 x 1,000,000 (4 GB)", "Two threads, s", "Two workers, s", "Ratio"], rows)


def _noise(planted: dict[int, np.ndarray], block_id: tuple[int, int]) -> np.ndarray:
    block = np.random.default_rng(block_id[1]).random((ROWS, CHUNK), np.float32)
    for position, values in planted.items():
        if position // CHUNK == block_id[1]:
            block[:, position % CHUNK] = values
    return block


def _peak_mb() -> float:
    """Of this program alone: `ru_maxrss` starts at the size of the process that started it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _lazy_run(p: int, on_cluster: bool) -> list[Any]:
    rng = np.random.default_rng(0)
    y, noise = rng.normal(size=ROWS), 0.2 * rng.normal(size=(3, ROWS))
    planted = {7: y + noise[0], p // 2: np.exp(noise[1] - y), p - 1: (y + noise[2]) ** 3}
    chunks = ((ROWS,), (CHUNK,) * (p // CHUNK))
    X = da.map_blocks(partial(_noise, planted), chunks=chunks, meta=np.empty((0, 0), np.float32))
    with ExitStack() as stack:
        client = stack.enter_context(two_workers()) if on_cluster else None
        started = time.perf_counter()
        result = fkf.screen(X, y, 10, top_only=True, memory="256MiB", client=client)
        seconds = time.perf_counter() - started
        theirs = max(client.run(_peak_mb).values()) if client else ""
    ranks = {at: rank for rank, at in enumerate(result.selected.tolist(), 1)}
    found = ", ".join(str(ranks.get(at, "over 10")) for at in planted)
    return [p, "two workers" if client else "two threads", seconds, _peak_mb(), theirs, found]


def _lazy(p: int, on_cluster: bool) -> None:
    program = f"import json, {__name__} as b; print(json.dumps(b._lazy_run({p}, {on_cluster})))"
    row = json.loads(subprocess.check_output([sys.executable, "-c", program]))
    table(["p", "On", "Seconds", "Driver's peak, MB", "A worker's, MB", "Planted ranks"], [row])


def lazy(folder: Path) -> None:
    _lazy(10**8, on_cluster=False)


def billion(folder: Path) -> None:
    _lazy(10**9, on_cluster=True)


def scheduling(folder: Path) -> None:
    """Blocks that are nearly empty, so the driver and the scheduler, one process, do the work."""
    count, width, y = 2000, 16, np.arange(ROWS)
    shape = (ROWS, count * width)
    sources = {
        "Zarr": zarr.create_array(folder / "X", shape=shape, chunks=(ROWS, width), dtype="i1"),
        "Dask array": da.zeros(shape, chunks=(ROWS, width), dtype="i1"),
    }
    tiny = {"_SMALLEST_WORTH_A_TASK": 1, "_BLOCK_BYTES": {"cluster": 1}}

    def rows(client: Client) -> Iterator[list[Any]]:
        for name, source in sources.items():
            started = time.process_time()
            blocks = fkf.screen(source, y, 10, top_only=True, client=client).run["blocks_scored"]
            yield [name, blocks, 1e3 * (time.process_time() - started) / blocks]

    with two_workers() as client, mock.patch.multiple(plan, **tiny):
        table(["Source", "Blocks", "Driver and scheduler, ms a block"], rows(client))
    huge = zarr.create_array(folder / "Y", shape=(1000, 10**9), chunks=(1000, 2000), dtype="f4")
    matrix, slicing = opened(huge).matrix, fkf.slice_response(np.arange(1000))
    scorer = KolmogorovScorer(slicing.layout, slicing.used, ScoreOptions(), "numba")

    def graphs() -> Iterator[list[Any]]:
        for count in (100, 1000):
            started = time.perf_counter()
            runtime = Runtime(RunOptions(), 2**33, threads=4, processes=count, client=object())
            planned = plan.plan_blocks(matrix, plan.scoring_workspace(matrix, scorer), runtime)
            lazy = score_blocks(matrix, scorer, planned, runtime)
            graph = dict(lazy.__dask_optimize__(lazy.dask, list(flatten(lazy.__dask_keys__()))))
            size = len(cloudpickle.dumps(graph)) / 1e6
            yield [count, lazy.npartitions, len(graph), size, time.perf_counter() - started]

    table(["Workers", "Blocks", "Graph nodes", "Pickled, MB", "Plan and graph, s"], graphs())
