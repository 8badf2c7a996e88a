"""Random orders of the rows, known by each cell's count at a few ranks; and their scores.

Counts cost the same however many rows there are. Rows are made only where a pattern has more ends
than those ranks.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.layout import Layout
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.significance.counting import log_choose
from fkf_dask.significance.patterns import Pattern

_ROWS_AT_ONCE = 2**18
#: Log odds of the ranks that stand for a stretch of ends: closest where gaps stray most.
_ODDS = np.cumsum(np.minimum(0.45, 0.17 * np.cosh(0.14 * np.arange(48))))
_ODDS = np.r_[-_ODDS, 0, _ODDS]


@dataclass
class _Stored:
    """As much of a CSC matrix as the kernels use, since SciPy may be absent."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]
    nnz: int


class Shuffles:
    """The orders of one pattern. Counts are arrays of shape (nodes, cells, orders)."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        """The layout's rows are in order of cell."""
        self.layout, self.n = layout, len(layout.cells)
        smallest = min(int(sizes.min()) for sizes in layout.sizes)
        self.nodes = _nodes(pattern, self.n, smallest)
        self._borders = np.r_[0, self.nodes, self.n]
        # Between two nodes, the rows either tie or all differ.
        self._differ = np.array(
            [
                stop > start + 1 and any(a <= start and stop <= b for a, b in pattern.stretches)
                for start, stop in pairwise(self._borders)
            ]
        )
        # The longest series of tied parts needs no rows: to the kernel, it is a column's zeros.
        open_parts = np.r_[-1, np.flatnonzero(self._differ), len(self._differ)]
        lengths = self._borders[open_parts[1:]] - self._borders[open_parts[:-1] + 1]
        at = int(lengths.argmax())
        self._zeros = range(
            open_parts[at] + 1, open_parts[at + 1] if 3 * lengths[at] > 2 * self.n else 0
        )
        #: How many rows are made for each order.
        self.rows = self.n - int(lengths[at]) if self._zeros else self.n
        self._stride = 1 if smallest < 100 else min(16, 2 ** (self.rows // 3000).bit_length())

    def _table(self) -> int:
        """The counts and functions of one order."""
        return len(self.nodes) * (self.layout.n_cells + sum(map(len, self.layout.sizes)))

    def cost(self, orders: int) -> float:
        """Rough seconds for a ladder of so many orders a rung."""
        return 8 * (orders * (150e-9 * self._table() + 15e-9 * self.rows / self._stride) + 0.01)

    def workspace(self, orders: int) -> int:
        """Rough bytes for the same."""
        return 96 * orders * self._table() + 64 * max(2**20, self.n)

    def counts(self, rng: np.random.Generator, nodes: np.ndarray, known: np.ndarray) -> np.ndarray:
        """At every node, given each order's `known` counts at one of them; node -1 is none."""
        sizes = self.layout.cell_sizes[:, None]
        counts, below = np.empty((len(self.nodes), *known.shape), np.int32), 0 * known
        for at, rows in enumerate(np.diff(self._borders)[:-1]):
            below += _dealt(rng, np.where(at <= nodes, known, sizes) - below, rows)
            counts[at] = below
        return counts

    def tilted(self, rng: np.random.Generator, odds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """New counts with the same totals, where a cell's rows have these log odds of being in.

        Independent binomial counts are kept if the last cell could have made up the total. That
        does not depend on the old counts, so an order that has no luck may keep those.
        """
        sizes, totals = self.layout.cell_sizes[:, None], counts.sum(axis=0)
        odds = _balanced(odds, sizes, totals)
        shares, counts, left = _logistic(odds), counts.astype(np.int64), np.arange(len(totals))
        lasts = (sizes * shares * (1 - shares)).argmax(axis=0)
        for _ in range(4 * int(np.sqrt(len(sizes)))):
            tried = np.resize(left, min(len(totals), 4 * len(left)))
            last, each = lasts[tried], np.arange(len(tried))
            drawn, size = rng.binomial(sizes, shares[:, tried]), sizes[last, 0]
            drawn[last, each] += totals[tried] - drawn.sum(axis=0)
            rest = drawn[last, each]
            mode = np.minimum(size, (size + 1) * shares[last, tried]).astype(np.int64)
            chance = log_choose(size, rest) - log_choose(size, mode)
            kept = np.flatnonzero(
                rng.exponential(size=len(tried)) > -chance - (rest - mode) * odds[last, tried]
            )
            lucky, first = np.unique(tried[kept], return_index=True)
            counts[:, lucky] = drawn[:, kept[first]]
            if not len(left := np.setdiff1d(left, lucky, assume_unique=True)):
                break
        return counts

    def functions(self, counts: np.ndarray) -> list[np.ndarray]:
        """Each scheme's distribution functions, of shape (slices, nodes, orders)."""
        totals = self.layout.slice_totals(counts.transpose(1, 0, 2))
        return [x / sizes[:, :, None] for x, sizes in zip(totals, self.layout.sizes, strict=True)]

    def scores(
        self, rng: np.random.Generator, counts: np.ndarray, gaps: np.ndarray, kernel: str
    ) -> np.ndarray:
        """`gaps` are each scheme's widest at the nodes, of shape (schemes, orders).

        Where rows are many and no slice is small, little is gained between the nodes, and orders
        that score alike there gain alike. So only one of every few has its rows made.
        """
        scores = gaps.sum(axis=0)
        if not self.rows:
            return scores
        order = np.argsort(scores, kind="stable")
        made = order[self._stride // 2 :: self._stride]
        gains, used = np.empty(len(made)), np.ones(self.n, bool)
        scorer = KolmogorovScorer(self.layout, used, ScoreOptions(), kernel)
        step = max(1, max(_ROWS_AT_ONCE, 16 * min(self.rows, 2**16)) // self.rows)
        for part in (slice(at, at + step) for at in range(0, len(made), step)):
            between = scorer.gaps(self._columns(rng, counts[:, :, made[part]])).values()
            gains[part] = np.maximum(between - gaps[:, made[part]], 0).sum(axis=0)
        scores[order] += np.repeat(gains, self._stride)
        return scores

    def _columns(self, rng: np.random.Generator, counts: np.ndarray) -> np.ndarray | _Stored:
        sizes, width = self.layout.cell_sizes, counts.shape[2]
        parts = np.diff(counts.T, prepend=0, append=np.tile(sizes[:, None], (width, 1, 1)))
        dtype = np.float32 if self.n <= 2**17 else np.float64
        made = np.delete(np.arange(len(self._differ)), self._zeros)
        parts, zero = parts[:, :, made], self._borders[self._zeros.start] if self._zeros else 0

        def by_row(values: np.ndarray) -> np.ndarray:
            return np.repeat(np.broadcast_to(values, parts.shape).reshape(-1), parts.reshape(-1))

        # A part's values keep half a rank clear of its neighbours', and so of zero.
        values = by_row((self._borders[made] - zero + 0.25).astype(dtype))
        spreads = by_row(((np.diff(self._borders) - 0.5) * self._differ)[made].astype(dtype))
        spreads *= rng.random(len(values), dtype)
        values += spreads
        if not self._zeros:
            return values.reshape(width, self.n).T
        rows = by_row((np.cumsum(sizes) - sizes)[:, None].astype(np.int32))  # Only the cell counts.
        return _Stored(values, rows, np.arange(width + 1) * self.rows, (self.n, width), len(values))


def _nodes(pattern: Pattern, n: int, smallest: int) -> np.ndarray:
    """Where the stretches start and stop; and within them, ranks at which a gap may be widest."""
    borders = np.setdiff1d(pattern.stretches, [0, n])
    spread = np.arange(1, n) if n <= 32 else np.rint(n * _logistic(_ODDS)).astype(int)
    inside = [spread[(low < spread) & (spread < high)] for low, high in pattern.stretches]
    nodes = np.unique(np.concatenate([borders, *inside]))
    # Bernstein's bound on how far the smallest slice strays, in a common and in a rare order.
    rows, logs = np.minimum(nodes, n - nodes), np.array([[3], [35]]) / smallest
    reach = np.sqrt(2 * logs * rows * (n - rows)) / n + logs / 3
    reach = np.minimum(reach, np.minimum(1, rows / smallest))
    return np.union1d(borders, nodes[(reach >= 0.7 * reach.max(1, keepdims=True)).any(axis=0)])


def _dealt(rng: np.random.Generator, pool: np.ndarray, rows: int) -> np.ndarray:
    """How many of `rows` drawn from each column of `pool` come from each cell, by halves."""
    halves = [pool]
    while len(last := halves[-1]) > 1:
        halves.append(np.add.reduceat(last, np.arange(0, len(last), 2)))
    drawn = np.full(last.shape, rows)
    for half in halves[-2::-1]:
        pairs, drawn = len(half) // 2, np.repeat(drawn, 2, axis=0)[: len(half)]
        drawn[: 2 * pairs : 2] = rng.hypergeometric(half[: 2 * pairs : 2], half[1::2], drawn[1::2])
        drawn[1::2] -= drawn[: 2 * pairs : 2]
    return drawn


def _logistic(odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(odds, -600, 600)))


def _balanced(odds: np.ndarray, sizes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The odds, raised alike until the expected total is within a fraction of a row's of this."""
    even = np.log(totals / (sizes.sum() - totals))
    low, high, shift = even - odds.max(axis=0), even - odds.min(axis=0), even
    for _ in range(30):
        shares = _logistic(odds + shift)
        excess = (sizes * shares).sum(axis=0) - totals
        variance = (sizes * shares * (1 - shares)).sum(axis=0) + 1e-9
        if not (far := excess**2 > 0.05 * (1 + variance)).any():
            break
        low, high = np.where(excess < 0, shift, low), np.where(excess > 0, shift, high)
        newton = shift - excess / variance
        shift = np.where(
            far, np.where((low < newton) & (newton < high), newton, (low + high) / 2), shift
        )
    return odds + shift
