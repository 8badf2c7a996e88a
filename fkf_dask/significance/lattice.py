"""Exact p-values of the two-sample KS test with ties, by adding up lattice paths.

With the rows in random order, let i of the first t be in the first group, which has m of the n. The
two distribution functions then differ by |i n - t m| / (m (n - m)), and a *gap* here is that
numerator. The *path* of i is tested only at a column's *ends*, the ranks at which its sorted value
changes (Schröer and Trenkler 1995). A path *leaves* if it reaches the observed gap at an end.

`by_runs` and `by_rows` both add up the paths that leave, and subtract nothing, so a small chance
keeps its precision. A column's arithmetic does not depend on the columns beside it, so blocks
change no bit.

A `side` of 1 or -1 tests only whether i rises that far above its mean, or falls below; 0, both.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.significance.counting import binomial, log_hypergeometric
from fkf_dask.significance.ties import Ties, concatenated_ranges

_CACHED_VALUES = 2**16
_STEPS_AT_ONCE = 32
#: Paths that are e to this power rarer than the answer are left out.
_NEGLIGIBLE = 25
_LEAST_LOG_CHANCE = -700  # About the least that float64 can exponentiate.


def _count_limits(n: int, m: Any, t: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest count i, after `t` rows, for which |i n - t m| < `gaps`."""
    return (t * m - gaps) // n + 1, (t * m + gaps - 1) // n


def _tested_sides(side: int) -> list[int]:
    """Return the directions that a test looks in: `side` alone, or -1 and 1 if it is 0."""
    return [side] if side else [-1, 1]


def _followed_gap(n: int, m: Any, gaps: np.ndarray, side: int) -> np.ndarray:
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
        counts = (_count_limits(n, m, ends, gaps)[step > 0] + step for step in _tested_sides(side))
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
    for step in _tested_sides(side):
        limit = _count_limits(n, m, ends, gaps[columns])[step > 0]
        first = np.exp(log_hypergeometric(n, m, ends, limit + step))
        second = np.exp(log_hypergeometric(n, m, ends, limit + 2 * step))
        # Each later term falls by at least as much as the second does.
        ratio = np.divide(second, first, out=np.zeros(len(ends)), where=first > second)
        bounds += np.bincount(columns, first / (1 - ratio), len(gaps))
    return bounds


def _largest_deviation(rows: np.ndarray, share: Any, rarities: np.ndarray) -> np.ndarray:
    """Return how far from its mean a binomial count can lie and still matter to a p-value.

    The count is of `rows` trials with chance `share`, and the p-value is at least exp(-`rarities`).
    This is the lesser of Bernstein's and Hoeffding's bounds.
    """
    logs = rarities + _NEGLIGIBLE
    bernstein = logs / 3 + np.sqrt(logs * (logs / 9 + 2 * rows * share * (1 - share)))
    return np.minimum(bernstein, np.sqrt(logs * rows / 2))


def _batch_by_height(heights: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (height, column indices) for batches of columns that need about equally high arrays.

    The height is enough for the whole batch, which is small enough to stay in cache. `order` lists
    the columns, and each batch keeps that order.
    """
    heights = np.ceil(1.5 ** np.ceil(np.log(heights + 1) / np.log(1.5))).astype(int)
    for height in np.unique(heights[order]).tolist():
        alike = order[heights[order] == height]
        n_batches = min(len(alike), -(-len(alike) * height // _CACHED_VALUES))
        for batch in np.array_split(alike, n_batches):
            yield height, batch


def by_runs(
    m: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> np.ndarray:
    """Compute exact two-sample KS p-values, stepping over a whole run of equal values at a time.

    This suits columns with few distinct values. `m` has the first group's size for each column, and
    `rarities` an upper bound on -log p.
    """
    deviations = _largest_deviation(ties.greatest(ties.rows, 1), m / ties.n, rarities)
    pvalues = np.empty(len(gaps))
    heights = 2 * _followed_gap(ties.n, m, gaps, side) / ties.n + np.minimum(m, 2 * deviations)
    if len(gaps) * heights.max() <= _CACHED_VALUES:  # Each further batch takes all the steps.
        heights[:] = heights.max()
    for _, batch in _batch_by_height(heights, np.argsort(-ties.end_counts)):
        pvalues[batch] = _step_by_runs(
            m[batch], ties.take(batch), gaps[batch], rarities[batch], side
        )
    return pvalues


def _step_by_runs(
    sizes: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> np.ndarray:
    """Compute one batch's exact two-sample KS p-values, by a convolution for each run of values.

    Rows join the first group independently here, and only the paths that end at its size, in
    `sizes`, count. The columns with the most ends must come first.
    """
    n = ties.n
    steps = _plan_steps(sizes, ties, gaps, rarities, side)
    crossed = np.zeros(len(gaps))  # The chance of the paths that have left.
    inside = np.ones((1, len(gaps)))  # That of the others, by their count.
    leavers: list[tuple[np.ndarray, ...]] = []
    n_leavers = 0
    for start, stop in pairwise(steps.borders):
        part = slice(start, stop)
        reached = _convolve(inside[:, : stop - start], steps.joining(part))
        offsets = np.arange(len(reached))[:, None]
        has_left = (offsets < steps.left_below[part]) | (offsets > steps.left_above[part])
        offset, column = np.nonzero(has_left & (reached > 0))
        leavers.append((start + column, offset, reached[offset, column]))
        n_leavers += len(column)
        if n_leavers > _CACHED_VALUES or stop == steps.borders[-1]:
            step, offset, chances = map(np.concatenate, zip(*leavers, strict=True))
            m = sizes[steps.columns[step]]
            chances *= binomial(n - steps.ends[step], m - steps.first[step] - offset, m / n)
            np.add.at(crossed, steps.columns[step], chances)  # In order, which `sum` need not be.
            leavers, n_leavers = [], 0
        low, high = steps.followed[:, part]
        index = low + np.arange(max(1, (high - low).max() + 1))[:, None]
        valid = (index >= 0) & (index <= np.minimum(high, len(reached) - 1))
        inside = reached[index * valid, steps.columns[part]] * valid
    return crossed / binomial(n, sizes, sizes / n)


class _Steps(NamedTuple):
    """Each step over a run, of each column: all first steps, then all second ones, and so on.

    After a step, counts are given as offsets from `first`, the least that it can reach.
    """

    borders: list[int]  # Where the first steps begin, the second ones, and so on.
    columns: np.ndarray
    ends: np.ndarray  # The rank at which the run ends.
    rows: np.ndarray  # In the run.
    shares: np.ndarray  # The chance that a row joins the first group.
    joiners: np.ndarray  # (2, steps): the fewest and the most of the run's rows that matter.
    fewest_two: np.ndarray  # (2, steps): the chances of those fewest, and of one more.
    first: np.ndarray
    left_below: np.ndarray  # A path has left if its count is under this,
    left_above: np.ndarray  # or over this.
    followed: np.ndarray  # (2, steps): the lowest and the highest count that is followed on.

    def joining(self, part: slice) -> np.ndarray:
        """Return the chance of each number of joiners from the fewest up, as (numbers, steps)."""
        fewest, most = self.joiners[:, part]
        if (height := (most - fewest).max() + 1) <= 2:
            return self.fewest_two[:, part]
        return _chances_of_joining(self.rows[part], self.shares[part], fewest, most, height)


def _chances_of_joining(
    rows: np.ndarray, shares: np.ndarray, fewest: np.ndarray, most: np.ndarray, height: int
) -> np.ndarray:
    joined = fewest + np.arange(height)[:, None]
    return binomial(rows, joined, shares) * (joined <= most)


def _plan_steps(
    sizes: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> _Steps:
    """Work out, at once, all of `_step_by_runs` that does not depend on the step before."""
    n = ties.n
    lengths = ties.end_counts
    run, columns = np.nonzero(np.arange(lengths[0])[:, None] < lengths)
    n_live = np.bincount(run)
    earlier = np.arange(len(run)) - n_live[run - 1]  # The same column's step before, if any.
    ends = ties.ends()[(np.cumsum(lengths) - lengths)[columns] + run]
    rows = ends - ends[earlier] * (run > 0)
    m, gaps = sizes[columns], gaps[columns]
    shares = m / n
    deviation = _largest_deviation(rows, shares, rarities[columns])
    fewest = np.maximum(np.ceil(rows * shares - deviation), 0).astype(np.int64)
    most = np.minimum(rows * shares + deviation, np.minimum(rows, m)).astype(np.int64)
    low, high = _count_limits(n, m, ends, gaps)
    lowest, highest = _count_limits(n, m, ends, _followed_gap(n, m, gaps, side))
    followed = np.stack([lowest if side > 0 else low, highest if side < 0 else high])
    first = followed[0, earlier] * (run > 0) + fewest
    return _Steps(
        borders=[0, *n_live.cumsum().tolist()],
        columns=columns,
        ends=ends,
        rows=rows,
        shares=shares,
        joiners=np.stack([fewest, most]),
        fewest_two=_chances_of_joining(rows, shares, fewest, most, 2),
        first=first,
        left_below=(low - first) * (side <= 0),
        left_above=high - first if side >= 0 else np.full_like(first, np.iinfo(np.int64).max),
        followed=followed - first,
    )


def _convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Convolve each column of `first` with the same column of `second`."""
    out = np.zeros((len(first) + len(second) - 1, first.shape[1]))
    # Either loop adds a sum's terms in the same order.
    if len(first) <= len(second):
        for shift, row in enumerate(first):
            out[shift : shift + len(second)] += second * row
    else:
        for shift in reversed(range(len(second))):
            out[shift : shift + len(first)] += first * second[shift]
    return out


def by_rows(m: int, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int) -> np.ndarray:
    """Compute exact two-sample KS p-values, stepping over one row at a time.

    This suits columns with many distinct values. The first group has `m` rows, and `rarities` has
    an upper bound on each -log p.
    """
    n, before, rows = ties.n, ties.before, ties.rows
    # A column read from its other side has the same answer, and no step is spent on the first run.
    lowest_run = ties.greatest(rows * (before == 0), 1)
    highest_run = ties.greatest(rows * (before == n - rows), 1)
    flipped = highest_run > lowest_run
    before = np.where(flipped[ties.run_columns], n - before - rows, before)
    first_end = np.maximum(lowest_run, highest_run)
    longest = ties.greatest(rows * (before > 0), 1)

    is_end = np.ones((len(gaps), n + 1), bool)
    later = np.flatnonzero(before)
    is_end.flat[  # The ranks inside each run but the first.
        concatenated_ranges((ties.run_columns * (n + 1) + before + 1)[later], rows[later] - 1)
    ] = False
    is_end &= np.arange(n + 1) >= first_end[:, None]

    pvalues = np.empty(len(gaps))
    beyond = np.minimum(longest / 2, _largest_deviation(longest, m / n, rarities))
    heights = 2 * (_followed_gap(n, m, gaps, side) / n + beyond) + 4
    order = np.argsort(first_end)
    sides = np.where(flipped, -side, side)[order]
    for batch_side in set(sides.tolist()):
        for height, batch in _batch_by_height(heights, order[sides == batch_side]):
            pvalues[batch] = _step_by_rows(
                m, is_end[batch].T, gaps[batch], first_end[batch], height, batch_side
            )
    return pvalues


def _step_by_rows(
    m: int, is_end: np.ndarray, gaps: np.ndarray, first_end: np.ndarray, height: int, side: int
) -> np.ndarray:
    """Compute one batch's exact two-sample KS p-values, by a recursion over the rows.

    For each count i in a window of this `height` around the mean, it keeps the share of the paths
    to i that have reached the gap. Any path from beyond a tested side has. Viehmann (2021) gives
    this for untied values. `is_end` is (n + 1, columns), and `first_end` must be sorted.
    """
    n = len(is_end) - 1
    middle = height // 2
    first_ends = set(first_end.tolist())
    crossed = np.ones((height + 2, len(gaps)))  # The window, and one more count on either side.
    crossed[0] = side <= 0
    crossed[-1] = side >= 0
    window = crossed[1:-1]
    terms = np.empty((2, height, len(gaps)))
    safe = max(0, gaps.min() // n - 1)  # No count this near the mean reaches any column's gap.
    below, above = slice(middle - safe + 1), slice(middle + safe, None)
    rims = [above if tested > 0 else below for tested in _tested_sides(side)]
    for start in range(first_end[0], n + 1, _STEPS_AT_ONCE):
        t = np.arange(start, min(n + 1, start + _STEPS_AT_ONCE))[:, None, None]
        i = t * m // n + np.arange(height)[:, None] - middle
        joined = np.clip(i / t, 0, 1)  # The chance that row t is in the first group, given i.
        path_gaps = (i * n - t * m).astype(np.int32)
        path_gaps *= side or np.sign(path_gaps)
        others = 1 - joined
        limits = np.where(is_end[t[:, 0, 0]], gaps, n * n).astype(np.int32)
        for step, rank in enumerate(range(start, start + len(t))):
            shift = rank * m // n - (rank - 1) * m // n
            np.multiply(crossed[shift : shift + height], joined[step], out=terms[0])
            np.multiply(crossed[shift + 1 : shift + 1 + height], others[step], out=terms[1])
            np.add(terms[0], terms[1], out=window)
            if rank in first_ends:
                window[:, first_end == rank] = 0
            for rim in rims:
                np.putmask(window[rim], path_gaps[step, rim] >= limits[step], 1)
    return window[middle]
