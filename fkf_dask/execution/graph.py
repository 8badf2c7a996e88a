"""The task graph: `map_blocks` of one scorer over full-height column blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np

from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes
from fkf_dask.errors import InputError
from fkf_dask.execution.plan import plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, unique_name
from fkf_dask.kernels.scorer import BlockScorer


def score_blocks(
    matrix: Matrix, task: Callable[[Any, int], Any], edges: Edges, runtime: Runtime
) -> da.Array:
    """One lazy row, of what `task` gives for each block. It, and so the slicing, is a single node.

    Keeping the row axis lets Dask fuse each read with its scoring. So a block never waits in
    memory or moves between workers, as it could with `drop_axis`.
    """
    rows = np.array([0, matrix.shape[0]])
    blocks = matrix.to_dask(rows, edges, unique_name("read"), runtime.client is not None)
    shared = dask.delayed(_Shared(task, edges), name=unique_name("slicing"), traverse=False)
    meta = np.empty((0, 0), object)
    return da.map_blocks(
        _score, blocks, shared, chunks=(1, 1), name=unique_name("score"), meta=meta
    )


@dataclass(frozen=True)
class _Shared:
    task: Callable[[Any, int], Any]
    edges: Edges


def _score(block: Any, shared: _Shared, block_id: tuple[int, int]) -> np.ndarray:
    found = np.empty((1, 1), object)
    found[0, 0] = shared.task(block, int(shared.edges[block_id[1]]))
    return found


def lazy_scores(matrix: Matrix, scorer: BlockScorer, runtime: Runtime) -> da.Array:
    edges = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime).edges
    found = score_blocks(matrix, partial(_checked, scorer), edges, runtime)
    return found.map_blocks(
        itemgetter((0, 0)), drop_axis=0, chunks=(chunk_sizes(edges),), meta=np.empty(0)
    )


def _checked(scorer: BlockScorer, block: Any, start: int) -> np.ndarray:
    records = scorer(block)
    if scorer.refusal and records["missing"].any():
        raise InputError(f"Column {start + np.argmax(records['missing'] > 0)} {scorer.refusal}")
    return records["score"].copy()
