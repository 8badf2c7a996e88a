"""Score every column of a matrix with any scorer: plan, resume, run, and collect."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from fkf_dask.base.errors import counted
from fkf_dask.base.messages import note, progress
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.checkpoint import Checkpoint, remaining
from fkf_dask.execution.collectors import Receiver, ScoreReceiver
from fkf_dask.execution.graph import score_blocks
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.execution.staging import by_columns, within_reach
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.storage.digests import digest
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

#: Raise this whenever a release corrects a score, so that older checkpoints are not reused.
SCORES_REVISION = 1

Spans = list[tuple[int, int]]  # Ranges of columns, left to right.


@dataclass(frozen=True)
class Work:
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
    plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)


def gather_scores(
    matrix: Matrix,
    collector: ScoreReceiver,
    runtime: Runtime,
    scratch: Scratch,
    inputs: Watch,
    label: str = "Screening",
    copy: Matrix | None = None,
) -> Work:
    """Hand `collector` what each block gives, from the checkpoint or by scoring it.

    The caller checks `inputs` once it has read all that it needs. Looks here only end a run early.
    An earlier pass's `copy` is read in place of the matrix.
    """
    check_budget(matrix, collector.scorer, runtime)
    source = copy or within_reach(matrix, runtime, scratch)
    checkpoint = _checkpoint_of(matrix, collector, runtime, inputs)

    def planned() -> tuple[Matrix, BlockPlan]:
        nonlocal source
        workspace = scoring_workspace(matrix, collector.scorer)
        source, plan = by_columns(source, workspace, runtime, scratch)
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
    """`planned` may have to copy the matrix, so it is called only if there is work left."""
    done = _resume(checkpoint, receiver)
    left = receiver.p - sum(stop - start for start, stop in done)
    if done:
        reused = counted(len(done), "block")
        note(f"Reused {reused} from the checkpoint; {left:,} {receiver.unit} remain.")
    if not left:
        return Work(blocks_scored=0, blocks_reused=len(done))
    matrix, plan = planned()
    edges, blocks = remaining(plan.edges, done)
    with (
        progress(label, left, receiver.unit, runtime.options.progress) as advance,
        checkpoint.saving(inputs) if checkpoint else nullcontext() as save,
    ):

        def receive(at: int, result: np.ndarray) -> None:
            start, stop = edges[at : at + 2].tolist()
            found, result[0, 0] = result[0, 0], None  # Dask's threads keep `result` to the end.
            receiver.add(start, found)
            if save is not None:
                save((start, stop, found))
            elif inputs.is_due:
                inputs.check()
            advance(stop - start)

        runtime.compute(
            score_blocks(matrix, receiver.task, replace(plan, edges=edges), runtime),
            blocks,
            plan.concurrency,
            receive,
            describe=lambda at: (
                f"block {at} ({receiver.unit} {edges[at]:,} to {edges[at + 1] - 1:,})"
            ),
        )
    return Work(blocks_scored=len(blocks), blocks_reused=len(done))


def opened_version(matrix: Matrix, inputs: Watch) -> str:
    """Raises if a change to the matrix would not change this."""
    if matrix.location is not None and not matrix.location.is_local:
        matrix.location.check_versioned()
    version = matrix.version()
    inputs.check()
    return version


def _checkpoint_of(
    matrix: Matrix, collector: ScoreReceiver, runtime: Runtime, inputs: Watch
) -> Checkpoint | None:
    if (root := runtime.checkpoint) is None:
        return None
    version, scorer = opened_version(matrix, inputs), collector.scorer
    identity = (SCORES_REVISION, version, scorer.dtype.base.descr, scorer.rows, *scorer.identity())
    return Checkpoint(root, digest(*identity, *collector.identity), collector)


def _resume(checkpoint: Checkpoint | None, receiver: Receiver) -> Spans:
    """Collect the blocks that an earlier run finished, and return their columns."""
    done = []
    for start, stop, found in checkpoint.load() if checkpoint else ():
        receiver.add(start, found)
        done.append((start, stop))
    return done
