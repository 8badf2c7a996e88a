"""Add up the lattice paths that leave, a whole run of equal values at a time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fkf_dask.significance.counting import binomial
from fkf_dask.significance.lattice.paths import (
    CACHED_VALUES,
    batch_by_height,
    count_limits,
    followed_gap,
    largest_deviation,
)
from fkf_dask.significance.ties import Ties


def by_runs(
    m: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> np.ndarray:
    """Compute exact two-sample KS p-values, stepping over a whole run of equal values at a time.

    This suits columns with few distinct values. `m` has the first group's size for each column, and
    `rarities` an upper bound on -log p.
    """
    deviations = largest_deviation(ties.greatest(ties.rows, 1), m / ties.n, rarities)
    pvalues = np.empty(len(gaps))
    heights = 2 * followed_gap(ties.n, m, gaps, side) / ties.n + np.minimum(m, 2 * deviations)
    if len(gaps) * heights.max() <= CACHED_VALUES:  # Each further batch takes all the steps.
        heights[:] = heights.max()
    for _, batch in batch_by_height(heights, np.argsort(-ties.end_counts)):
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
        if n_leavers > CACHED_VALUES or stop == steps.borders[-1]:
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
    deviation = largest_deviation(rows, shares, rarities[columns])
    fewest = np.maximum(np.ceil(rows * shares - deviation), 0).astype(np.int64)
    most = np.minimum(rows * shares + deviation, np.minimum(rows, m)).astype(np.int64)
    low, high = count_limits(n, m, ends, gaps)
    lowest, highest = count_limits(n, m, ends, followed_gap(n, m, gaps, side))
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
