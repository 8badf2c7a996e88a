"""From Zarr on two cores: codecs, the pipeline's overhead, checkpoints and layouts."""

import json
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr
from zarr.codecs import BloscCodec, ZstdCodec

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table
from fkf_dask.base.options import ReadOptions, ScoreOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.formats.store import chunk_width, create_dense, finish_store
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.storage.scratch import Scratch

N, P = 200, 1_000_000


def data(n: int = N, p: int = P) -> tuple[np.ndarray, np.ndarray]:
    X = np.random.default_rng(0).standard_normal((p, n), np.float32).T
    return X, X[:, 0] + X[:, 1]


def opened(source: Any) -> Dataset:
    return open_dataset(source, Reading(ReadOptions(), 2**32, Scratch()))


def size_of(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def codecs(folder: Path) -> None:
    X, y = data(N, P // 2)
    paths = {}
    for megabytes in (1, 4, 8, 32):
        paths[f"ours: checksum only, {megabytes} MiB"] = path = folder / f"{megabytes}.zarr"
        create_dense(str(path), X.shape, X.dtype, chunk_width(X.shape, 4, megabytes * 2**20))[:] = X
        finish_store(str(path), opened(X))
    for name, codec in {
        "none": None,
        "Blosc LZ4": BloscCodec(cname="lz4"),
        "Zstd": ZstdCodec(),
    }.items():
        paths[f"plain Zarr: {name}, 8 MiB"] = path = folder / f"{name}.zarr"
        zarr.create_array(path, data=X, chunks=(N, 10_000), compressors=codec)
    times = side_by_side(
        {name: partial(fkf.screen, path, y, kernel="numba") for name, path in paths.items()}
    )
    table(
        ["Store", "Size, MB", "Screen, s"], ([k, size_of(paths[k]) / 1e6, times[k]] for k in paths)
    )


def pipeline(folder: Path) -> None:
    X, y = data()
    fkf.convert(X, ours := folder / "ours.zarr", y)
    zarr.create_array(plain := folder / "plain.zarr", data=X, chunks=(N, 10_000))
    slicing = fkf.slice_response(y)
    scorer = KolmogorovScorer(slicing.layout, slicing.used, ScoreOptions(), "numba")

    def screen(source: Path = ours, **options: Any) -> None:
        with dask.config.set(num_workers=options.pop("threads", 2)):
            fkf.screen(source, y, kernel="numba", **options)

    def overheads() -> Iterator[list[Any]]:
        for name, path in (("ours", ours), ("plain Zarr, Zstd", plain)):
            matrix = opened(path).matrix
            spans = [slice(*pair) for pair in pairwise(matrix.edges(matrix.chunks[1]).tolist())]
            blocks = [matrix.read(slice(0, N), span) for span in spans]
            with ThreadPoolExecutor(2) as pool:
                calls = {
                    "read": lambda m=matrix, s=spans: list(
                        pool.map(lambda c: m.read(slice(0, N), c).shape, s)
                    ),
                    "kernel": lambda b=blocks: list(pool.map(scorer, b)),
                    "run": partial(screen, path),
                }
                read, kernel, run = side_by_side(calls).values()
            yield [name, read, kernel, run, run / (read + kernel)]

    table(["Store", "Reading, s", "Kernel, s", "Run, s", "Run over their sum"], overheads())
    # The kernel alone, with no reading and no Dask, shows what the two cores can give.
    pieces = np.array_split(X, 50, axis=1)
    with ThreadPoolExecutor(2) as pool:
        times = side_by_side(
            {
                "1 thread": partial(screen, threads=1),
                "2 threads": screen,
                "1 bare kernel": lambda: list(map(scorer, pieces)),
                "2 bare kernels": lambda: list(pool.map(scorer, pieces)),
            },
            7,
        )
    pairs = [(times[f"1 {kind}"], times[f"2 {kind}s"], kind) for kind in ("bare kernel", "thread")]
    table(["On", "One, s", "Two, s", "Speed-up"], ([f"{k}s", a, b, a / b] for a, b, k in pairs))
    kept = side_by_side(
        {"off": screen, "on": lambda: screen(checkpoint=folder / uuid.uuid4().hex)}, 31
    )
    table(
        ["Without a checkpoint, s", "With, s", "Ratio"],
        [[*kept.values(), kept["on"] / kept["off"]]],
    )


def layouts(folder: Path) -> None:
    X, y = data(5000, 50_000)
    X = np.ascontiguousarray(X)
    np.save(response := folder / "y.npy", y)
    path = folder / "X"
    write = partial(zarr.create_array, path, data=X, compressors=None)
    writers = {
        "converted store": lambda: fkf.convert(X, path),
        "Zarr, chunks of 50 rows": partial(write, chunks=(50, 50_000)),
        "Zarr, tiles of 1,000 x 1,000": partial(write, chunks=(1000, 1000)),
        "Zarr, shards of 250 x 250 chunks": partial(write, chunks=(250, 250), shards=(2500, 5000)),
        ".npy in C order": lambda: path.mkdir() or np.save(path / "X.npy", X),
    }

    def rows() -> Iterator[list[Any]]:
        for name, writer in writers.items():
            writer()
            source = next(path.glob("X.npy"), path)
            run = command(
                "screen",
                source,
                "--response-file",
                response,
                "--memory",
                "256MiB",
                "--temp-dir",
                folder,
                "--json",
            )
            copied = any("temporary" in warning for warning in json.loads(run.output)["warnings"])
            yield [name, run.seconds, run.peak_mb, "yes" if copied else "no"]
            shutil.rmtree(path)

    table(["1 GB under --memory 256MiB", "Seconds", "Peak, MB", "Temporary copy"], rows())
