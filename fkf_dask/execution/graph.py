"""The task graph: `map_blocks` of one scorer over full-height column blocks."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.errors import InputError
from fkf_dask.execution.plan import plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, unique_name
from fkf_dask.kernels.scorer import BlockScorer


def score_blocks(matrix: Matrix, scorer: BlockScorer, edges: Edges, runtime: Runtime) -> da.Array:
    """One lazy row of records. The scorer, and so the slicing, is a single node of the graph.

    Keeping the row axis lets Dask fuse each read with its scoring. So a block never waits in
    memory or moves between workers, as it could with `drop_axis`.
    """
    rows = np.array([0, matrix.shape[0]])
    blocks = matrix.to_dask(rows, edges, unique_name("read"), runtime.client is not None)
    shared = dask.delayed(scorer, name=unique_name("slicing"), traverse=False)
    meta, chunks = np.empty((0, 0), scorer.dtype), ((1,), blocks.chunks[1])
    return da.map_blocks(
        _score, blocks, shared, chunks=chunks, name=unique_name("score"), meta=meta
    )


def _score(block: Any, scorer: BlockScorer) -> np.ndarray:
    return scorer(block)[None]


def lazy_scores(matrix: Matrix, scorer: BlockScorer, runtime: Runtime) -> da.Array:
    plan = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)
    records = score_blocks(matrix, scorer, plan.edges, runtime)
    positions = da.arange(matrix.shape[1], chunks=records.chunks[1:]) if scorer.refusal else None
    return records.map_blocks(_checked, positions, scorer.refusal, drop_axis=0, meta=np.empty(0))


def _checked(records: np.ndarray, positions: Any, refusal: str | None) -> np.ndarray:
    if refusal and records["missing"].any():
        raise InputError(f"Column {positions[np.argmax(records['missing'] > 0)]} {refusal}")
    return records["score"][0].copy()
