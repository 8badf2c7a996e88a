"""Choose full-height column blocks so that all the tasks running at once fit the memory budget.

A *block* is the columns that one task works on, and a *piece* those of them that it reads at once.
A task that reads a stored matrix takes its block in pieces. So a block can be large enough to be
worth scheduling, while a piece stays in cache and the next ones are on their way from a *distant*
store: one that is slow to answer but takes many requests at once, such as HTTP or S3.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, counted, size_text
from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.execution.runtime import Runtime
from fkf_dask.scorers.base import BlockScorer

MOST_BLOCKS = 1_000_000
#: Blocks grow to keep their number under this, as far as the budget allows.
_COMFORTABLE_BLOCKS = 50_000
#: A scheduler takes seconds for this many blocks. Past that, they grow up to `_LARGEST_BLOCK`.
_FEW_BLOCKS = 2000
_LARGEST_BLOCK = 2**30  # Bytes: the most work that is bearable to lose.
_SMALLEST_WORTH_A_TASK = 2**22  # Bytes.
# The preferred size of a block. A task costs the threads a fraction of a millisecond, a cluster
# several, and a distant store the wait for its first piece.
_BLOCK_BYTES = {"threads": 2**24, "cluster": 2**27, "distant": _LARGEST_BLOCK}
_PIECE_BYTES = {"near": 2**24, "distant": 2**23}
_BLOCKS_PER_THREAD = 4
_FEWEST_CLUSTER_THREADS = 8  # Plan for this many at least, since workers may have yet to join.
_MOST_AHEAD = 24  # Pieces that a task may fetch in advance.
_FEW_AHEAD = 4  # Threads are left idle to make room for this many.
_LANES = 16  # The kernels take this many columns at once.
_MOST_REREADS = 2  # Of a chunk. Beyond this, writing a temporary copy and reading that is cheaper.


class Workspace(NamedTuple):
    """The bytes of memory that a task needs besides the data that it reads."""

    of_piece: Callable[[int], float]  # To work on one piece, given its number of columns.
    of_column: int = 0  # For each column of the whole block, such as for its result.


@dataclass(frozen=True)
class BlockPlan:
    """How a matrix's columns are divided among tasks, and how many of those run at once."""

    edges: Edges  # The column at which each block starts, and then the number of columns.
    pieces: Edges  # The same for the pieces. Each of the `edges` is among them.
    ahead: int  # Pieces that a task fetches while it works on one.
    concurrency: int  # Tasks at once in each process.
    task_bytes: int  # The memory that one task needs at its peak.
    #: The matrix's chunks are too wide for a block, so go through a column-chunked copy.
    needs_copy: bool = False


def describe_plan(plan: BlockPlan, budget: int) -> str:
    """Return a line of text on a plan's blocks, and on the memory that they take of a `budget`."""
    return (
        f"{counted(len(plan.edges) - 1, 'block')} of up to {np.diff(plan.edges).max():,} columns, "
        f"{plan.concurrency} at once, {size_text(plan.task_bytes)} each, in a budget of "
        f"{size_text(budget)}{', after a temporary copy' if plan.needs_copy else ''}"
    )


def scoring_workspace(matrix: Matrix, scorer: BlockScorer) -> Workspace:
    """Return the memory that a task needs to score columns of `matrix`, besides reading them."""
    rows = matrix.stored_rows
    panel_width = scorer.panel_width(rows)
    return Workspace(
        lambda width: scorer.workspace(min(width, panel_width), rows, matrix.dtype.itemsize),
        scorer.dtype.itemsize,
    )


@dataclass(frozen=True)
class _MemoryCosts:
    """Estimates of a task's memory, in bytes, from the number of columns that it reads at once."""

    matrix: Matrix
    workspace: Workspace

    @property
    def is_distant(self) -> bool:
        """Whether the matrix is in storage that is slow to answer, such as HTTP or S3."""
        return self.matrix.location is not None and self.matrix.location.is_distant

    def read_bytes(self, width: int) -> int:
        """Return the peak memory of reading a piece of `width` columns."""
        piece = width * self.matrix.column_bytes
        download = 2 * piece if self.is_distant else 0  # It arrives in parts, which are joined.
        return int(piece * self.matrix.read_copies + max(download, self.matrix.chunk_bytes))

    def task_bytes(self, width: int) -> int:
        """Return the peak memory of a task that reads and works on one piece of `width` columns."""
        working = self.workspace.of_piece(width) + width * self.workspace.of_column
        return self.read_bytes(width) + int(working)

    def widest_piece(self, task_budget: int) -> int:
        """Return the most columns that a task can take as one piece within `task_budget` bytes."""
        widths = range(1, self.matrix.shape[1] + 1)
        return bisect.bisect_right(widths, task_budget, key=self.task_bytes)

    def spare_bytes(self, width: int, task_budget: int) -> int:
        """Return what is left of `task_budget` when a task takes several pieces of `width` columns.

        Each piece stays in memory until the next is read, so that costs one piece more than a
        single piece does. The result is negative if the budget is too small.
        """
        return task_budget - self.task_bytes(width) - int(width * self.matrix.column_bytes)


def plan_blocks(matrix: Matrix, workspace: Workspace, runtime: Runtime) -> BlockPlan:
    """Divide the columns into blocks and pieces, so that the running tasks fit the memory budget.

    Raises `InputError` if the budget cannot hold one column, or would make too many blocks.
    """
    p = matrix.shape[1]
    chunk_width = matrix.chunks[1]
    costs = _MemoryCosts(matrix, workspace)
    is_distant = costs.is_distant
    # Pieces narrower than this would read each chunk too often, or cannot be read at all.
    narrowest = -(-chunk_width // _MOST_REREADS) if matrix.splittable else chunk_width
    piece_bytes = _PIECE_BYTES["distant" if is_distant else "near"]
    usual_piece = max(chunk_width, int(piece_bytes // matrix.column_bytes))
    distant_width = min(p, usual_piece) if is_distant else None
    concurrency = _choose_concurrency(costs, runtime, narrowest, distant_width)
    task_budget = _available_bytes(matrix, runtime) // concurrency
    widest = costs.widest_piece(task_budget)
    total_threads = concurrency
    if runtime.client is not None:
        total_threads = max(_FEWEST_CLUSTER_THREADS, concurrency * runtime.processes)
    block_width = _preferred_block_width(matrix, runtime, total_threads, is_distant)
    if matrix.location is None:  # Dask hands each task its block, so that is a single piece.
        piece_width = min(widest, max(block_width, chunk_width, _LANES))
    else:
        worthwhile = min(matrix.least_width, p // total_threads)
        piece_width = min(widest, max(min(block_width, usual_piece), chunk_width, worthwhile))
    if chunk_width == 1 and _LANES < piece_width < p:
        piece_width -= piece_width % _LANES
    if math.ceil(p / piece_width) > MOST_BLOCKS:
        needed = costs.task_bytes(-(-p // MOST_BLOCKS) + chunk_width) * concurrency
        raise InputError(
            f"A budget of {size_text(runtime.memory)} would make more than {MOST_BLOCKS:,} blocks, "
            f"which is the limit. Raise memory to {size_text(needed)}, or screen fewer columns."
        )
    pieces = matrix.edges(piece_width)
    plan = BlockPlan(
        edges=pieces,
        pieces=pieces,
        ahead=0,
        concurrency=concurrency,
        task_bytes=costs.task_bytes(piece_width),
        needs_copy=widest < min(narrowest, p),
    )
    if matrix.location is None:
        return plan
    return _group_pieces(plan, costs, task_budget, piece_width, block_width)


def _choose_concurrency(
    costs: _MemoryCosts, runtime: Runtime, narrowest: int, distant_width: int | None
) -> int:
    """Return how many tasks should run at once in each process.

    A cluster's workers use all their threads. Locally, some are left idle if that makes room for
    pieces of `narrowest` columns, which avoid a temporary copy, or for fetching pieces in advance.
    `distant_width` is a piece's width if the matrix is in distant storage, and otherwise None.
    """
    count = fitting_concurrency(costs.task_bytes(1), costs.matrix, runtime, "A single column")
    if runtime.client is not None:
        return count
    available = _available_bytes(costs.matrix, runtime)
    # Spend threads before giving up on whole chunks, but not more than half of them.
    if costs.task_bytes(narrowest) * -(-count // 2) <= available:
        count = min(count, available // costs.task_bytes(narrowest))
    if distant_width is not None:  # Requests under way gain more than threads that wait for them.
        task_bytes = -costs.spare_bytes(distant_width, 0)  # With nothing fetched in advance.
        read_bytes = costs.read_bytes(distant_width)
        if available > task_bytes + read_bytes:
            count = min(count, max(1, available // (task_bytes + _FEW_AHEAD * read_bytes)))
    return count


def _preferred_block_width(
    matrix: Matrix, runtime: Runtime, total_threads: int, is_distant: bool
) -> int:
    """Return the number of columns that a block would best have, if memory were no limit.

    Blocks should be large enough to be worth scheduling, and yet keep `total_threads` threads busy.
    """
    total_bytes = matrix.shape[1] * matrix.column_bytes
    if is_distant:  # Few blocks, and equally many for each thread.
        per_thread = math.ceil(total_bytes / total_threads / _BLOCK_BYTES["distant"])
        block_bytes = max(_SMALLEST_WORTH_A_TASK, int(total_bytes) // (per_thread * total_threads))
    else:
        block_bytes = _BLOCK_BYTES["cluster" if runtime.client else "threads"]
        if total_threads > 1:
            balanced = int(total_bytes) // (_BLOCKS_PER_THREAD * total_threads)
            block_bytes = min(block_bytes, max(_SMALLEST_WORTH_A_TASK, balanced))
    if runtime.client is not None and matrix.location is not None:
        n_blocks = max(_FEW_BLOCKS, 2 * total_threads)
        block_bytes = max(block_bytes, min(_LARGEST_BLOCK, int(total_bytes) // n_blocks))
    return int(max(block_bytes, total_bytes / _COMFORTABLE_BLOCKS) // matrix.column_bytes)


def _group_pieces(
    plan: BlockPlan, costs: _MemoryCosts, task_budget: int, piece_width: int, block_width: int
) -> BlockPlan:
    """Return `plan` with its pieces joined into blocks of about `block_width` columns.

    A block gets only as many pieces as a task's `task_budget` bytes have room for. From distant
    storage, the memory that is then left goes to fetching pieces in advance.
    """
    n_pieces = len(plan.pieces) - 1
    widest = int(np.diff(plan.pieces).max())
    spare = costs.spare_bytes(piece_width, task_budget)
    result_bytes = max(1, widest * costs.workspace.of_column)  # What a finished piece leaves.
    preferred = math.ceil(block_width * n_pieces / plan.pieces[-1] - 0.01)
    per_block = min(preferred, 1 + spare // 2 // result_bytes)
    if per_block <= 1:
        return plan
    n_blocks = -(-n_pieces // per_block)
    per_block = -(-n_pieces // n_blocks)  # Evened out, so that the last block is no stub.
    spare -= (per_block - 1) * result_bytes
    read_bytes = costs.read_bytes(piece_width)
    ahead = min(_MOST_AHEAD, per_block - 1, spare // read_bytes) if costs.is_distant else 0
    edges = np.r_[plan.pieces[:-1:per_block], plan.pieces[-1]]
    task_bytes = task_budget - spare + ahead * read_bytes
    return replace(plan, edges=edges, ahead=ahead, task_bytes=task_bytes)


def _available_bytes(matrix: Matrix, runtime: Runtime) -> int:
    """Return the memory budget for a process's tasks, less what the matrix itself keeps there."""
    # The object that stands for a stored matrix is sent whole to each worker.
    is_beside_tasks = runtime.client is None or matrix.location is not None
    return runtime.memory - (matrix.resident_bytes if is_beside_tasks else 0)


def fitting_concurrency(task_bytes: float, matrix: Matrix, runtime: Runtime, what: str) -> int:
    """Return how many tasks of `task_bytes` each can run at once within a process's budget.

    Local threads can be left idle to fit the budget; a cluster's workers use all of theirs. If the
    tasks cannot fit, raise an `InputError` that begins with `what`, such as "A single column".
    """
    fewest = 1 if runtime.client is None else runtime.threads
    available = _available_bytes(matrix, runtime)
    if task_bytes * fewest > available:
        needed = size_text(task_bytes * fewest + runtime.memory - available)
        where = "" if fewest == 1 else f" on a worker's {fewest} threads"
        raise InputError(
            f"{what} needs {needed}{where}, but the memory budget is {size_text(runtime.memory)}. "
            f"Raise memory (--memory) to {needed} or more."
        )
    return min(runtime.threads, int(available // task_bytes))
