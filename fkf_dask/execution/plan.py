"""Choose full-height column blocks so that all the tasks running at once fit the budget."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.errors import InputError, size_text
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.scorer import BlockScorer

MOST_BLOCKS = 1_000_000
_COMFORTABLE_BLOCKS = 50_000
_SMALLEST_WORTH_A_TASK = 2**22
# A task costs the threads a fraction of a millisecond, and a cluster several.
_BLOCK_BYTES = {"threads": 2**24, "cluster": 2**27}
_LANES = 16  # The kernels take this many columns at once.
_MOST_REREADS = 2  # Beyond this, writing a temporary copy and reading that is cheaper.

Workspace = Callable[[int], float]  # Bytes that a task needs besides its block, by block width.


@dataclass(frozen=True)
class BlockPlan:
    edges: Edges
    concurrency: int  # Tasks at once in each process.
    task_bytes: int
    #: The matrix's chunks are too wide for a block, so go through a column-chunked copy.
    needs_copy: bool = False


def scoring_workspace(matrix: Matrix, scorer: BlockScorer) -> Workspace:
    panel, rows = scorer.panel_width(matrix.stored_rows), matrix.stored_rows
    return lambda width: (
        scorer.workspace(min(width, panel), rows, matrix.dtype.itemsize)
        + width * scorer.dtype.itemsize
    )


def plan_blocks(matrix: Matrix, workspace: Workspace, runtime: Runtime) -> BlockPlan:
    p, chunk = matrix.shape[1], matrix.chunks[1]

    def cost(width: int) -> int:
        block = width * matrix.column_bytes
        return int(block * matrix.read_copies + matrix.chunk_bytes + workspace(width))

    concurrency = fitting_concurrency(cost(1), matrix, runtime, "A single column")
    # Spend threads before giving up on whole chunks, but not more than half of them.
    least = chunk if not matrix.splittable else -(-chunk // _MOST_REREADS)
    if runtime.client is None and cost(least) * -(-concurrency // 2) <= _room(matrix, runtime):
        concurrency = min(concurrency, _room(matrix, runtime) // cost(least))
    share = _room(matrix, runtime) // concurrency
    widest = bisect.bisect_right(range(1, p + 1), share, key=cost)
    total = p * matrix.column_bytes
    # Leave several blocks for each thread, and for workers that have yet to join.
    parallel = concurrency if runtime.client is None else max(8, concurrency * runtime.processes)
    size = _BLOCK_BYTES["threads" if runtime.client is None else "cluster"]
    if parallel > 1:
        size = min(size, max(_SMALLEST_WORTH_A_TASK, int(total) // (4 * parallel)))
    wanted = int(max(size, total / _COMFORTABLE_BLOCKS) // matrix.column_bytes)
    width = min(widest, max(wanted, chunk, 16 if matrix.location is None else 1))
    if chunk == 1 and _LANES < width < p:
        width -= width % _LANES
    if math.ceil(p / width) > MOST_BLOCKS:
        needed = cost(-(-p // MOST_BLOCKS) + chunk) * concurrency
        raise InputError(
            f"A budget of {size_text(runtime.memory)} would make more than {MOST_BLOCKS:,} blocks, "
            f"which is the limit. Raise memory to {size_text(needed)}, or screen fewer columns."
        )
    return BlockPlan(matrix.edges(width), concurrency, cost(width), needs_copy=widest < least)


def _room(matrix: Matrix, runtime: Runtime) -> int:
    return runtime.memory - (matrix.resident_bytes if runtime.client is None else 0)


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
