"""Score every column of a matrix with any scorer: plan, resume, run, and collect."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from fkf_dask.base.errors import counted
from fkf_dask.base.messages import note, progress
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.checkpoint import Checkpoint, remaining_blocks
from fkf_dask.execution.collectors import Collector, Receiver
from fkf_dask.execution.graph import score_blocks
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.execution.staging import plan_with_copy_if_needed, readable_by_workers
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.storage.digests import digest
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

#: Raise this whenever a release corrects a score, so that older checkpoints are not reused.
SCORES_REVISION = 1

Spans = list[tuple[int, int]]  # Ranges of columns, left to right.


@dataclass(frozen=True)
class Work:
    """How many blocks a pass over the data scored, and how many it took from a checkpoint."""

    blocks_scored: int
    blocks_reused: int
    #: The temporary copy that was read in place of the matrix, if one was.
    copy: Matrix | None = None

    def __add__(self, later: "Work") -> "Work":
        return Work(
            self.blocks_scored + later.blocks_scored,
            self.blocks_reused + later.blocks_reused,
            later.copy or self.copy,
        )


def check_budget(matrix: Matrix, scorer: BlockScorer, runtime: Runtime) -> None:
    """Raise an `InputError` if this scorer cannot score this matrix within the memory budget."""
    plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)


def gather_scores(
    matrix: Matrix,
    collector: Collector,
    runtime: Runtime,
    scratch: Scratch,
    inputs: Watch,
    label: str = "Screening",
    copy: Matrix | None = None,
) -> Work:
    """Give `collector` the result of every block of a matrix, from the checkpoint or by scoring it.

    The caller must check `inputs` for changes once it has read all that it needs. The checks here
    only end a doomed run early.
    An earlier pass's `copy` is read in place of the matrix.
    """
    check_budget(matrix, collector.scorer, runtime)
    source = copy or readable_by_workers(matrix, runtime, scratch)
    checkpoint = _checkpoint_of(matrix, collector, runtime, inputs)

    def planned() -> tuple[Matrix, BlockPlan]:
        nonlocal source
        workspace = scoring_workspace(matrix, collector.scorer)
        source, plan = plan_with_copy_if_needed(source, workspace, runtime, scratch)
        return source, plan

    work = run_blocks(planned, collector, runtime, checkpoint, inputs, label)
    return work if source is matrix else replace(work, copy=source)


def run_blocks(
    planned: Callable[[], tuple[Matrix, BlockPlan]],
    receiver: Receiver,
    runtime: Runtime,
    checkpoint: Checkpoint | None,
    inputs: Watch,
    label: str,
) -> Work:
    """Give `receiver` every block's result, and return how many were computed and reused.

    Results come from the checkpoint where it has them, and otherwise from running the receiver's
    task. `planned` returns the matrix and its blocks. It may have to copy the matrix, so it is
    called only if there is work left.
    """
    done = _resume(checkpoint, receiver)
    n_left = receiver.p - sum(stop - start for start, stop in done)
    if done:
        reused = counted(len(done), "block")
        note(f"Reused {reused} from the checkpoint; {n_left:,} {receiver.unit} remain.")
    if not n_left:
        return Work(blocks_scored=0, blocks_reused=len(done))
    matrix, plan = planned()
    edges, blocks = remaining_blocks(plan.edges, done)
    with (
        progress(label, n_left, receiver.unit, runtime.options.progress) as advance,
        checkpoint.saving(inputs) if checkpoint else nullcontext() as save,
    ):

        def receive(block: int, boxed: np.ndarray) -> None:
            start, stop = edges[block : block + 2].tolist()
            result = boxed[0, 0]
            boxed[0, 0] = None  # Dask's threads keep the box to the end.
            receiver.add(start, result)
            if save is not None:
                save((start, stop, result))
            elif inputs.is_due:
                inputs.check()
            advance(stop - start)

        def describe(block: int) -> str:
            return f"block {block} ({receiver.unit} {edges[block]:,} to {edges[block + 1] - 1:,})"

        results = score_blocks(matrix, receiver.task, replace(plan, edges=edges), runtime, label)
        runtime.compute(results, blocks, plan.concurrency, receive, describe)
    return Work(blocks_scored=len(blocks), blocks_reused=len(done))


def opened_version(matrix: Matrix, inputs: Watch) -> str:
    """Return a digest of the version of the matrix that this run opened.

    It raises an `InputError` for storage in which a change would go unnoticed.
    """
    if matrix.location is not None and not matrix.location.is_local:
        matrix.location.check_versioned()
    version = matrix.version()
    inputs.check()
    return version


def _checkpoint_of(
    matrix: Matrix, collector: Collector, runtime: Runtime, inputs: Watch
) -> Checkpoint | None:
    """Return the checkpoint for these scores of this matrix; None if the run keeps none."""
    if (root := runtime.checkpoint) is None:
        return None
    version = opened_version(matrix, inputs)
    scorer = collector.scorer
    identity = (SCORES_REVISION, version, scorer.dtype.base.descr, scorer.rows, *scorer.identity())
    if matrix.dtype.itemsize > 8:  # Release 0.2.0 could take the tiniest long doubles for zeros.
        identity += ("long double",)
    return Checkpoint(root, digest(*identity, *collector.identity), collector)


def _resume(checkpoint: Checkpoint | None, receiver: Receiver) -> Spans:
    """Give a receiver the blocks that an earlier run finished, and return their columns."""
    if checkpoint is None:
        return []
    done = []
    for start, stop, result in checkpoint.load():
        if receiver.can_resume(result):
            receiver.add(start, result)
            done.append((start, stop))
    return done
