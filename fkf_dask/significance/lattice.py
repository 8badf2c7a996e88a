"""The exact chance that two groups' distribution functions part this far, at a column's ends.

With the rows in random order, let i of the first t be in the first group, which has m of the n. The
two functions then differ by |i n - t m| / (m (n - m)), and a *gap* here is that numerator. The path
of i is tested at the ends only (Schröer and Trenkler 1995). Both ways below add up the paths that
leave, and subtract nothing, so a small chance keeps its precision. A column's arithmetic is the
same in any company, so blocks change no bit.

A `side` of 1 or -1 tests only whether i rises that far above its mean, or falls below; 0, both.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fkf_dask.significance.counting import binomial, log_hypergeometric
from fkf_dask.significance.ties import Ties, ranges

_CACHED_VALUES = 2**16
_STEPS_AT_ONCE = 32
#: Paths that are e to this power rarer than the answer are left out.
_NEGLIGIBLE = 25


def _band(n: int, m: Any, t: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest i that stay under the gap."""
    return (t * m - gaps) // n + 1, (t * m + gaps - 1) // n


def _tested(side: int) -> list[int]:
    return [side] if side else [-1, 1]


def _reach(n: int, m: Any, gaps: np.ndarray, side: int) -> np.ndarray:
    """The gap past which no path is followed. One that comes back to the other side is too rare."""
    return np.maximum(gaps, n * (3.2 * np.sqrt(m * (n - m) / n) + 8).astype(int)) if side else gaps


def rarity(m: int, ties: Ties, gaps: np.ndarray, side: int = 0) -> np.ndarray:
    """At least minus the logarithm of the answer: that of a likely place just outside the band."""
    n = ties.n

    def likeliest(ends: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        outside = (_band(n, m, ends, gaps)[step > 0] + step for step in _tested(side))
        return np.max([log_hypergeometric(n, m, ends, i) for i in outside], axis=0)

    borders = likeliest(np.stack([ties.before, ties.before + ties.rows]), gaps[ties.owners])
    middle = likeliest(ties.next_end(np.full(len(ties), n // 2), True), gaps)
    return -np.maximum(middle, ties.greatest(borders.max(axis=0), -700))


def union_bound(m: int, ties: Ties, gaps: np.ndarray, side: int) -> np.ndarray:
    """The sum of each end's own chance. That is near the answer for a rare gap and few ends."""
    n, ends, owners = ties.n, ties.ends(), np.repeat(np.arange(len(ties)), ties.end_counts)
    found = np.zeros(len(gaps))
    for step in _tested(side):
        rim = _band(n, m, ends, gaps[owners])[step > 0]
        first, second = (np.exp(log_hypergeometric(n, m, ends, rim + k * step)) for k in (1, 2))
        # Each later term falls by at least as much as the second does.
        fall = np.divide(second, first, out=np.zeros(len(ends)), where=first > second)
        found += np.bincount(owners, first / (1 - fall), len(gaps))
    return found


def _stray(rows: np.ndarray, share: Any, rarities: np.ndarray) -> np.ndarray:
    """How far from its mean a count among these rows can matter, by Bernstein and Hoeffding."""
    logs = rarities + _NEGLIGIBLE
    skewed = logs / 3 + np.sqrt(logs * (logs / 9 + 2 * rows * share * (1 - share)))
    return np.minimum(skewed, np.sqrt(logs * rows / 2))


def _batches(heights: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Columns whose arrays are about as high, few enough to stay in cache; and a height for all."""
    heights = np.ceil(1.5 ** np.ceil(np.log(heights + 1) / np.log(1.5))).astype(int)
    for height in np.unique(heights[order]).tolist():
        alike = order[heights[order] == height]
        parts = min(len(alike), -(-len(alike) * height // _CACHED_VALUES))
        yield from ((height, part) for part in np.array_split(alike, parts))


def by_runs(
    m: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> np.ndarray:
    """From one end to the next at a step, for columns with few of them. Each has its own m."""
    strays = _stray(ties.greatest(ties.rows, 1), m / ties.n, rarities)
    found = np.empty(len(gaps))
    heights = 2 * _reach(ties.n, m, gaps, side) / ties.n + np.minimum(m, 2 * strays)
    for _, part in _batches(heights, np.argsort(-ties.end_counts)):
        found[part] = _jump(m[part], ties.take(part), gaps[part], rarities[part], side)
    return found


def _jump(
    sizes: np.ndarray, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int
) -> np.ndarray:
    """Rows join the group independently here, and only the paths that end at m count.

    The columns with the most ends come first.
    """
    n, ends, lengths = ties.n, ties.ends(), ties.end_counts
    left, starts = np.zeros(len(gaps)), np.cumsum(lengths) - lengths
    inside = np.ones((1, len(gaps)))  # By i, from `low` up.
    t = low = np.zeros(len(gaps), np.int64)
    for run in range(lengths[0]):
        live = slice(np.count_nonzero(lengths > run))
        rows, m, share = ends[starts[live] + run] - t[live], sizes[live], sizes[live] / n
        t, stray = t[live] + rows, _stray(rows, share, rarities[live])
        least = np.maximum(np.ceil(rows * share - stray), 0).astype(np.int64)
        most = np.minimum(rows * share + stray, np.minimum(rows, m))
        joined = least + np.arange(int((most - least).max()) + 1)[:, None]
        reached = _convolved(inside[:, live], binomial(rows, joined, share) * (joined <= most))
        first = low[live] + least
        low, high = _band(n, m, t, gaps[live])
        i = first + np.arange(len(reached))[:, None]
        outside = (i < low) & (side <= 0) | (i > high) & (side >= 0)
        leaving = reached * outside * binomial(n - t, m - i, share)
        left[live] += leaving.cumsum(axis=0)[-1]  # In order, which `sum` need not be.
        if side:
            lowest, highest = _band(n, m, t, _reach(n, m, gaps[live], side))
            low, high = (lowest, high) if side > 0 else (low, highest)
        at = low - first + np.arange(max(1, (high - low).max() + 1))[:, None]
        kept = (at >= 0) & (at < len(reached)) & (at <= high - first)
        inside = np.take_along_axis(reached, at * kept, 0) * kept
    return left / binomial(n, sizes, sizes / n)


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Down each column. Either loop adds a sum's terms in the same order."""
    out = np.zeros((len(first) + len(second) - 1, first.shape[1]))
    if len(first) <= len(second):
        for at, row in enumerate(first):
            out[at : at + len(second)] += second * row
    else:
        for at in reversed(range(len(second))):
            out[at : at + len(first)] += first * second[at]
    return out


def by_rows(m: int, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int) -> np.ndarray:
    """A row at a step, for columns with many ends."""
    n, before, rows = ties.n, ties.before, ties.rows
    # A column read from its other side has the same answer, and no step is spent on the first run.
    lowest, highest = (ties.greatest(rows * (before == at), 1) for at in (0, n - rows))
    before = np.where((highest > lowest)[ties.owners], n - before - rows, before)
    longest, first = ties.greatest(rows * (before > 0), 1), np.maximum(lowest, highest)
    is_end = np.ones((len(gaps), n + 1), bool)
    later = np.flatnonzero(before)
    is_end.flat[ranges((ties.owners * (n + 1) + before + 1)[later], rows[later] - 1)] = False
    is_end &= np.arange(n + 1) >= first[:, None]
    found, beyond = np.empty(len(gaps)), np.minimum(longest / 2, _stray(longest, m / n, rarities))
    order, heights = np.argsort(first), 2 * (_reach(n, m, gaps, side) / n + beyond) + 4
    sides = np.where(highest > lowest, -side, side)[order]
    for own in set(sides.tolist()):
        for height, part in _batches(heights, order[sides == own]):
            found[part] = _walk(m, is_end[part].T, gaps[part], first[part], height, own)
    return found


def _walk(
    m: int, is_end: np.ndarray, gaps: np.ndarray, first: np.ndarray, height: int, side: int
) -> np.ndarray:
    """For each i in a window around the mean, the share of the paths to it that have left.

    Any path from beyond a tested side has. Viehmann (2021) gives this for untied values.
    """
    n, middle, starts = len(is_end) - 1, height // 2, set(first.tolist())
    gone, spare = np.ones((height + 2, len(gaps))), np.empty((2, height, len(gaps)))
    window, safe = gone[1:-1], max(0, gaps.min() // n - 1)
    below, above = slice(middle - safe + 1), slice(middle + safe, None)
    rims = [above if own > 0 else below for own in _tested(side)]
    gone[0], gone[-1] = side <= 0, side >= 0
    for start in range(first[0], n + 1, _STEPS_AT_ONCE):
        t = np.arange(start, min(n + 1, start + _STEPS_AT_ONCE))[:, None, None]
        i = t * m // n + np.arange(height)[:, None] - middle
        joined, apart = np.clip(i / t, 0, 1), (i * n - t * m).astype(np.int32)
        apart *= side or np.sign(apart)
        others, limits = 1 - joined, np.where(is_end[t[:, 0, 0]], gaps, n * n).astype(np.int32)
        for at, now in enumerate(range(start, start + len(t))):
            moved = now * m // n - (now - 1) * m // n
            np.multiply(gone[moved : moved + height], joined[at], out=spare[0])
            np.multiply(gone[moved + 1 : moved + 1 + height], others[at], out=spare[1])
            np.add(spare[0], spare[1], out=window)
            if now in starts:
                window[:, first == now] = 0
            for rim in rims:
                np.putmask(window[rim], apart[at, rim] >= limits[at], 1)
    return window[middle]
