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

#: Raise this whenever stored draws are found to be wrong, so that they are not reused.
_REVISION = 1
_MOST_BLOCKS = 64


class Ladder(NamedTuple):
    """The orders for one run of importance sampling, which climbs to ever rarer scores."""

    pattern: Pattern  # The ties of the columns whose null it samples.
    number: int  # Among the ladders of that pattern. It seeds the draws.
    orders: int  # How many random orders to draw at each level.
    target: float  # The score at which it may stop.

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return this ladder as a checkpoint's digest spells it."""
        return "Ladder", {
            "pattern": self.pattern,
            "number": self.number,
            "orders": self.orders,
            "target": self.target,
        }


class Draws:
    """Draws scores from the null of one set of slice sizes, and remembers them for reuse."""

    def __init__(self, layout: Layout, settings: Settings, runtime: Runtime) -> None:
        self.layout = Layout(np.sort(layout.cells), layout.edges)
        self._seed = settings.select.seed
        self._runtime = runtime
        self._options = ScoreOptions(kernel=settings.score.kernel)
        self._permutations: dict[tuple[int, bool], np.ndarray] = {}
        self._samples: dict[Ladder, Sample] = {}

    def permutations(self, count: int, quick: bool, marks: Marks | None = None) -> np.ndarray:
        """Return the sorted scores of `count` random orders of the slices' rows, or of `marks`.

        With `quick`, the orders come from 32-bit numbers, whose rare ties change next to no score.
        """
        if marks is not None:
            return self._score_permutations(count, quick, marks)
        if (count, quick) not in self._permutations:
            self._permutations = {(count, quick): self._score_permutations(count, quick)}
        return self._permutations[count, quick]

    def samples(self, ladders: Sequence[Ladder]) -> list[Sample]:
        """Return each ladder's weighted sample of the null's tail, drawing those not yet known."""
        if new := [ladder for ladder in ladders if ladder not in self._samples]:
            self._samples.update(zip(new, self._climb_on_engine(new), strict=True))
        samples = [self._samples[ladder] for ladder in ladders]
        # A ladder that stops at one response's best score will serve no other.
        self._samples = {
            ladder: sample for ladder, sample in self._samples.items() if ladder.target == np.inf
        }
        return samples

    def _score_permutations(
        self, count: int, quick: bool, marks: Marks | None = None
    ) -> np.ndarray:
        n = len(self.layout.cells)
        used = np.ones(n, bool)
        kernel = self._choose_kernel(n * count)
        identity: tuple[Any, ...] = (count, quick)
        scorer: BlockScorer
        if marks is None:
            scorer = KolmogorovScorer(self.layout, used, self._options, kernel)
        else:
            scorer = MarksScorer(self.layout, marks, used, self._options, kernel)
            identity = (*identity, digest(marks.by_slice))
        kind = QuickOrders if quick and n <= QuickOrders.MOST_ROWS else RandomOrders
        orders = kind(n, count, self._seed)
        collector = EveryScore(scorer, count)
        collector.unit = "permutations"
        workspace = scoring_workspace(orders, scorer)
        self._run(
            lambda: (orders, plan_blocks(orders, workspace, self._runtime)), collector, identity
        )
        scores = collector.scores_of(0)
        scores.sort()
        return scores

    def _climb_on_engine(self, ladders: Sequence[Ladder]) -> list[Sample]:
        """Draw the ladders' samples as tasks: each is a column of a matrix that holds no data."""
        pairs = [(Shuffles(self.layout, ladder.pattern), ladder.orders) for ladder in ladders]
        kernel = self._choose_kernel(sum(8 * shuffles.rows * orders for shuffles, orders in pairs))
        task = partial(_climb_ladders, self.layout, ladders, self._seed, kernel)
        receiver = _SampleReceiver(ladders, task)
        task_bytes = max(shuffles.workspace(orders) for shuffles, orders in pairs)
        concurrency = max(1, min(self._runtime.threads, self._runtime.memory // task_bytes))
        edges = np.linspace(0, len(ladders), min(len(ladders), _MOST_BLOCKS) + 1).astype(int)
        plan = BlockPlan(edges, edges, 0, concurrency, task_bytes)
        self._run(lambda: (ArrayMatrix(np.zeros((1, len(ladders)))), plan), receiver, list(ladders))
        return [receiver.samples[index] for index in range(len(ladders))]

    def _choose_kernel(self, values: int) -> str:
        n = len(self.layout.cells)
        return choose_kernel(self._options.kernel, n, values / self._runtime.threads)

    def _run(
        self, planned: Callable[[], tuple[Matrix, BlockPlan]], receiver: Receiver, identity: Any
    ) -> None:
        """Run a receiver's task on the engine, in a part of the checkpoint named by `identity`."""
        checkpoint = None
        if (root := self._runtime.checkpoint) is not None:
            layout = self.layout
            name = digest(_REVISION, self._seed, layout.cell_sizes, *layout.edges, identity)
            checkpoint = Checkpoint(root / f"null-{name}", receiver.unit, receiver)
        run_blocks(planned, receiver, self._runtime, checkpoint, Watch(), "Drawing the null")


class SharedDraws:
    """Lets targets whose slices have the same sizes share their draws, if they ask in a row."""

    def __init__(self, settings: Settings, runtime: Runtime) -> None:
        self._settings = settings
        self._runtime = runtime
        self._latest: dict[Any, Draws] = {}

    def of(self, layout: Layout) -> Draws:
        """Return the draws for these sizes. Two are kept, for a target and its stand-in."""
        key = tuple(sizes.tobytes() for sizes in layout.sizes)
        draws = self._latest.pop(key, None) or Draws(layout, self._settings, self._runtime)
        self._latest = dict([*self._latest.items(), (key, draws)][-2:])
        return draws


def _climb_ladders(
    layout: Layout, ladders: Sequence[Ladder], seed: int, kernel: str, block: Any, start: int
) -> list[Sample]:
    """Draw the samples of the ladders that a block's columns stand for. This runs on a worker."""
    samples = []
    for pattern, number, orders, target in ladders[start : start + block.shape[1]]:
        stream = np.random.SeedSequence(seed, spawn_key=(number, *sum(pattern.stretches, ())))
        rng = np.random.default_rng(stream)
        samples.append(climb(Shuffles(layout, pattern), rng, orders, target, kernel))
    return samples


class _SampleReceiver(Receiver):
    """Gathers the ladders' samples by index, and stores them in a checkpoint as float64."""

    unit = "ladders"

    def __init__(self, ladders: Sequence[Ladder], task: Callable[[Any, int], Any]) -> None:
        self.task = task
        self.p = len(ladders)
        self.format = {"version": 3}
        self._most_orders = max(ladder.orders for ladder in ladders) * (MOST_RUNGS + 1)
        self.samples: dict[int, Sample] = {}

    def add(self, start: int, result: list[Sample]) -> None:
        self.samples.update(enumerate(result, start))

    def encode(self, result: list[Sample]) -> bytes:
        lengths = [len(sample.scores) for sample in result]
        return np.concatenate([lengths, *(part for sample in result for part in sample)]).tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> list[Sample] | None:
        lengths, rest = np.split(np.frombuffer(stored, "<f8", len(stored) // 8), [stop - start])
        if len(lengths) < stop - start or not (lengths > 0).all() or 2 * lengths.sum() != len(rest):
            return None
        parts = np.split(rest, 2 * lengths.astype(int).cumsum()[:-1])
        return [Sample(*part.reshape(2, -1)) for part in parts]

    def most_bytes(self, width: int) -> int:
        return width * (8 + 16 * self._most_orders)
