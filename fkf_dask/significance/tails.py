"""P-values for three slices or more: plain permutations where those reach, and ladders beyond.

How much is drawn depends on the sizes and the columns' ties, and never on the machine.
"""

import math
from collections.abc import Sequence

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.draws import Draws, Ladder
from fkf_dask.significance.patterns import GRIDS, Pattern, patterns_of
from fkf_dask.significance.permutations import pvalues_of
from fkf_dask.significance.shuffles import Shuffles
from fkf_dask.significance.tilting import SMALLEST, Sample

_MOST_PERMUTATIONS, _MOST_VALUES = 10_000_000, 500_000_000
#: A level is told by this many permutations that reach it, or this many of a ladder's orders.
_ENOUGH_PERMUTATIONS, _ENOUGH_ORDERS = 200, 16
_ORDERS = 512
#: The work on tied columns' ladders, in the seconds of `Shuffles.cost`.
_SECONDS = 4.5


def estimated(
    scores: np.ndarray, signatures: np.ndarray, draws: Draws, level: float
) -> tuple[np.ndarray, int]:
    """Each column's p-value, and how many plain permutations were drawn."""
    n = len(draws.layout.cells)
    members = _by_pattern(signatures, draws)
    untied = members.pop(Pattern.untied(n))
    count = _permutation_count(n, len(scores), level, max(1 / 8, len(untied) / len(scores)))
    null = draws.permutations(count, quick=True)

    anchor = null[-_ENOUGH_PERMUTATIONS:][:1]
    pvalues = pvalues_of(np.minimum(scores, anchor), null)
    rare = untied[scores[untied] > anchor]
    members.pop(Pattern(()), None)  # Constant columns, which score 0.
    ladders = [
        *(_untied_ladders(draws) if len(rare) else ()),
        *_tied_ladders(members, scores, draws),
    ]
    samples: dict[Pattern, list[Sample]] = {}
    for ladder, sample in zip(ladders, draws.samples(ladders), strict=True):
        samples.setdefault(ladder.pattern, []).append(sample)
    if len(rare):
        shares = _shares(samples[Pattern.untied(n)], np.r_[anchor, scores[rare]])
        pvalues[rare] *= shares[1:] / shares[0]
    for pattern, columns in members.items():
        shares = _shares(samples[pattern], scores[columns])
        shares *= _margin(shares, len(samples[pattern]), len(columns) / len(scores))
        pvalues[columns] = np.minimum(pvalues[columns], shares)
    return np.maximum(pvalues, SMALLEST, out=pvalues), len(null)


def _margin(shares: np.ndarray, ladders: int, part: float) -> np.ndarray:
    """A pattern's error is all its columns', and they are this `part` of the run's.

    The factor keeps those errors from raising the run's false discoveries, and any one p-value from
    falling under half the truth.
    """
    errors = np.sqrt(np.abs(np.log(shares)) / (_ORDERS * ladders))
    return np.exp(np.maximum(1.7 * part**0.5 * errors, 4.7 * errors - math.log(2)))


def adjusted(
    scores: np.ndarray, marks: Marks, draws: Draws, level: float
) -> tuple[np.ndarray, int]:
    """The same for marks. Past their permutations, the tail has the shape of the plain slices'."""
    count = _permutation_count(marks.n, len(scores), level, 1 / 4)
    null = draws.permutations(count, quick=True, marks=marks)
    anchor = null[-_ENOUGH_PERMUTATIONS:][:1]
    pvalues = pvalues_of(np.minimum(scores, anchor), null)
    if len(rare := np.flatnonzero(scores > anchor)):
        plain = sum((1 / np.sort(sizes[:, 0])[:2]).sum() ** 0.5 for sizes in draws.layout.sizes)
        stretched = np.r_[anchor, scores[rare]] * (plain / marks.spreads().sum())
        shares = _shares(draws.samples(_untied_ladders(draws)), stretched)
        pvalues[rare] *= shares[1:] / shares[0]
    return np.maximum(pvalues, SMALLEST, out=pvalues), count


def _permutation_count(n: int, p: int, level: float, share: float) -> int:
    """They may take this `share` of the most values."""
    wanted = max(9999, math.ceil(10 * p / level))
    return max(999, min(wanted, int(_MOST_VALUES * share) // n, _MOST_PERMUTATIONS))


def _by_pattern(signatures: np.ndarray, draws: Draws) -> dict[Pattern, np.ndarray]:
    """Each pattern's columns. If ladders for all would cost too much, rare ones get coarser."""
    distinct, counts = np.unique(signatures, return_counts=True)
    known = {Pattern.untied(len(draws.layout.cells)): 0}
    numbers, left, seconds = np.zeros(len(distinct), np.uint16), np.arange(len(distinct)), _SECONDS
    for grid in GRIDS:
        patterns, places = patterns_of(distinct[left], draws.layout, grid)
        costs = np.array([0 if one in known else _cost(draws, one) for one in patterns])
        taken = np.ones(len(patterns), bool)
        if costs.sum() > seconds and grid is not GRIDS[-1]:  # Then each must pay its own way.
            shares = np.bincount(places, counts[left]) * (costs > 0)
            taken = costs <= max(0, seconds) * shares / max(1, shares.sum())
        for at in np.flatnonzero(taken):
            numbers[left[places == at]] = known.setdefault(patterns[at], len(known))
        left, seconds = left[~taken[places]], seconds - costs[taken].sum()
        if not len(left):
            break
    numbers = numbers[np.searchsorted(distinct, signatures)]
    columns = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return dict(zip(known, columns, strict=True))


def _cost(draws: Draws, pattern: Pattern) -> float:
    return Shuffles(draws.layout, pattern).cost(_ORDERS) if pattern.stretches else 0


def _untied_ladders(draws: Draws) -> list[Ladder]:
    """They go to the last level, so an untied column's p-value depends on no other's score."""
    pattern = Pattern.untied(len(draws.layout.cells))
    cost = _cost(draws, pattern)
    count = 4 if len(draws.layout.edges) > 4 and cost < _SECONDS / 2 else 2
    if min(sizes.min() for sizes in draws.layout.sizes) < 20:  # Its ladders vary more.
        count = int(np.clip(_SECONDS / 2 / cost, count, 8))
    orders = _ORDERS if cost < 4 * _SECONDS else _ORDERS // 2
    return [Ladder(pattern, at, orders, math.inf) for at in range(count)]


def _tied_ladders(
    members: dict[Pattern, np.ndarray], scores: np.ndarray, draws: Draws
) -> list[Ladder]:
    """One for each pattern, and more for those of many columns, if there is time to spare."""
    costs = {pattern: _cost(draws, pattern) for pattern in members}
    spare = max(0, _SECONDS - sum(costs.values())) / max(1, sum(map(len, members.values())))
    return [
        Ladder(pattern, at, _ORDERS, float(scores[columns].max()))
        for pattern, columns in members.items()
        for at in range(1 + min(15, int(len(columns) * min(1 / 256, spare / costs[pattern]))))
    ]


def _shares(samples: Sequence[Sample], scores: np.ndarray) -> np.ndarray:
    """Of the null, at or above each score; past the last level that was seen well, that level's."""
    seen, weights = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    order = np.argsort(seen, kind="stable")
    above = weights[order][::-1].cumsum()[::-1] / len(samples)
    # A ladder's scores are rounded sums, where ours are exact.
    levels = np.minimum(scores, seen[order[-_ENOUGH_ORDERS]]) - 1e-9
    return above[np.searchsorted(seen[order], levels)]
