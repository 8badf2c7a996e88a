"""Build the Dask task graph: `map_blocks` of one scorer over full-height column blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.task_names import unique_name
from fkf_dask.data.matrix import Matrix, chunk_sizes
from fkf_dask.data.pieces import LazyBlock
from fkf_dask.execution.heap import reusing_memory
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.scorers.base import BlockScorer


def score_blocks(
    matrix: Matrix,
    task: Callable[[Any, int], Any],
    plan: BlockPlan,
    runtime: Runtime,
    label: str = "Screening",
) -> da.Array:
    """Return a lazy object array, of shape (1, blocks), of `task(block, first_column)`'s results.

    `task`, with the sliced response that it holds, is a single node of the graph. A stored matrix
    is part of that node, and each task reads its block for itself. For any other matrix, keeping
    the row axis lets Dask fuse each block with its scoring. So a block never waits in memory or
    moves between workers, as it could with `drop_axis`. The tasks are named after `label`.
    """
    is_stored = matrix.location is not None
    arrays = []
    if not is_stored:
        row_edges = np.array([0, matrix.shape[0]])
        on_cluster = runtime.client is not None
        arrays = [matrix.to_dask(row_edges, plan.edges, unique_name("reading"), on_cluster)]
    node = _SharedNode(task, plan, matrix if is_stored else None)
    shared = dask.delayed(node, name=unique_name("shared setup"), traverse=False)
    chunks = ((1,), (1,) * (len(plan.edges) - 1))
    meta = np.empty((0, 0), object)
    return da.map_blocks(
        _run_task, shared, *arrays, chunks=chunks, name=unique_name(label), meta=meta
    )


@dataclass(frozen=True)
class _SharedNode:
    """What every block's task needs, as one graph node that is sent once to each worker."""

    task: Callable[[Any, int], Any]
    plan: BlockPlan
    matrix: Matrix | None  # None if Dask hands each task its block.


def _run_task(shared: _SharedNode, block: Any = None, *, block_id: tuple[int, int]) -> np.ndarray:
    """Run the shared task on one block of columns, and return its result in a 1 x 1 object array.

    For a stored matrix no `block` is passed, and the task reads the columns piece by piece.
    """
    plan = shared.plan
    result = np.empty((1, 1), object)
    start, stop = plan.edges[block_id[1] : block_id[1] + 2].tolist()
    if shared.matrix is not None:
        first, last = np.searchsorted(plan.pieces, [start + 1, stop])
        block = LazyBlock(
            shared.matrix, [start, *plan.pieces[first:last].tolist(), stop], plan.ahead
        )
    with reusing_memory():
        result[0, 0] = shared.task(block, start)
    return result


def lazy_scores(matrix: Matrix, scorer: BlockScorer, runtime: Runtime) -> da.Array:
    """Return every column's score as a lazy Dask array of shape (p,), with a chunk a block."""
    plan = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)
    results = score_blocks(matrix, partial(_checked_scores, scorer), plan, runtime)
    return results.map_blocks(
        itemgetter((0, 0)),
        name=unique_name("scores"),
        drop_axis=0,
        chunks=(chunk_sizes(plan.edges),),
        meta=np.empty(0),
    )


def _checked_scores(scorer: BlockScorer, block: Any, start: int) -> np.ndarray:
    """Return a block's scores, or raise `InputError` for a missing value that `scorer` refuses.

    `start` is the position of the block's first column, for the message.
    """
    records = scorer(block)
    if scorer.refusal and records["missing"].any():
        raise InputError(f"Column {start + np.argmax(records['missing'] > 0)} {scorer.refusal}")
    return records["score"].copy()
