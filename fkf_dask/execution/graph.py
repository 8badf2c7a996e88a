"""The task graph: `map_blocks` of one scorer over full-height column blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.data.matrix import Matrix, chunk_sizes
from fkf_dask.data.pieces import Unread
from fkf_dask.execution.heap import reusing_memory
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, unique_name
from fkf_dask.scorers.base import BlockScorer


def score_blocks(
    matrix: Matrix, task: Callable[[Any, int], Any], plan: BlockPlan, runtime: Runtime
) -> da.Array:
    """One lazy row, of what `task` gives for each block. It, and so the slicing, is a single node.

    A stored matrix is part of that node, and each task reads for itself. Otherwise, keeping the row
    axis lets Dask fuse each block with its scoring. So a block never waits in memory or moves
    between workers, as it could with `drop_axis`.
    """
    stored, blocks = matrix.location is not None, []
    if not stored:
        rows, remote = np.array([0, matrix.shape[0]]), runtime.client is not None
        blocks = [matrix.to_dask(rows, plan.edges, unique_name("read"), remote)]
    node = _Shared(task, plan, matrix if stored else None)
    shared = dask.delayed(node, name=unique_name("slicing"), traverse=False)
    chunks, meta = ((1,), (1,) * (len(plan.edges) - 1)), np.empty((0, 0), object)
    return da.map_blocks(
        _score, shared, *blocks, chunks=chunks, name=unique_name("score"), meta=meta
    )


@dataclass(frozen=True)
class _Shared:
    task: Callable[[Any, int], Any]
    plan: BlockPlan
    matrix: Matrix | None


def _score(shared: _Shared, block: Any = None, *, block_id: tuple[int, int]) -> np.ndarray:
    plan, found = shared.plan, np.empty((1, 1), object)
    start, stop = plan.edges[block_id[1] : block_id[1] + 2].tolist()
    if shared.matrix is not None:
        first, last = np.searchsorted(plan.pieces, [start + 1, stop])
        block = Unread(shared.matrix, [start, *plan.pieces[first:last].tolist(), stop], plan.ahead)
    with reusing_memory():
        found[0, 0] = shared.task(block, start)
    return found


def lazy_scores(matrix: Matrix, scorer: BlockScorer, runtime: Runtime) -> da.Array:
    plan = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)
    found = score_blocks(matrix, partial(_checked, scorer), plan, runtime)
    return found.map_blocks(
        itemgetter((0, 0)), drop_axis=0, chunks=(chunk_sizes(plan.edges),), meta=np.empty(0)
    )


def _checked(scorer: BlockScorer, block: Any, start: int) -> np.ndarray:
    records = scorer(block)
    if scorer.refusal and records["missing"].any():
        raise InputError(f"Column {start + np.argmax(records['missing'] > 0)} {scorer.refusal}")
    return records["score"].copy()
