"""Copy a matrix that tasks cannot read as it is: its chunks are too wide, or out of reach."""

import os
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.base.messages import note, progress, warn
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.spill import SpillMatrix, Tile, write_tile
from fkf_dask.execution.plan import BlockPlan, Workspace, fitting_concurrency, plan_blocks
from fkf_dask.execution.runtime import Runtime, unique_name
from fkf_dask.storage.scratch import Scratch

_TILE_BYTES = 2**26


def by_columns(
    matrix: Matrix, workspace: Workspace, runtime: Runtime, scratch: Scratch, advise: bool = True
) -> tuple[Matrix, BlockPlan]:
    """The matrix, or a temporary copy where the budget needs one; and a plan for reading that."""
    if not (plan := plan_blocks(matrix, workspace, runtime)).needs_copy:
        return matrix, plan
    copy = _column_copy(matrix, runtime, scratch, advise)
    return copy, plan_blocks(copy, workspace, runtime)


def within_reach(matrix: Matrix, runtime: Runtime, scratch: Scratch) -> Matrix:
    """The matrix, once the workers are known to read it; or for a table, the driver's copy."""
    try:
        for place in matrix.places:
            runtime.check_visible(place, matrix.parser)
        return matrix
    except InputError as error:
        if matrix.parser is None:
            raise
        note(f"{error} So the driver reads it.")
    if matrix.fits_driver:
        return ArrayMatrix(matrix.whole(), ours=True)
    runtime.check_visible(scratch.path)
    return _column_copy(matrix, Runtime.local(runtime.options), scratch, advise=False)


def _column_copy(matrix: Matrix, runtime: Runtime, scratch: Scratch, advise: bool) -> Matrix:
    copies = matrix.read_copies + (1 if matrix.density is None else 3)
    row_bytes = matrix.column_bytes / matrix.shape[0]
    smallest = row_bytes * matrix.chunks[0] * matrix.chunks[1] * copies + matrix.chunk_bytes
    concurrency = fitting_concurrency(smallest, matrix, runtime, "Reading one stored chunk")
    size = min(_TILE_BYTES, (runtime.memory // concurrency - matrix.chunk_bytes) / copies)
    rows, columns = matrix.tiles(size)
    total = int(matrix.column_bytes * matrix.shape[1])
    scratch.check_room(total)
    if advise:
        warn(
            "The data's chunks span too many columns for the memory budget, so it goes through a "
            f"temporary column-chunked copy ({size_text(total)} in "
            f"{os.path.dirname(scratch.path)}). To do that only once, use fkf-dask convert."
        )
    name = unique_name("copy")
    stem = f"{scratch.path}/{name}"
    runtime.check_visible(scratch.path)

    def write(block: Any, block_id: tuple[int, int]) -> np.ndarray:
        down, across = block_id
        written = np.empty((1, 1), object)
        written[0, 0] = write_tile(
            f"{stem}-{down}-{across}", int(rows[down]), int(columns[across]), block
        )
        return written

    source = matrix.to_dask(rows, columns, unique_name("read"), runtime.client is not None)
    writes = source.map_blocks(write, chunks=(1, 1), name=name, meta=np.empty((0, 0), object))
    tiles: dict[int, Tile] = {}
    with progress("Copying", writes.npartitions, "tiles", runtime.options.progress) as advance:

        def receive(index: int, written: np.ndarray) -> None:
            tiles[index] = written[0, 0]
            advance(1)

        runtime.compute(writes, range(writes.npartitions), concurrency, receive, "tile {}".format)
    copy = SpillMatrix(list(tiles.values()), matrix.dtype, scratch, "")
    copy.sentinel = matrix.sentinel
    return copy
