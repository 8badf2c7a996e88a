"""Score every column of a matrix with any scorer: plan, resume, run, and collect."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import counted
from fkf_dask.execution.checkpoint import Checkpoint, remaining
from fkf_dask.execution.collecting import Collector
from fkf_dask.execution.graph import score_blocks
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.execution.staging import through_copy
from fkf_dask.messages import note, progress
from fkf_dask.options import RunOptions
from fkf_dask.storage.locations import Location, digest
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

#: Raise this whenever a release corrects a score, so that older checkpoints are not reused.
SCORES_REVISION = 1

Spans = list[tuple[int, int]]  # Ranges of columns, left to right.


class Work(NamedTuple):
    blocks_scored: int
    blocks_reused: int


def gather_scores(
    matrix: Matrix,
    collector: Collector,
    runtime: Runtime,
    scratch: Scratch,
    inputs: Watch,
    label: str = "Screening",
) -> Work:
    """Hand `collector` what each block gives, from the checkpoint or by scoring it.

    The caller checks `inputs` once it has read all that it needs. Looks here only end a run early.
    """
    workspace, options = scoring_workspace(matrix, collector.scorer), runtime.options
    plan = plan_blocks(matrix, workspace, runtime)  # First, to refuse a budget that cannot work.
    runtime.check_visible(matrix.location)
    checkpoint = _checkpoint_of(matrix, collector, options, inputs)
    done = _resume(checkpoint, collector)
    left, scored = matrix.shape[1] - sum(stop - start for start, stop in done), 0
    if done:
        note(f"Reused {counted(len(done), 'block')} from the checkpoint; {left:,} columns remain.")
    if left:
        source = matrix
        if plan.needs_copy:
            source, plan = through_copy(matrix, workspace, runtime, scratch)
        with (
            progress(label, left, "columns", options.progress) as advance,
            checkpoint.saving(inputs) if checkpoint else nullcontext() as save,
        ):

            def receive(start: int, stop: int, found: Any) -> None:
                collector.add(start, found)
                if save is not None:
                    save((start, stop, found))
                elif inputs.is_due:
                    inputs.check()
                advance(stop - start)

            scored = _run(source, collector.task, plan, done, runtime, receive)
    return Work(blocks_scored=scored, blocks_reused=len(done))


def _checkpoint_of(
    matrix: Matrix, collector: Collector, options: RunOptions, inputs: Watch
) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    if matrix.location is not None and not matrix.location.is_local:
        matrix.location.check_versioned()
    version, root = matrix.version(), Location.of(options.checkpoint, options.storage_options)
    inputs.check()  # So that version is the one that was opened.
    scorer = collector.scorer
    identity = (SCORES_REVISION, version, scorer.dtype.descr, scorer.rows, *scorer.identity())
    return Checkpoint(root, digest(*identity, *collector.identity), collector)


def _resume(checkpoint: Checkpoint | None, collector: Collector) -> Spans:
    """Collect the blocks that an earlier run finished, and return their columns."""
    done = []
    for start, stop, found in checkpoint.load() if checkpoint else ():
        collector.add(start, found)
        done.append((start, stop))
    return done


def _run(
    matrix: Matrix,
    task: Callable[[Any, int], Any],
    plan: BlockPlan,
    done: Spans,
    runtime: Runtime,
    receive: Callable[[int, int, Any], None],
) -> int:
    """Score the blocks that are not `done`, and return their number."""
    edges, blocks = remaining(plan.edges, done)
    runtime.compute(
        score_blocks(matrix, task, edges, runtime),
        blocks,
        plan.concurrency,
        receive=lambda at, found: receive(int(edges[at]), int(edges[at + 1]), found[0, 0]),
        describe=lambda at: f"block {at} (columns {edges[at]:,} to {edges[at + 1] - 1:,})",
    )
    return len(blocks)
