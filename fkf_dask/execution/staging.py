"""Make a temporary copy of a matrix that tasks cannot read as it is.

Either its stored chunks span too many columns for the memory budget, or a cluster's workers cannot
read its files.
"""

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


def plan_with_copy_if_needed(
    matrix: Matrix, workspace: Workspace, runtime: Runtime, scratch: Scratch, advise: bool = True
) -> tuple[Matrix, BlockPlan]:
    """Return a matrix that can be read in column blocks within the budget, and its block plan.

    That is `matrix` itself, unless its chunks are too wide. Then it is a temporary column-chunked
    copy in `scratch`, and with `advise` a warning suggests converting the data.
    """
    plan = plan_blocks(matrix, workspace, runtime)
    if not plan.needs_copy:
        return matrix, plan
    copy = _column_copy(matrix, runtime, scratch, advise)
    return copy, plan_blocks(copy, workspace, runtime)


def readable_by_workers(matrix: Matrix, runtime: Runtime, scratch: Scratch) -> Matrix:
    """Return `matrix` if a cluster's workers can read it, or else a copy that the driver makes.

    Only a table that needs a parser is copied: into memory if it fits, or else into `scratch`.
    For any other matrix that the workers cannot read, raise `InputError`.
    """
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
    """Copy `matrix` into temporary files that are cheap to read by columns, and return the copy.

    Each task copies one tile, a rectangle of whole chunks, so no chunk is read twice. With
    `advise`, warn of the copy.
    """
    copies = matrix.read_copies + (1 if matrix.density is None else 3)  # Of a tile, in memory.
    value_bytes = matrix.column_bytes / matrix.shape[0]
    smallest_task = value_bytes * matrix.chunks[0] * matrix.chunks[1] * copies + matrix.chunk_bytes
    concurrency = fitting_concurrency(smallest_task, matrix, runtime, "Reading one stored chunk")
    tile_bytes = min(_TILE_BYTES, (runtime.memory // concurrency - matrix.chunk_bytes) / copies)
    row_edges, column_edges = matrix.tiles(tile_bytes)
    total_bytes = int(matrix.column_bytes * matrix.shape[1])
    scratch.check_room(total_bytes)
    if advise:
        warn(
            "The data's chunks span too many columns for the memory budget, so it goes through a "
            f"temporary column-chunked copy ({size_text(total_bytes)} in "
            f"{os.path.dirname(scratch.path)}). To do that only once, use fkf-dask convert."
        )
    name = unique_name("copy")
    stem = f"{scratch.path}/{name}"
    runtime.check_visible(scratch.path)

    def write(block: Any, block_id: tuple[int, int]) -> np.ndarray:
        down, across = block_id
        written = np.empty((1, 1), object)
        written[0, 0] = write_tile(
            f"{stem}-{down}-{across}", int(row_edges[down]), int(column_edges[across]), block
        )
        return written

    on_cluster = runtime.client is not None
    source = matrix.to_dask(row_edges, column_edges, unique_name("read"), on_cluster)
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
