"""Draw from the null on the engine: in blocks, on threads or a cluster, and into the checkpoint.

With the rows in order of cell, a draw depends on the seed and the slices' sizes, and on no data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.options import ScoreOptions, Settings
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.checkpoint import Checkpoint
from fkf_dask.execution.collectors import EveryScore, Receiver
from fkf_dask.execution.engine import run_blocks
from fkf_dask.execution.plan import BlockPlan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.backend import choose_kernel
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.marks import Marks
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.scorers.marked import MarksScorer
from fkf_dask.significance.patterns import Pattern
from fkf_dask.significance.permutations import QuickOrders, RandomOrders
from fkf_dask.significance.shuffles import Shuffles
from fkf_dask.significance.tilting import MOST_RUNGS, Sample, climb
from fkf_dask.storage.digests import digest
from fkf_dask.storage.watching import Watch

#: Raise this whenever a seed comes to give other draws, so that older ones are not reused.
_REVISION = 1
_MOST_BLOCKS = 64


class Ladder(NamedTuple):
    """What one call of `climb` is to do."""

    pattern: Pattern
    number: int  # Among its pattern's.
    orders: int
    target: float

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        return "Ladder", {
            "pattern": self.pattern,
            "number": self.number,
            "orders": self.orders,
            "target": self.target,
        }


class Draws:
    def __init__(self, layout: Layout, settings: Settings, runtime: Runtime) -> None:
        self.layout = Layout(np.sort(layout.cells), layout.edges)
        self._seed, self._runtime = settings.select.seed, runtime
        self._options = ScoreOptions(kernel=settings.score.kernel)
        self._permutations: dict[tuple[int, bool], np.ndarray] = {}
        self._samples: dict[Ladder, Sample] = {}

    def permutations(self, count: int, quick: bool, marks: Marks | None = None) -> np.ndarray:
        """The scores of so many random orders of the slices' rows or of `marks`, lowest first."""
        if marks is not None:
            return self._permuted(count, quick, marks)
        if (count, quick) not in self._permutations:
            self._permutations = {(count, quick): self._permuted(count, quick)}
        return self._permutations[count, quick]

    def samples(self, ladders: Sequence[Ladder]) -> list[Sample]:
        """One for each."""
        if new := [ladder for ladder in ladders if ladder not in self._samples]:
            self._samples.update(zip(new, self._sampled(new), strict=True))
        found = [self._samples[ladder] for ladder in ladders]
        # A ladder that stops at one response's best score will serve no other.
        self._samples = {key: own for key, own in self._samples.items() if key.target == np.inf}
        return found

    def _permuted(self, count: int, quick: bool, marks: Marks | None = None) -> np.ndarray:
        n = len(self.layout.cells)
        what: tuple[Any, ...] = (count, quick)
        own = (np.ones(n, bool), self._options, self._kernel(n * count))
        scorer: BlockScorer = KolmogorovScorer(self.layout, *own)
        if marks is not None:
            scorer, what = MarksScorer(self.layout, marks, *own), (*what, digest(marks.by_slice))
        kind = QuickOrders if quick and n <= QuickOrders.MOST_ROWS else RandomOrders
        orders, null = kind(n, count, self._seed), EveryScore(scorer, count)
        null.unit = "permutations"
        workspace = scoring_workspace(orders, scorer)
        self._run(lambda: (orders, plan_blocks(orders, workspace, self._runtime)), null, what)
        null.scores.sort()
        return null.scores

    def _sampled(self, ladders: Sequence[Ladder]) -> list[Sample]:
        shuffles = [Shuffles(self.layout, ladder.pattern) for ladder in ladders]
        pairs = list(zip(shuffles, ladders, strict=True))
        kernel = self._kernel(sum(8 * own.rows * ladder.orders for own, ladder in pairs))
        found = _Samples(ladders, partial(_climbed, self.layout, ladders, self._seed, kernel))
        each = max(own.workspace(ladder.orders) for own, ladder in pairs)
        concurrency = max(1, min(self._runtime.threads, self._runtime.memory // each))
        edges = np.linspace(0, found.p, min(found.p, _MOST_BLOCKS) + 1).astype(int)
        plan = BlockPlan(edges, edges, 0, concurrency, each)
        self._run(lambda: (ArrayMatrix(np.zeros((1, found.p))), plan), found, list(ladders))
        return [found.samples[at] for at in range(found.p)]

    def _kernel(self, values: int) -> str:
        n = len(self.layout.cells)
        return choose_kernel(self._options.kernel, n, values / self._runtime.threads)

    def _run(
        self, planned: Callable[[], tuple[Matrix, BlockPlan]], receiver: Receiver, what: Any
    ) -> None:
        checkpoint = None
        if (root := self._runtime.checkpoint) is not None:
            name = digest(_REVISION, self._seed, self.layout.cell_sizes, *self.layout.edges, what)
            checkpoint = Checkpoint(root / f"null-{name}", receiver.unit, receiver)
        run_blocks(planned, receiver, self._runtime, checkpoint, Watch(), "Drawing the null")


def _climbed(
    layout: Layout, ladders: Sequence[Ladder], seed: int, kernel: str, block: Any, start: int
) -> list[Sample]:
    samples = []
    for pattern, number, orders, target in ladders[start : start + block.shape[1]]:
        stream = np.random.SeedSequence(seed, spawn_key=(number, *sum(pattern.stretches, ())))
        rng = np.random.default_rng(stream)
        samples.append(climb(Shuffles(layout, pattern), rng, orders, target, kernel))
    return samples


class _Samples(Receiver):
    unit = "ladders"

    def __init__(self, ladders: Sequence[Ladder], task: Callable[[Any, int], Any]) -> None:
        self.task, self.p, self.format = task, len(ladders), {"version": 3}
        self._most_orders = max(ladder.orders for ladder in ladders) * (MOST_RUNGS + 1)
        self.samples: dict[int, Sample] = {}

    def add(self, start: int, found: list[Sample]) -> None:
        self.samples.update(enumerate(found, start))

    def encode(self, found: list[Sample]) -> bytes:
        lengths = [len(sample.scores) for sample in found]
        return np.concatenate([lengths, *(x for sample in found for x in sample)]).tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> list[Sample] | None:
        lengths, rest = np.split(np.frombuffer(stored, "<f8", len(stored) // 8), [stop - start])
        if len(lengths) < stop - start or not (lengths > 0).all() or 2 * lengths.sum() != len(rest):
            return None
        parts = np.split(rest, 2 * lengths.astype(int).cumsum()[:-1])
        return [Sample(*part.reshape(2, -1)) for part in parts]

    def most_bytes(self, width: int) -> int:
        return width * (8 + 16 * self._most_orders)
