"""Run a task on a few columns that lie scattered over a matrix, reading only their chunks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fkf_dask.base.messages import progress
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.views import PickedColumns
from fkf_dask.execution.graph import score_blocks
from fkf_dask.execution.plan import Workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.execution.staging import plan_with_copy_if_needed
from fkf_dask.kernels.arrays import pieces_of
from fkf_dask.storage.scratch import Scratch

_VALUES_AT_ONCE = 2**18
_BYTES_FOR_A_VALUE = 64  # That a task may use, the value's own included.

#: Takes some of the picked columns' values, and the place of the first among all that are picked.
PickedTask = Callable[[np.ndarray, int], Any]


def least_picking_bytes(matrix: Matrix) -> int:
    """Return about the least memory in which `map_picked` can read this matrix."""
    reading = 2 * matrix.chunk_bytes + 2 * matrix.read_copies * matrix.column_bytes
    return int(reading) + _BYTES_FOR_A_VALUE * max(matrix.shape[0], _VALUES_AT_ONCE)


def map_picked(
    task: PickedTask,
    matrix: Matrix,
    positions: np.ndarray,
    receive: Callable[[Any], None],
    runtime: Runtime,
    scratch: Scratch,
) -> None:
    """Run `task` on the columns at increasing `positions`, a few at a time.

    A stored matrix is read by Dask's threads or the cluster's workers, in blocks that follow its
    chunks. The driver fetches the columns of any other. `receive` gets the results in any order.
    """
    n = matrix.shape[0]
    most = max(1, _VALUES_AT_ONCE // n)
    if matrix.location is None:
        for first in range(0, len(positions), most):
            receive(task(matrix.columns(positions[first : first + most]), first))
        return
    workspace = Workspace(lambda width: _BYTES_FOR_A_VALUE * n * min(width, most))
    matrix, plan = plan_with_copy_if_needed(matrix, workspace, runtime, scratch)
    edges = np.unique(np.searchsorted(positions, plan.edges))
    pieces = np.union1d(np.searchsorted(positions, plan.pieces), np.arange(0, len(positions), most))
    plan = replace(plan, edges=edges, pieces=pieces)
    picked = PickedColumns(matrix, positions)
    results = score_blocks(
        picked, partial(_on_each_piece, task), plan, runtime, "Reading the best columns"
    )
    with progress("Reading", len(positions), "columns", runtime.options.progress) as advance:

        def receive_block(block: int, boxed: np.ndarray) -> None:
            for result in boxed[0, 0]:
                receive(result)
            boxed[0, 0] = None  # Dask's threads keep the box to the end.
            advance(int(edges[block + 1] - edges[block]))

        blocks = range(len(edges) - 1)
        runtime.compute(results, blocks, plan.concurrency, receive_block, "block {}".format)


def _on_each_piece(task: PickedTask, block: Any, start: int) -> list[Any]:
    return [task(values, start + offset) for offset, values in pieces_of(block)]
