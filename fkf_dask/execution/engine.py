"""Score every column of a matrix with any scorer: `map_blocks`, then gather on the driver."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from fkf_dask.data.dataset import names_at
from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.errors import InputError, TransientError, counted, size_text
from fkf_dask.execution.checkpoint import Checkpoint, remaining
from fkf_dask.execution.plan import plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, memory_limit, unique_name
from fkf_dask.execution.staging import readable_by_columns
from fkf_dask.kernels.scorer import BlockScorer
from fkf_dask.messages import note, progress
from fkf_dask.storage.locations import Location, digest
from fkf_dask.storage.scratch import Scratch

DRIVER_BYTES_PER_COLUMN = 32
#: Raise this whenever a release corrects a score, so that older checkpoints are not reused.
SCORES_REVISION = 1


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


@dataclass
class Gathered:
    scores: np.ndarray
    parts: np.ndarray | None
    missing_values: int = 0
    missing_columns: int = 0
    blocks_scored: int = 0
    blocks_reused: int = 0


def gather_scores(
    matrix: Matrix,
    scorer: BlockScorer,
    runtime: Runtime,
    scratch: Scratch,
    names: np.ndarray | None = None,
    label: str = "Screening",
) -> Gathered:
    p, options = matrix.shape[1], runtime.options
    n_parts = scorer.dtype["parts"].shape[0] if "parts" in (scorer.dtype.names or ()) else 0
    _check_driver(p, n_parts)
    workspace = scoring_workspace(matrix, scorer)
    plan_blocks(matrix, workspace, runtime)  # Refuses a budget that cannot work, before all else.
    runtime.check_visible(matrix.location)
    version = matrix.version() if options.checkpoint or matrix.location else None
    gathered = Gathered(np.empty(p), np.empty((p, n_parts)) if n_parts else None)

    def keep(start: int, records: np.ndarray) -> None:
        lacking = np.flatnonzero(records["missing"])
        if scorer.refusal and len(lacking):
            name = names_at(names, start + lacking[:1])[0]
            raise InputError(f"Column {name!r} (position {start + lacking[0]}) {scorer.refusal}")
        gathered.scores[start : start + len(records)] = records["score"]
        if gathered.parts is not None:
            gathered.parts[start : start + len(records)] = records["parts"]
        gathered.missing_values += int(records["missing"].sum(dtype=np.int64))
        gathered.missing_columns += len(lacking)

    checkpoint, done = None, []
    if options.checkpoint:
        if matrix.location is not None and not matrix.location.is_local:
            matrix.location.check_versioned()
        identity = (SCORES_REVISION, version, scorer.dtype.descr, scorer.rows, *scorer.identity())
        checkpoint = Checkpoint(Location.of(options.checkpoint), digest(*identity), scorer.dtype)
        for start, records in checkpoint.load():
            keep(start, records)
            done.append((start, start + len(records)))
    left = p - sum(stop - start for start, stop in done)
    if done:
        gathered.blocks_reused = len(done)
        note(f"Reused {counted(len(done), 'block')} from the checkpoint; {left:,} columns remain.")
    if left:
        source, plan = readable_by_columns(matrix, workspace, runtime, scratch)
        edges, blocks = remaining(plan.edges, done)
        with (
            progress(label, left, "columns", options.progress) as advance,
            checkpoint.saving() if checkpoint else nullcontext() as save,
        ):

            def receive(index: int, row: np.ndarray) -> None:
                (records,) = row
                keep(int(edges[index]), records)
                if save is not None:
                    save(int(edges[index]), records)
                gathered.blocks_scored += 1
                advance(len(records))

            def describe(index: int) -> str:
                return f"block {index} (columns {edges[index]:,} to {edges[index + 1] - 1:,})"

            lazy = score_blocks(source, scorer, edges, runtime)
            runtime.compute(lazy, blocks, plan.concurrency, receive, describe)
    if matrix.location is not None and matrix.version() != version:
        raise TransientError(
            f"{matrix.location} changed during the run. Run again once it is whole."
        )
    return gathered


def _check_driver(p: int, n_parts: int) -> None:
    needed = p * (DRIVER_BYTES_PER_COLUMN + 16 * n_parts)
    if needed > memory_limit():
        raise InputError(
            f"Ranking {p:,} columns needs {size_text(needed)} on the driver, which has "
            f"{size_text(memory_limit())}. Use a larger driver, or fused_scores, which stays lazy."
        )
