"""P-values for three slices or more: plain permutations, and importance sampling beyond those.

A *ladder* is one run of importance sampling (see `tilting`) for one pattern of ties (see
`patterns`). How much is drawn depends on the sizes and the columns' ties, and never on the machine.
"""

import math
from collections.abc import Sequence

import numpy as np

from fkf_dask.significance.draws import Draws, Ladder
from fkf_dask.significance.patterns import GRIDS, Pattern, patterns_of
from fkf_dask.significance.permutations import pvalues_of
from fkf_dask.significance.shuffles import Shuffles
from fkf_dask.significance.tilting import SMALLEST, Sample

_MOST_PERMUTATIONS = 10_000_000
_MOST_VALUES = 500_000_000  # Permutations times rows.
#: A tail probability is well estimated once this many permutations reach its score.
_ENOUGH_PERMUTATIONS = 200
#: The same for a ladder's orders.
_ENOUGH_ORDERS = 16
_ORDERS = 512  # On each rung of a ladder.
#: The work allowed for tied columns' ladders, in the seconds of `Shuffles.cost`.
_SECONDS = 4.5
_MOST_EXTRA_LADDERS = 15  # For one pattern.
_COLUMNS_PER_EXTRA_LADDER = 256  # At least.


def estimate_pvalues(
    scores: np.ndarray, signatures: np.ndarray, draws: Draws, level: float
) -> tuple[np.ndarray, int]:
    """Estimate each column's p-value by permutation, and by importance sampling in the far tail.

    Return the p-values, and how many plain permutations were drawn. `signatures` summarise the
    columns' ties, and `level` is the false discovery rate that the p-values must serve.
    """
    n = len(draws.layout.cells)
    tied = _columns_by_pattern(signatures, draws)
    untied = tied.pop(Pattern.untied(n))
    tied.pop(Pattern(()), None)  # Constant columns, which score 0.
    count = _permutation_count(n, len(scores), level, max(1 / 8, len(untied) / len(scores)))
    null = draws.permutations(count, quick=True)

    anchor = null[-_ENOUGH_PERMUTATIONS:][:1]  # The highest score that permutations estimate well.
    pvalues = pvalues_of(np.minimum(scores, anchor), null)
    rare = untied[scores[untied] > anchor]
    ladders = _untied_ladders(draws) if len(rare) else []
    ladders += _tied_ladders(tied, scores, draws)
    samples: dict[Pattern, list[Sample]] = {}
    for ladder, sample in zip(ladders, draws.samples(ladders), strict=True):
        samples.setdefault(ladder.pattern, []).append(sample)
    if len(rare):
        tails = _tail_probabilities(samples[Pattern.untied(n)], np.r_[anchor, scores[rare]])
        pvalues[rare] *= tails[1:] / tails[0]
    for pattern, columns in tied.items():
        tails = _tail_probabilities(samples[pattern], scores[columns])
        tails *= _safety_factor(tails, len(samples[pattern]), len(columns) / len(scores))
        pvalues[columns] = np.minimum(pvalues[columns], tails)
    return np.maximum(pvalues, SMALLEST, out=pvalues), len(null)


def _safety_factor(pvalues: np.ndarray, n_ladders: int, share: float) -> np.ndarray:
    """Return the factors by which to inflate sampled p-values, to allow for their sampling error.

    All the columns with one pattern of ties have the same error, and they are this `share` of the
    run's columns. The factor keeps those errors from raising the run's false discoveries, and any
    one p-value from falling under half the truth.
    """
    errors = np.sqrt(np.abs(np.log(pvalues)) / (_ORDERS * n_ladders))
    return np.exp(np.maximum(1.7 * share**0.5 * errors, 4.7 * errors - math.log(2)))


def _permutation_count(n: int, p: int, level: float, share: float) -> int:
    """Return how many permutations of `n` rows to draw, to test `p` columns at this `level`.

    They may take this `share` of the limit on permuted values, but are never fewer than 999.
    """
    wanted = max(9999, math.ceil(10 * p / level))
    return max(999, min(wanted, int(_MOST_VALUES * share) // n, _MOST_PERMUTATIONS))


def _columns_by_pattern(signatures: np.ndarray, draws: Draws) -> dict[Pattern, np.ndarray]:
    """Group the columns by pattern of ties, and return the indices of each pattern's columns.

    If sampling a null for every pattern would cost too much, rare ones move to a coarser grid.
    """
    distinct, counts = np.unique(signatures, return_counts=True)
    number_of = {Pattern.untied(len(draws.layout.cells)): 0}
    numbers = np.zeros(len(distinct), np.uint16)  # Of each distinct signature's pattern.
    pending = np.arange(len(distinct))
    seconds = _SECONDS
    for grid in GRIDS:
        patterns, indices = patterns_of(distinct[pending], draws.layout, grid)
        costs = np.array(
            [0 if pattern in number_of else _ladder_cost(draws, pattern) for pattern in patterns]
        )
        accepted = np.ones(len(patterns), bool)
        if costs.sum() > seconds and grid is not GRIDS[-1]:
            # Each new pattern may then spend only its columns' share of the time.
            n_columns = np.bincount(indices, counts[pending]) * (costs > 0)
            accepted = costs <= max(0, seconds) * n_columns / max(1, n_columns.sum())
        for index in np.flatnonzero(accepted):
            number = number_of.setdefault(patterns[index], len(number_of))
            numbers[pending[indices == index]] = number
        pending = pending[~accepted[indices]]
        seconds = seconds - costs[accepted].sum()
        if not len(pending):
            break
    numbers = numbers[np.searchsorted(distinct, signatures)]
    columns = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return dict(zip(number_of, columns, strict=True))


def _ladder_cost(draws: Draws, pattern: Pattern) -> float:
    """Estimate the seconds that one run of importance sampling takes for a pattern of ties."""
    return Shuffles(draws.layout, pattern).cost(_ORDERS) if pattern.stretches else 0


def _untied_ladders(draws: Draws) -> list[Ladder]:
    """Plan the runs of importance sampling (ladders) for the columns without ties.

    They climb to the smallest p-value, so an untied column's p-value depends on no other's score.
    """
    pattern = Pattern.untied(len(draws.layout.cells))
    cost = _ladder_cost(draws, pattern)
    count = 4 if len(draws.layout.edges) > 4 and cost < _SECONDS / 2 else 2
    if min(sizes.min() for sizes in draws.layout.sizes) < 20:  # A small slice's ladders vary more.
        count = int(np.clip(_SECONDS / 2 / cost, count, 8))
    orders = _ORDERS if cost < 4 * _SECONDS else _ORDERS // 2
    return [Ladder(pattern, number, orders, math.inf) for number in range(count)]


def _tied_ladders(
    members: dict[Pattern, np.ndarray], scores: np.ndarray, draws: Draws
) -> list[Ladder]:
    """Plan the runs of importance sampling (ladders) for the columns with ties.

    `members` has each pattern's columns. A pattern gets one ladder, up to its best score, and more
    if it has many columns and there is time to spare.
    """
    costs = {pattern: _ladder_cost(draws, pattern) for pattern in members}
    n_columns = max(1, sum(map(len, members.values())))
    spare_per_column = max(0, _SECONDS - sum(costs.values())) / n_columns
    ladders = []
    for pattern, columns in members.items():
        per_column = min(1 / _COLUMNS_PER_EXTRA_LADDER, spare_per_column / costs[pattern])
        extra = min(_MOST_EXTRA_LADDERS, int(len(columns) * per_column))
        for number in range(1 + extra):
            ladders.append(Ladder(pattern, number, _ORDERS, float(scores[columns].max())))
    return ladders


def _tail_probabilities(samples: Sequence[Sample], scores: np.ndarray) -> np.ndarray:
    """Estimate the null probability of reaching each score, from weighted samples of the null.

    A score that too few sampled orders reach gets the probability of the highest that enough do.
    """
    sampled = np.concatenate([sample.scores for sample in samples])
    weights = np.concatenate([sample.weights for sample in samples])
    order = np.argsort(sampled, kind="stable")
    above = weights[order][::-1].cumsum()[::-1] / len(samples)
    # A ladder's scores are rounded sums, where the columns' are exact.
    thresholds = np.minimum(scores, sampled[order[-_ENOUGH_ORDERS]]) - 1e-9
    return above[np.searchsorted(sampled[order], thresholds)]
