"""Data where it lives: Parquet, queries, and stores behind a slow server."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import fkf_dask as fkf
from benchmarks.measure import command, python, side_by_side, table
from benchmarks.stores import data


def _write(X: np.ndarray, y: np.ndarray, path: Path) -> None:
    pq.write_table(pa.table([*X.T, y], [*(f"x{at}" for at in range(X.shape[1])), "y"]), path)


def parquet(folder: Path) -> None:
    X, y = data(100_000, 1500)
    (parts := folder / "parts").mkdir()
    for at in range(10):
        rows = slice(at * 10_000, (at + 1) * 10_000)
        _write(X[rows], y[rows].astype(float), parts / f"part.{at}.parquet")
    screen = partial(fkf.screen, kernel="numba")
    read, kernel, run = side_by_side(
        {
            "read": partial(pq.read_table, parts),
            "kernel": partial(screen, X, y),
            "run": partial(screen, parts, "y", memory="1GiB"),
        }
    ).values()
    peak = command("screen", parts, "--response", "y", "--memory", "1GiB").peak_mb
    table(
        ["pyarrow's read, s", "Screening in memory, s", "Run, s", "Run over their sum", "Peak, MB"],
        [[read, kernel, run, run / (read + kernel), peak]],
    )
    paths = {p: folder / f"{p}.parquet" for p in (8000, 80_000)}
    for p, path in paths.items():
        _write(*data(200, p), path)
    times = side_by_side({str(p): partial(screen, path, "y") for p, path in paths.items()})
    few, many = times.values()
    table(["200 x 8,000, s", "200 x 80,000, s", "Ratio"], [[few, many, many / few]])


def _batches() -> pa.RecordBatchReader:
    """Return 200,000 x 2,000 values as a stream, whose batches are made as they are read."""
    rng = np.random.default_rng(0)
    names = [*(f"x{column}" for column in range(2000)), "y"]
    columns = (rng.standard_normal((2000, 2000), np.float32) for _ in range(100))
    batches = (pa.record_batch([*X, X[3] + X[5]], names) for X in columns)
    return pa.RecordBatchReader.from_batches(pa.schema(dict.fromkeys(names, pa.float32())), batches)


def streams(folder: Path) -> None:
    path = folder / "table.parquet"
    stream = _batches()
    with pq.ParquetWriter(path, stream.schema, use_dictionary=False) as writer:
        for batch in stream:
            writer.write_batch(batch)
    sources = {
        "A plain stream": "from benchmarks.in_place import _batches; X = _batches()",
        "A lazy Polars query": "import polars; X = polars.scan_parquet(sys.argv[1])",
        "A DuckDB relation": "import duckdb; X = duckdb.read_parquet(sys.argv[1])",
        "The Parquet file's path": "X = sys.argv[1]",
    }
    script = "import sys, fkf_dask; {}; fkf_dask.screen(X, 'y', memory='256MiB')"
    rows = ([name, *python("-c", script.format(code), path)[:2]] for name, code in sources.items())
    table(["200,000 x 2,000", "Seconds", "Peak, MB"], rows)


@contextmanager
def served(folder: Path) -> Iterator[str]:
    program = [sys.executable, "-m", "benchmarks.slow_server", folder]
    with subprocess.Popen(program, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def distant(folder: Path) -> None:
    X, y = data(1000, 300_000)
    np.save(response := folder / "y.npy", y)
    fkf.convert(X, (bucket := folder / "bucket") / "ours")
    zarr.create_array(bucket / "plain", data=X, chunks=(1000, 1000))
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

    def rows(site: str) -> Iterator[list[Any]]:
        settings = {"endpoint_url": site, "key": "dummy", "secret": "dummy"}
        flags = [f"--storage-options={name}={value}" for name, value in settings.items()]
        for name, label in (("ours", "Converted"), ("plain", "Plain Zarr, Zstd, 4 MB chunks")):
            places = {
                "disk": (bucket / name, None, []),
                "HTTP": (f"{site}/bucket/{name}", None, []),
                "S3": (f"s3://bucket/{name}", settings, flags),
            }
            calls = {
                kind: partial(fkf.screen, place, y, kernel="numba", storage_options=options)
                for kind, (place, options, _) in places.items()
            }
            shared = ("--response-file", response, "--kernel", "numba")
            commands = {
                kind: partial(command, "screen", place, *shared, *more)
                for kind, (place, _, more) in places.items()
            }
            for how, each in (("`screen`, warm", calls), ("the command", commands)):
                disk, *others = side_by_side(each, 3).values()
                yield [label, how, disk, *others, *(far / disk for far in others)]

    with served(folder) as site:
        figures = ["Disk, s", "HTTP, s", "S3, s", "HTTP over disk", "S3 over disk"]
        table(["1.2 GB", "Through", *figures], rows(site))
