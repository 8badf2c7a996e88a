"""Which lattice paths leave, which are worth following, and cheap bounds on their chance."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fkf_dask.significance.counting import log_hypergeometric
from fkf_dask.significance.ties import Ties

CACHED_VALUES = 2**16
#: Paths that are e to this power rarer than the answer are left out.
_NEGLIGIBLE = 25
_LEAST_LOG_CHANCE = -700  # About the least that float64 can exponentiate.


def count_limits(n: int, m: Any, t: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest count i, after `t` rows, for which |i n - t m| < `gaps`."""
    return (t * m - gaps) // n + 1, (t * m + gaps - 1) // n


def tested_sides(side: int) -> list[int]:
    """Return the directions that a test looks in: `side` alone, or -1 and 1 if it is 0."""
    return [side] if side else [-1, 1]


def followed_gap(n: int, m: Any, gaps: np.ndarray, side: int) -> np.ndarray:
    """Return the gap past which no lattice path is followed.

    For a two-sided test that is the observed gap. A one-sided test follows paths on the untested
    side until coming back to the tested one is too rare to matter.
    """
    if not side:
        return gaps
    return np.maximum(gaps, n * (3.2 * np.sqrt(m * (n - m) / n) + 8).astype(int))


def rarity(m: int, ties: Ties, gaps: np.ndarray, side: int = 0) -> np.ndarray:
    """Return a cheap upper bound on -log p for each column's two-sample KS test.

    It comes from the chance of one likely way to reach the gap: a count just past the limits, at
    the border of a run or at the middle rank. The first group has `m` rows.
    """
    n = ties.n

    def log_chance(ends: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the log chance of the likelier count that just reaches the gap at each rank."""
        counts = (count_limits(n, m, ends, gaps)[step > 0] + step for step in tested_sides(side))
        return np.max([log_hypergeometric(n, m, ends, i) for i in counts], axis=0)

    borders = log_chance(np.stack([ties.before, ties.before + ties.rows]), gaps[ties.run_columns])
    middle = log_chance(ties.next_end(np.full(len(ties), n // 2), upwards=True), gaps)
    return -np.maximum(middle, ties.greatest(borders.max(axis=0), _LEAST_LOG_CHANCE))


def union_bound(m: int, ties: Ties, gaps: np.ndarray, side: int) -> np.ndarray:
    """Bound each column's two-sample KS p-value from above, by a union bound over its ends.

    The bound adds up the chances of reaching the gap at each rank where the sorted value changes.
    That is near the p-value for a rare gap and few ends. The first group has `m` rows.
    """
    n = ties.n
    ends = ties.ends()
    columns = np.repeat(np.arange(len(ties)), ties.end_counts)
    bounds = np.zeros(len(gaps))
    for step in tested_sides(side):
        limit = count_limits(n, m, ends, gaps[columns])[step > 0]
        first = np.exp(log_hypergeometric(n, m, ends, limit + step))
        second = np.exp(log_hypergeometric(n, m, ends, limit + 2 * step))
        # Each later term falls by at least as much as the second does.
        ratio = np.divide(second, first, out=np.zeros(len(ends)), where=first > second)
        bounds += np.bincount(columns, first / (1 - ratio), len(gaps))
    return bounds


def largest_deviation(rows: np.ndarray, share: Any, rarities: np.ndarray) -> np.ndarray:
    """Return how far from its mean a binomial count can lie and still matter to a p-value.

    The count is of `rows` trials with chance `share`, and the p-value is at least exp(-`rarities`).
    This is the lesser of Bernstein's and Hoeffding's bounds.
    """
    logs = rarities + _NEGLIGIBLE
    bernstein = logs / 3 + np.sqrt(logs * (logs / 9 + 2 * rows * share * (1 - share)))
    return np.minimum(bernstein, np.sqrt(logs * rows / 2))


def batch_by_height(heights: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (height, column indices) for batches of columns that need about equally high arrays.

    The height is enough for the whole batch, which is small enough to stay in cache. `order` lists
    the columns, and each batch keeps that order.
    """
    heights = np.ceil(1.5 ** np.ceil(np.log(heights + 1) / np.log(1.5))).astype(int)
    for height in np.unique(heights[order]).tolist():
        alike = order[heights[order] == height]
        n_batches = min(len(alike), -(-len(alike) * height // CACHED_VALUES))
        for batch in np.array_split(alike, n_batches):
            yield height, batch
