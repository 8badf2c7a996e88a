"""Make a temporary copy of a matrix that tasks cannot read as it is.

Its stored chunks may span too many columns for the memory budget, it may lie in so many files that
no block can afford to open them all, or a cluster's workers may be unable to read its files.
"""

import os
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, TransientError, size_text
from fkf_dask.base.messages import note, progress, warn
from fkf_dask.base.task_names import unique_name
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.data.spill import SpillMatrix, Tile, write_tile
from fkf_dask.execution.plan import BlockPlan, Workspace, fitting_concurrency, plan_blocks
from fkf_dask.execution.runtime import Runtime
from fkf_dask.storage.scratch import Scratch

_TILE_BYTES = 2**26
#: Pieces may be this many times narrower than a matrix's `least_width` before a copy pays.
_MOST_NARROWING = 4
_LEAST_SAVING = 3  # A copy must open each file this many times less often than the pieces would.


class _Tiling(NamedTuple):
    """How a matrix is divided into tiles to be copied, and how many of those run at once."""

    rows: Edges
    columns: Edges
    concurrency: int


def plan_with_copy_if_needed(
    matrix: Matrix, workspace: Workspace, runtime: Runtime, scratch: Scratch, advise: bool = True
) -> tuple[Matrix, BlockPlan]:
    """Return a matrix that can be read in column blocks within the budget, and its block plan.

    That is `matrix` itself, or a temporary column-chunked copy in `scratch`. The copy is made if
    the chunks are too wide, when with `advise` a warning suggests converting the data; or if it
    saves opening many files for each block.
    """
    plan = plan_blocks(matrix, workspace, runtime)
    if plan.needs_copy:
        copy = _column_copy(matrix, runtime, scratch, advise)
    elif _copy_pays(matrix, plan, runtime, scratch):
        note("The data is in many parts, so it is read once, into a temporary copy.")
        copy = _column_copy(matrix, runtime, scratch, advise=False)
    else:
        return matrix, plan
    return copy, plan_blocks(copy, workspace, runtime)


def _copy_pays(matrix: Matrix, plan: BlockPlan, runtime: Runtime, scratch: Scratch) -> bool:
    """Return whether a matrix that is stored in bands of rows is faster to copy than to read.

    Each piece of `plan` opens every band. More bands make the pieces narrower too, so that cost
    grows as the square of their number. The run works without the copy, so the answer is no if the
    budget or the disk lacks room for it, or if the workers do not share the temporary folder.
    """
    if _MOST_NARROWING * np.diff(plan.pieces).max() >= matrix.least_width:
        return False
    try:
        tiling = _plan_tiles(matrix, runtime)
        is_in_bands = len(tiling.rows) > 2
        if not is_in_bands or len(plan.pieces) - 1 < _LEAST_SAVING * (len(tiling.columns) - 1):
            return False
        scratch.check_room(_total_bytes(matrix))
        runtime.check_visible(scratch.path)
    except (InputError, TransientError):
        return False
    return True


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


def _total_bytes(matrix: Matrix) -> int:
    """Return the size of a temporary copy of the matrix."""
    return int(matrix.column_bytes * matrix.shape[1])


def _plan_tiles(matrix: Matrix, runtime: Runtime) -> _Tiling:
    """Divide a matrix into tiles that can be copied within the budget, or raise `InputError`."""
    copies = matrix.read_copies + (1 if matrix.density is None else 3)  # Of a tile, in memory.
    value_bytes = matrix.column_bytes / matrix.shape[0]
    smallest_task = value_bytes * matrix.chunks[0] * matrix.chunks[1] * copies + matrix.chunk_bytes
    concurrency = fitting_concurrency(smallest_task, matrix, runtime, "Reading one stored chunk")
    tile_bytes = min(_TILE_BYTES, (runtime.memory // concurrency - matrix.chunk_bytes) / copies)
    return _Tiling(*matrix.tiles(tile_bytes), concurrency)


def _column_copy(matrix: Matrix, runtime: Runtime, scratch: Scratch, advise: bool) -> Matrix:
    """Copy `matrix` into temporary files that are cheap to read by columns, and return the copy.

    Each task copies one tile, a rectangle of whole chunks, so no chunk is read twice. With
    `advise`, warn of the copy.
    """
    row_edges, column_edges, concurrency = _plan_tiles(matrix, runtime)
    total_bytes = _total_bytes(matrix)
    scratch.check_room(total_bytes)
    if advise:
        warn(
            "The data's chunks span too many columns for the memory budget, so it goes through a "
            f"temporary column-chunked copy ({size_text(total_bytes)} in "
            f"{os.path.dirname(scratch.path)}). To do that only once, use fkf-dask convert."
        )
    name = unique_name("copying")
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
    source = matrix.to_dask(row_edges, column_edges, unique_name("reading"), on_cluster)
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
