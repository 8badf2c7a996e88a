"""Turn any input, once, into a store that screens at full speed."""

import os
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from fkf_dask.data.dataset import Dataset
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError
from fkf_dask.execution.plan import plan_blocks
from fkf_dask.execution.runtime import Runtime, active_client, reading_for, unique_name
from fkf_dask.execution.staging import through_copy
from fkf_dask.formats.opening import files_of
from fkf_dask.formats.store import (
    CHUNK_BYTES,
    SparseWriter,
    chunk_width,
    create_dense,
    finish_store,
)
from fkf_dask.inputs import Paired, open_features, open_paired
from fkf_dask.kernels.values import as_numbers
from fkf_dask.messages import progress as show_progress
from fkf_dask.options import PLACES, ReadOptions, RunOptions, Settings, check_names, specs
from fkf_dask.storage.atomic import check_apart, check_target, staged
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch


def convert(
    source: Any,
    store: str | os.PathLike[str],
    response: Any = None,
    *,
    memory: int | str | None = None,
    progress: bool = False,
    force: bool = False,
    **options: Any,
) -> None:
    """Write any input that `screen` takes to a column-chunked Zarr store, with its names and ids.

    Parameters
    ----------
    source : array, table, path or URL
    store : path or URL
        It appears only once it is complete.
    response : values, or a column's name, optional
        Stored as the response that `screen` uses by default.
    memory, progress, **options
        As for `screen`; `options` are those for reading, `temp_dir` and `storage_options`.
    force : bool
        Replace an earlier store.
    """
    check_names(options, [*specs(ReadOptions), *PLACES])
    settings = Settings.of(memory=memory, progress=progress, **options)
    with reading_for(settings) as reading:
        source, target = reading.located(source), Location.of(store, reading.storage_options)
        check_apart([target], files_of(source, reading))
        check_target(target, force, folder=True)
        if response is None and settings.read.response_file is None:
            dataset = open_features(source, reading)
        else:
            dataset = with_response(open_paired(source, response, reading))
        size = int(dataset.matrix.column_bytes * dataset.matrix.shape[1])
        with staged(target, force, True, size, settings.run.temp_dir) as draft:
            write_store(dataset, draft, settings.run, reading.scratch)
            reading.inputs.check()


def with_response(paired: Paired) -> Dataset:
    name = str(paired.response.name)
    columns = {**paired.dataset.sample_columns, name: paired.response}
    return replace(paired.dataset, sample_columns=columns, default_response=name)


def write_store(dataset: Dataset, path: str, options: RunOptions, scratch: Scratch) -> None:
    source, runtime = dataset.matrix, Runtime.local(options)

    def workspace(width: int) -> float:
        # The block in column order, and a chunk's copies on its way through Zarr's codecs.
        block = width * source.column_bytes
        return 2 * block + 3 * min(block, max(CHUNK_BYTES, source.column_bytes))

    matrix, plan = source, plan_blocks(source, workspace, runtime)
    if plan.needs_copy:
        matrix, plan = through_copy(source, workspace, runtime, scratch, advise=False)
    (n, p), dtype = matrix.shape, matrix.dtype.newbyteorder("=")
    with show_progress("Writing", p, "columns", options.progress) as advance:
        if matrix.density is not None:
            writer = SparseWriter(path, dtype)
            for start, stop in pairwise(plan.edges.tolist()):
                writer.append(as_numbers(matrix.read(slice(0, n), slice(start, stop))))
                advance(stop - start)
            writer.close()
        else:
            widest = int(np.diff(plan.edges).max())
            width = min(widest, chunk_width(matrix.shape, dtype.itemsize))
            array = create_dense(path, matrix.shape, dtype, width, matrix.sentinel)
            # Blocks are whole chunks of the store, so each chunk has one writer.
            edges = np.r_[0 : p : widest // width * width, p]

            def write(block: Any, block_id: tuple[int, int]) -> np.ndarray:
                values = _filled(block, matrix.sentinel).astype(dtype, copy=False)
                for at in range(0, values.shape[1], width):
                    chunk, first = values[:, at : at + width], int(edges[block_id[1]]) + at
                    array[:, first : first + chunk.shape[1]] = chunk
                return np.array([[values.shape[1]]])

            # A Dask array may live on a cluster; then it is fetched from there a block at a time.
            fetched = matrix.location is None and active_client() is not None
            to_dask = Matrix.to_dask if fetched else type(matrix).to_dask
            blocks = to_dask(matrix, np.array([0, n]), edges, unique_name("read"), False)
            meta = np.empty((0, 0), int)
            writes = blocks.map_blocks(write, chunks=(1, 1), name=unique_name("write"), meta=meta)

            def receive(index: int, count: np.ndarray) -> None:
                advance(int(count[0, 0]))

            runtime.compute(writes, range(len(edges) - 1), plan.concurrency, receive, str)
    finish_store(path, dataset)


def _filled(block: Any, sentinel: int | None) -> np.ndarray:
    if not np.ma.is_masked(block):
        return np.asarray(block)
    if block.dtype.kind != "f" and sentinel is None:
        raise InputError("Masked integers have no place in a store. Convert them to floats first.")
    return block.filled(np.nan if sentinel is None else sentinel)
