"""Draw and score random orders of the rows, each known only by its cells' counts at a few ranks.

Those ranks are the *nodes*, and they cut the sorted rows into *segments*. Counts cost the same
however many rows there are. Rows are generated only where a pattern of ties lets the value change
between nodes.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.layout import Layout, counts_below_cells, counts_by_slice
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.significance.counting import log_choose
from fkf_dask.significance.patterns import Pattern

#: The seconds that importance sampling takes, however few its orders.
LEAST_COST = 0.08
_ROWS_AT_ONCE = 2**18
_CACHED_ROWS = 2**16
_ROWS_FOR_A_DRAW = 12  # Shuffling so many rows takes as long as one hypergeometric draw.
_MOST_TRIES = 4  # For one order at once, in rejection sampling.
_FEWEST_TO_STRIDE = 100  # Rows in the smallest slice.
_ROWS_TO_A_STRIDE = 2000
_MOST_STRIDE = 16
_MINOR_VARIANCE = 0.5  # Of a gap, beside the greatest at any node.
_MOST_FLOAT32_ROWS = 2**17
_POSITIVE_LOG_ODDS = np.cumsum(np.minimum(0.45, 0.17 * np.cosh(0.14 * np.arange(48))))
#: Log odds of the ranks that stand for a stretch of untied rows: closest where gaps stray most.
_NODE_LOG_ODDS = np.r_[-_POSITIVE_LOG_ODDS, 0, _POSITIVE_LOG_ODDS]


@dataclass
class _MinimalCsc:
    """A stand-in for SciPy's CSC matrix, with just what the kernels use, as SciPy may be absent."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]
    nnz: int


class Shuffles:
    """A sampler and scorer of random orders of the rows, for columns with one pattern of ties.

    An order is known by its *counts*: how many of each cell's rows lie at or below each of a few
    ranks, the `nodes`. Counts have shape (nodes, cells, orders). The layout's rows must be in order
    of cell.
    """

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self.layout = layout
        self.n = len(layout.cells)
        smallest = layout.smallest_slice
        self.nodes = _choose_nodes(pattern, self.n, smallest)
        self._borders = np.array([0, *self.nodes.tolist(), self.n])
        # In the segment between two nodes, the rows either tie or all differ.
        self._untied = np.array(
            [
                stop > start + 1
                and any(low <= start and stop <= high for low, high in pattern.stretches)
                for start, stop in pairwise(self._borders.tolist())
            ]
        )
        # The longest series of tied segments needs no rows: to the kernel, it is a column's zeros.
        untied = np.array([-1, *np.flatnonzero(self._untied), len(self._untied)])
        lengths = self._borders[untied[1:]] - self._borders[untied[:-1] + 1]
        longest = int(lengths.argmax())
        self._zero_segments = range(0)
        #: How many rows are generated for each order.
        self.rows = self.n
        if 3 * lengths[longest] > 2 * self.n:
            self._zero_segments = range(untied[longest] + 1, untied[longest + 1])
            self.rows -= int(lengths[longest])
        self._shuffles_rows = self.n < _ROWS_FOR_A_DRAW * len(self.nodes) * layout.n_cells
        #: Rows are generated for one order in this many.
        self._stride = 1 if smallest < _FEWEST_TO_STRIDE else self._longest_stride()

    def _longest_stride(self) -> int:
        """Return how many orders may share what one gains between the nodes.

        That is more where the rows are many, or where all untied ones lie far from the middle.
        """
        variances = self._borders * (self.n - self._borders)
        among_untied = np.maximum(variances[1:], variances[:-1])[self._untied].max(initial=0)
        if among_untied < _MINOR_VARIANCE * variances.max():
            return _MOST_STRIDE
        return min(_MOST_STRIDE, 2 ** (self.rows // _ROWS_TO_A_STRIDE).bit_length())

    def _values_per_order(self) -> int:
        """Return how many numbers describe one order: its cells' and slices' at every node."""
        return len(self.nodes) * (self.layout.n_cells + sum(map(len, self.layout.sizes)))

    def cost(self, orders: int) -> float:
        """Estimate the seconds that importance sampling takes, with so many orders a rung."""
        per_value = 150e-9 if self._shuffles_rows else 220e-9
        seconds_per_order = per_value * self._values_per_order() + 15e-9 * self.rows / self._stride
        return LEAST_COST + 8 * orders * seconds_per_order

    def workspace(self, orders: int) -> int:
        """Estimate the bytes that importance sampling needs, with so many orders a rung."""
        return 96 * orders * self._values_per_order() + 64 * max(2**20, self.n)

    def draw_counts(
        self, rng: np.random.Generator, nodes: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Draw random orders' cumulative cell counts at every node, given those at one node each.

        `nodes` has the index of that node for each order, or -1 for none, and `known` the counts
        there, as (cells, orders). The result is (nodes, cells, orders).
        """
        if self._shuffles_rows:
            return self._count_shuffled_rows(rng, known)
        sizes = self.layout.cell_sizes[:, None]
        counts = np.empty((len(self.nodes), *known.shape), np.int32)
        below = np.zeros_like(known)
        for node, rows in enumerate(np.diff(self._borders)[:-1]):
            below += _draw_hypergeometric(rng, np.where(node <= nodes, known, sizes) - below, rows)
            counts[node] = below
        return counts

    def _count_shuffled_rows(self, rng: np.random.Generator, known: np.ndarray) -> np.ndarray:
        """Do what `draw_counts` does by shuffling the rows, which is faster if they are few.

        A row's sort key has, from its highest bit down: whether it lies above the order's known
        node, random bits, and its cell.
        """
        n_cells, width = known.shape
        cell_bits = np.uint32(2 ** (n_cells - 1).bit_length() - 1)
        sides = np.arange(n_cells, dtype=np.uint32)[:, None] | np.array([0, 2**31], np.uint32)
        lengths = np.stack([known.T, self.layout.cell_sizes - known.T], axis=2)
        segments = np.repeat(np.arange(len(self._untied)) * n_cells, np.diff(self._borders))
        size = len(self._untied) * n_cells
        counts = np.empty((len(self.nodes), n_cells, width), np.int32)
        step = max(1, _CACHED_ROWS // self.n)
        for start in range(0, width, step):
            part = lengths[start : start + step]
            keys: np.ndarray = (
                np.broadcast_to(sides, part.shape).reshape(-1).repeat(part.reshape(-1))
            )
            noise = rng.bit_generator.random_raw((len(keys) + 1) // 2).view(np.uint32)[: len(keys)]
            keys |= noise & (np.uint32(2**31 - 1) ^ cell_bits)
            keys = keys.reshape(len(part), self.n)
            keys.sort(axis=1)
            keys &= cell_bits
            slots = keys + segments
            slots += np.arange(len(part))[:, None] * size
            tally = np.bincount(slots.reshape(-1), minlength=len(part) * size)
            tally = tally.reshape(len(part), -1, n_cells)[:, :-1]
            counts[:, :, start : start + step] = tally.transpose(1, 2, 0)
        for node in range(1, len(counts)):
            counts[node] += counts[node - 1]
        return counts

    def redraw_tilted(
        self, rng: np.random.Generator, log_odds: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Redraw (cells, orders) counts with the same totals, favouring each cell by its log odds.

        This is rejection sampling: independent binomial counts are accepted if the last cell could
        have made up the total. That does not depend on the old counts, so an order whose draws are
        all rejected may keep those.
        """
        sizes = self.layout.cell_sizes[:, None]
        totals = counts.sum(axis=0)
        log_odds = _shift_to_total(log_odds, sizes, totals)
        shares = _logistic(log_odds)
        counts = counts.astype(np.int64)
        orders = np.arange(len(totals))
        last_cells = (sizes * shares * (1 - shares)).argmax(axis=0)  # Those that vary most.
        last_sizes = sizes[last_cells, 0]
        last_odds = log_odds[last_cells, orders]
        modes = np.minimum(last_sizes, (last_sizes + 1) * shares[last_cells, orders]).astype(int)
        peaks = log_choose(last_sizes, modes) + modes * last_odds
        is_pending = np.ones(len(totals), bool)
        for _ in range(4 * int(np.sqrt(len(sizes)))):
            pending = np.flatnonzero(is_pending)
            if not len(pending):
                break
            tried = pending.repeat(min(_MOST_TRIES, len(totals) // len(pending)))
            drawn = rng.binomial(sizes, shares[:, tried])
            last = last_cells[tried], orders[: len(tried)]
            drawn[last] += totals[tried] - drawn.sum(axis=0)
            rest = drawn[last]
            log_chances = log_choose(last_sizes[tried], rest) + rest * last_odds[tried]
            is_accepted = rng.exponential(size=len(tried)) > peaks[tried] - log_chances
            done, first = np.unique(tried[is_accepted], return_index=True)
            counts[:, done] = drawn[:, np.flatnonzero(is_accepted)[first]]
            is_pending[done] = False
        return counts

    def distribution_functions(self, counts: np.ndarray) -> list[np.ndarray]:
        """Convert cumulative cell counts to each scheme's slices' distribution functions.

        `counts` is (nodes, cells, orders), and each result is (slices, nodes, orders).
        """
        below = counts_below_cells(counts.swapaxes(0, 1))
        return [
            counts_by_slice(below, edges) / sizes[:, :, None]
            for edges, sizes in zip(self.layout.edges, self.layout.sizes, strict=True)
        ]

    def scores(
        self, rng: np.random.Generator, counts: np.ndarray, gaps: np.ndarray, kernel: str
    ) -> np.ndarray:
        """Return each order's fused score: its gaps at the nodes, plus what it gains between them.

        `gaps` are each scheme's widest at the nodes, of shape (schemes, orders). The gain is found
        by generating rows that agree with `counts`, and scoring those. Where rows are many and no
        slice is small, little is gained, and orders that score alike at the nodes gain alike. So
        only one of every few has its rows generated.
        """
        scores = gaps.sum(axis=0)
        if not self.rows:
            return scores
        by_score = np.argsort(scores, kind="stable")
        generated = by_score[self._stride // 2 :: self._stride]
        gains = np.empty(len(generated))
        scorer = KolmogorovScorer(self.layout, np.ones(self.n, bool), ScoreOptions(), kernel)
        step = max(1, max(_ROWS_AT_ONCE, 16 * min(self.rows, 2**16)) // self.rows)
        for start in range(0, len(generated), step):
            orders = generated[start : start + step]
            between = scorer.gaps(self._generate_columns(rng, counts[:, :, orders])).values()
            gains[start : start + step] = np.maximum(between - gaps[:, orders], 0).sum(axis=0)
        scores[by_score] += np.repeat(gains, self._stride)
        return scores

    def _generate_columns(
        self, rng: np.random.Generator, counts: np.ndarray
    ) -> np.ndarray | _MinimalCsc:
        """Generate a random data column for each order, with its counts and the pattern's ties.

        The result is (rows, orders). It is sparse if the longest tied segments are left as zeros.
        """
        sizes = self.layout.cell_sizes
        width = counts.shape[2]
        # The number of rows, by order, cell and segment.
        lengths = np.diff(counts.T, prepend=0, append=np.tile(sizes[:, None], (width, 1, 1)))
        dtype = np.float32 if self.n <= _MOST_FLOAT32_ROWS else np.float64
        segments = np.delete(np.arange(len(self._untied)), self._zero_segments)
        lengths = lengths[:, :, segments]
        zero_rank = self._borders[self._zero_segments.start] if self._zero_segments else 0

        def repeat_for_rows(values: np.ndarray) -> np.ndarray:
            """Repeat the value of each segment, or of each cell, once for every row in it."""
            flat = np.broadcast_to(values, lengths.shape).reshape(-1)
            return np.repeat(flat, lengths.reshape(-1))

        # A segment's values keep half a rank clear of its neighbours', and so of zero.
        values = repeat_for_rows((self._borders[segments] - zero_rank + 0.25).astype(dtype))
        spans = (np.diff(self._borders) - 0.5) * self._untied
        jitter = repeat_for_rows(spans[segments].astype(dtype))
        jitter *= rng.random(len(values), dtype)
        values += jitter
        if not self._zero_segments:
            return values.reshape(width, self.n).T
        # Only a row's cell matters to the kernel, so each cell's first row stands for all of them.
        rows = repeat_for_rows((np.cumsum(sizes) - sizes)[:, None].astype(np.int32))
        starts = np.arange(width + 1) * self.rows
        return _MinimalCsc(values, rows, starts, (self.n, width), len(values))


def _choose_nodes(pattern: Pattern, n: int, smallest: int) -> np.ndarray:
    """Choose the ranks at which the counts of a random order of `n` rows are drawn.

    They are where the pattern's stretches start and stop and, within those, ranks at which a gap
    may be widest. `smallest` is the size of the smallest slice.
    """
    borders = {rank for stretch in pattern.stretches for rank in stretch} - {0, n}
    inside = {
        rank for rank in _candidate_nodes(n) for low, high in pattern.stretches if low < rank < high
    }
    nodes = np.array(sorted(borders | inside))
    # Bernstein's bound on how far the smallest slice strays, in a common and in a rare order.
    rows = np.minimum(nodes, n - nodes)
    logs = np.array([[3], [35]]) / smallest
    reach = np.sqrt(2 * logs * rows * (n - rows)) / n + logs / 3
    reach = np.minimum(reach, np.minimum(1, rows / smallest))
    may_be_widest = (reach >= 0.7 * reach.max(1, keepdims=True)).any(axis=0)
    return np.array(sorted(borders.union(nodes[may_be_widest].tolist())))


@lru_cache(maxsize=2)
def _candidate_nodes(n: int) -> list[int]:
    """Return the ranks that may stand for a stretch of untied rows, among `n`."""
    ranks = np.arange(1, n) if n <= 32 else np.rint(n * _logistic(_NODE_LOG_ODDS)).astype(int)
    return np.unique(ranks).tolist()


def _draw_hypergeometric(rng: np.random.Generator, pool: np.ndarray, rows: int) -> np.ndarray:
    """Draw so many `rows` without replacement from each pool, and count those from each cell.

    `pool` and the result are (cells, pools). The rows are split between two halves of the cells,
    then between the halves of each half, and so on.
    """
    levels = [pool]
    while len(levels[-1]) > 1:
        levels.append(np.add.reduceat(levels[-1], np.arange(0, len(levels[-1]), 2)))
    drawn = np.full(levels[-1].shape, rows)
    for level in levels[-2::-1]:
        firsts = slice(0, len(level) // 2 * 2, 2)  # Of each pair. An odd one out keeps its count.
        seconds = slice(1, None, 2)
        drawn = np.repeat(drawn, 2, axis=0)[: len(level)]
        drawn[firsts] = rng.hypergeometric(level[firsts], level[seconds], drawn[seconds])
        drawn[seconds] -= drawn[firsts]
    return drawn


def _logistic(log_odds: np.ndarray) -> np.ndarray:
    """Convert log odds to probabilities, without overflow."""
    return 1 / (1 + np.exp(-np.clip(log_odds, -600, 600)))


def _shift_to_total(log_odds: np.ndarray, sizes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Shift each order's log odds alike, so that its cells' binomial counts should sum to `totals`.

    `log_odds` is (cells, orders). Newton's method, guarded by bisection, stops once the expected
    sum is off by a fraction of a row or of its standard deviation.
    """
    even = np.log(totals / (sizes.sum() - totals))
    low, high = even - log_odds.max(axis=0), even - log_odds.min(axis=0)
    shift = even
    for _ in range(30):
        shares = _logistic(log_odds + shift)
        excess = (sizes * shares).sum(axis=0) - totals
        variance = (sizes * shares * (1 - shares)).sum(axis=0) + 1e-9
        far = excess**2 > 0.05 * (1 + variance)
        if not far.any():
            break
        low, high = np.where(excess < 0, shift, low), np.where(excess > 0, shift, high)
        newton = shift - excess / variance
        guarded = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        shift = np.where(far, guarded, shift)
    return log_odds + shift
