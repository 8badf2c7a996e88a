"""Choose full-height column blocks so that all the tasks running at once fit the budget.

A task that reads for itself takes its block in pieces. So a block can be large enough to be worth
scheduling, while a piece stays in cache and the next ones are on their way from a distant store.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.execution.runtime import Runtime
from fkf_dask.scorers.base import BlockScorer

MOST_BLOCKS = 1_000_000
_COMFORTABLE_BLOCKS = 50_000
#: A scheduler takes seconds for this many. Past that, blocks grow, up to what is bearable to lose.
_FEW_BLOCKS, _LARGEST_BLOCK = 2000, 2**30
_SMALLEST_WORTH_A_TASK = 2**22
# A task costs the threads a fraction of a millisecond, a cluster several, and a distant store the
# wait for its first piece.
_BLOCK_BYTES = {"threads": 2**24, "cluster": 2**27, "distant": _LARGEST_BLOCK}
_PIECE_BYTES = {"near": 2**24, "distant": 2**23}
_MOST_AHEAD, _FEW_AHEAD = 24, 4
_LANES = 16  # The kernels take this many columns at once.
_MOST_REREADS = 2  # Beyond this, writing a temporary copy and reading that is cheaper.


class Workspace(NamedTuple):
    """The bytes that a task needs besides what it reads."""

    of_piece: Callable[[int], float]  # By its width.
    of_column: int = 0  # For each of the whole block's.


@dataclass(frozen=True)
class BlockPlan:
    edges: Edges
    pieces: Edges  # Each of the `edges` is among them.
    ahead: int  # Pieces that a task fetches while it works on one.
    concurrency: int  # Tasks at once in each process.
    task_bytes: int
    #: The matrix's chunks are too wide for a block, so go through a column-chunked copy.
    needs_copy: bool = False


def scoring_workspace(matrix: Matrix, scorer: BlockScorer) -> Workspace:
    panel, rows = scorer.panel_width(matrix.stored_rows), matrix.stored_rows
    return Workspace(
        lambda width: scorer.workspace(min(width, panel), rows, matrix.dtype.itemsize),
        scorer.dtype.itemsize,
    )


@dataclass(frozen=True)
class _Costs:
    """Bytes, by the width of a piece."""

    matrix: Matrix
    workspace: Workspace

    @property
    def distant(self) -> bool:
        return self.matrix.location is not None and self.matrix.location.is_distant

    def reading(self, width: int) -> int:
        piece = width * self.matrix.column_bytes
        answer = 2 * piece if self.distant else 0  # It arrives in parts, which are then joined.
        return int(piece * self.matrix.read_copies + max(answer, self.matrix.chunk_bytes))

    def task(self, width: int) -> int:
        """Of a block that is one piece."""
        own = self.workspace.of_piece(width) + width * self.workspace.of_column
        return self.reading(width) + int(own)

    def widest(self, share: int) -> int:
        return bisect.bisect_right(range(1, self.matrix.shape[1] + 1), share, key=self.task)

    def spare(self, width: int, share: int) -> int:
        """What a block of several pieces leaves. The last one lives until the next is read."""
        return share - self.task(width) - int(width * self.matrix.column_bytes)


def plan_blocks(matrix: Matrix, workspace: Workspace, runtime: Runtime) -> BlockPlan:
    p, chunk, costs = matrix.shape[1], matrix.chunks[1], _Costs(matrix, workspace)
    distant = costs.distant
    least = chunk if not matrix.splittable else -(-chunk // _MOST_REREADS)
    usual = max(chunk, int(_PIECE_BYTES["distant" if distant else "near"] // matrix.column_bytes))
    concurrency = _concurrency(costs, runtime, least, min(p, usual) if distant else None)
    share = _room(matrix, runtime) // concurrency
    widest = costs.widest(share)
    # Leave several blocks for each thread, and for workers that have yet to join.
    parallel = concurrency if runtime.client is None else max(8, concurrency * runtime.processes)
    wanted = _wanted_width(matrix, runtime, parallel, distant)
    if matrix.location is None:
        width = min(widest, max(wanted, chunk, _LANES))
    else:
        worthwhile = min(matrix.least_width, p // parallel)
        width = min(widest, max(min(wanted, usual), chunk, worthwhile))
    if chunk == 1 and _LANES < width < p:
        width -= width % _LANES
    if math.ceil(p / width) > MOST_BLOCKS:
        needed = costs.task(-(-p // MOST_BLOCKS) + chunk) * concurrency
        raise InputError(
            f"A budget of {size_text(runtime.memory)} would make more than {MOST_BLOCKS:,} blocks, "
            f"which is the limit. Raise memory to {size_text(needed)}, or screen fewer columns."
        )
    pieces = matrix.edges(width)
    plan = BlockPlan(pieces, pieces, 0, concurrency, costs.task(width), needs_copy=widest < least)
    return plan if matrix.location is None else _grouped(plan, costs, share, width, wanted)


def _concurrency(costs: _Costs, runtime: Runtime, least: int, distant_width: int | None) -> int:
    count = fitting_concurrency(costs.task(1), costs.matrix, runtime, "A single column")
    if runtime.client is not None:
        return count
    room = _room(costs.matrix, runtime)
    # Spend threads before giving up on whole chunks, but not more than half of them.
    if costs.task(least) * -(-count // 2) <= room:
        count = min(count, room // costs.task(least))
    if distant_width is not None:  # Requests under way gain more than threads that wait for them.
        each = _FEW_AHEAD * costs.reading(distant_width) - costs.spare(distant_width, 0)
        if room > costs.reading(distant_width) - costs.spare(distant_width, 0):
            count = min(count, max(1, room // each))
    return count


def _wanted_width(matrix: Matrix, runtime: Runtime, parallel: int, distant: bool) -> int:
    total = matrix.shape[1] * matrix.column_bytes
    size = _BLOCK_BYTES["distant" if distant else "cluster" if runtime.client else "threads"]
    if distant:  # Few blocks, but as many for each thread.
        rounds = math.ceil(total / parallel / size)
        size = max(_SMALLEST_WORTH_A_TASK, int(total) // (rounds * parallel))
    elif parallel > 1:
        size = min(size, max(_SMALLEST_WORTH_A_TASK, int(total) // (4 * parallel)))
    if runtime.client is not None and matrix.location is not None:
        size = max(size, min(_LARGEST_BLOCK, int(total) // max(_FEW_BLOCKS, 2 * parallel)))
    return int(max(size, total / _COMFORTABLE_BLOCKS) // matrix.column_bytes)


def _grouped(plan: BlockPlan, costs: _Costs, share: int, width: int, wanted: int) -> BlockPlan:
    """With as many pieces in a block, and under way, as the task's `share` has room for."""
    total, widest = len(plan.pieces) - 1, int(np.diff(plan.pieces).max())
    spare, kept = costs.spare(width, share), max(1, widest * costs.workspace.of_column)
    count = min(math.ceil(wanted * total / plan.pieces[-1] - 0.01), 1 + spare // 2 // kept)
    if count <= 1:
        return plan
    count = -(-total // -(-total // count))  # So that the last block is no stub.
    spare -= (count - 1) * kept
    reading = costs.reading(width)
    ahead = min(_MOST_AHEAD, count - 1, spare // reading) if costs.distant else 0
    edges = np.r_[plan.pieces[:-1:count], plan.pieces[-1]]
    return replace(plan, edges=edges, ahead=ahead, task_bytes=share - spare + ahead * reading)


def _room(matrix: Matrix, runtime: Runtime) -> int:
    beside = runtime.client is None or matrix.location is not None  # A stored one travels whole.
    return runtime.memory - (matrix.resident_bytes if beside else 0)


def fitting_concurrency(task_bytes: float, matrix: Matrix, runtime: Runtime, what: str) -> int:
    """Threads can be left idle to fit the budget; a cluster's workers use all of theirs."""
    fewest = 1 if runtime.client is None else runtime.threads
    room = _room(matrix, runtime)
    if task_bytes * fewest > room:
        needed = size_text(task_bytes * fewest + runtime.memory - room)
        each = "" if fewest == 1 else f" on a worker's {fewest} threads"
        raise InputError(
            f"{what} needs {needed}{each}, but the memory budget is {size_text(runtime.memory)}. "
            f"Raise memory (--memory) to {needed} or more."
        )
    return min(runtime.threads, int(room // task_bytes))
