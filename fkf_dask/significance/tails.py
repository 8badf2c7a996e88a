"""P-values for three slices or more: plain permutations, and importance sampling beyond those.

A *ladder* is one run of importance sampling (see `tilting`) for one pattern of ties (see
`patterns`). How much is drawn depends on the sizes and the columns' ties, and never on the machine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.significance.draws import Draws, Ladder, SharedDraws
from fkf_dask.significance.patterns import GRIDS, Pattern, has_few_ends, patterns_of
from fkf_dask.significance.permutations import pvalues_of
from fkf_dask.significance.shuffles import LEAST_COST, Shuffles
from fkf_dask.significance.stand_in import equivalent_scores, stand_in_for
from fkf_dask.significance.tilting import SMALLEST, Sample

_MOST_PERMUTATIONS = 10_000_000
#: Permutations times rows are limited to as many values as the data has, kept within this range.
_VALUE_LIMITS = (100_000_000, 500_000_000)
#: Tied columns' p-values are at most an untied one's. That bound is worth so many values, for
#: columns with few ends and for those with more.
_VALUES_FOR_BOUND = (8_000_000, 64_000_000)
#: A tail probability is well estimated once this many permutations reach its score.
_ENOUGH_PERMUTATIONS = 200
#: The same for a ladder's orders.
_ENOUGH_ORDERS = 16
_ORDERS = 512  # On each rung of a ladder.
#: The work allowed for tied columns' ladders, in the seconds of `Shuffles.cost`.
_SECONDS = 4.5
_RARE = 1e-6  # Half a ladder gets its other half if it gives a p-value under this.
_MOST_EXTRA_LADDERS = 15  # For one pattern.
_COLUMNS_PER_EXTRA_LADDER = 256  # At least.


def estimate_pvalues(
    scores: np.ndarray, signatures: np.ndarray, layout: Layout, shared: SharedDraws, level: float
) -> tuple[np.ndarray, int]:
    """Estimate each column's p-value by permutation, and by importance sampling in the far tail.

    Return the p-values, and how many plain permutations were drawn. `signatures` summarise the
    columns' ties, and `level` is the false discovery rate that the p-values must serve.
    """
    tied = _columns_by_pattern(signatures, layout)
    untied = tied.pop(Pattern.untied(len(layout.cells)))
    tied.pop(Pattern(()), None)  # Constant columns, which score 0.
    stand_in = stand_in_for(layout)
    count = _permutation_count(len(stand_in.cells), signatures, len(untied), level)
    pvalues = _pvalues_without_ties(
        equivalent_scores(scores, layout, stand_in), untied, shared.of(stand_in), count
    )
    for pattern, samples in _sample_patterns(tied, scores, shared.of(layout)).items():
        columns = tied[pattern]
        tails = _tail_probabilities(samples.drawn, scores[columns])
        tails *= _safety_factor(tails, samples.orders, len(columns) / len(scores))
        pvalues[columns] = np.minimum(pvalues[columns], tails)
    return np.maximum(pvalues, SMALLEST, out=pvalues), count


def _pvalues_without_ties(
    scores: np.ndarray, untied: np.ndarray, draws: Draws, count: int
) -> np.ndarray:
    """Return the p-values of the columns `untied`, and upper bounds on those of the others."""
    null = draws.permutations(count, quick=True)
    anchor = null[-_ENOUGH_PERMUTATIONS:][:1]  # The highest score that permutations estimate well.
    pvalues = pvalues_of(np.minimum(scores, anchor), null)
    rare = untied[scores[untied] > anchor]
    if len(rare):
        samples = draws.samples(_untied_ladders(draws.layout))
        tails = _tail_probabilities(samples, np.r_[anchor, scores[rare]])
        pvalues[rare] *= tails[1:] / tails[0]
    return pvalues


def _safety_factor(pvalues: np.ndarray, orders: int, share: float) -> np.ndarray:
    """Return the factors by which to inflate sampled p-values, to allow for their sampling error.

    The error falls with the `orders` on a rung, counted over all of a pattern's ladders.
    All the columns with one pattern of ties have the same error, and they are this `share` of the
    run's columns. The factor keeps those errors from raising the run's false discoveries, and any
    one p-value from falling under half the truth.
    """
    errors = np.sqrt(np.abs(np.log(pvalues)) / orders)
    return np.exp(np.maximum(1.7 * share**0.5 * errors, 4.7 * errors - math.log(2)))


def _permutation_count(n: int, signatures: np.ndarray, n_untied: int, level: float) -> int:
    """Return how many permutations of `n` rows to draw, to test these columns at this `level`."""
    p = len(signatures)
    wanted = max(9999, math.ceil(10 * p / level))
    for_untied = np.clip(n * p, *_VALUE_LIMITS) * (n_untied / p)
    for_tied = np.interp(1 - has_few_ends(signatures).mean(), (0, 1), _VALUES_FOR_BOUND)
    return max(999, min(wanted, int(max(for_untied, for_tied)) // n, _MOST_PERMUTATIONS))


def _columns_by_pattern(signatures: np.ndarray, layout: Layout) -> dict[Pattern, np.ndarray]:
    """Group the columns by pattern of ties, and return the indices of each pattern's columns.

    If sampling a null for every pattern would cost too much, rare ones move to a coarser grid.
    """
    distinct, counts = np.unique(signatures, return_counts=True)
    number_of = {Pattern.untied(len(layout.cells)): 0}
    numbers = np.zeros(len(distinct), np.uint16)  # Of each distinct signature's pattern.
    pending = np.arange(len(distinct))
    seconds = _SECONDS
    for grid in GRIDS:
        patterns, indices = patterns_of(distinct[pending], layout, grid)
        is_new = np.array([bool(each.stretches) and each not in number_of for each in patterns])
        n_columns = np.bincount(indices, counts[pending]) * is_new
        shares = max(0, seconds) * n_columns / max(1, n_columns.sum())
        may_refuse = grid is not GRIDS[-1]
        costs = LEAST_COST * is_new
        # Where the least cost alone rules a pattern out, its own need not be worked out.
        is_hopeless = (may_refuse and costs.sum() > seconds) & (shares < LEAST_COST)
        for index in np.flatnonzero(is_new & ~is_hopeless):
            costs[index] = _ladder_cost(layout, patterns[index])
        accepted = np.ones(len(patterns), bool)
        if may_refuse and costs.sum() > seconds:
            accepted = costs <= shares  # Each new pattern may spend only its columns' share.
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


def _ladder_cost(layout: Layout, pattern: Pattern) -> float:
    """Estimate the seconds that one run of importance sampling takes for a pattern of ties."""
    return Shuffles(layout, pattern).cost(_ORDERS)


def _untied_ladders(layout: Layout) -> list[Ladder]:
    """Plan the runs of importance sampling (ladders) for the columns without ties.

    They climb to the smallest p-value, so an untied column's p-value depends on no other's score.
    """
    pattern = Pattern.untied(len(layout.cells))
    cost = _ladder_cost(layout, pattern)
    count = 4 if len(layout.edges) > 4 and cost < _SECONDS / 3 else 2
    if layout.smallest_slice < 20:  # A small slice's ladders vary more.
        count = int(np.clip(_SECONDS / 2 / cost, count, 8))
    orders = _ORDERS if cost < 4 * _SECONDS else _ORDERS // 2
    return [Ladder(pattern, number, orders, math.inf) for number in range(count)]


@dataclass
class _Samples:
    """What the ladders of one pattern of ties have drawn."""

    drawn: list[Sample] = field(default_factory=list)
    orders: int = 0  # On a rung, over all those ladders.


def _sample_patterns(
    members: dict[Pattern, np.ndarray], scores: np.ndarray, draws: Draws
) -> dict[Pattern, _Samples]:
    """Sample the null of each pattern of ties, up to its best score. `members` has its columns.

    A pattern gets one ladder, and more if it has many columns and there is time to spare. Where
    time is far too short, it gets half a ladder, and the other half only if its best score is rare.
    """
    samples = {pattern: _Samples() for pattern in members}
    best = {pattern: float(scores[columns].max()) for pattern, columns in members.items()}

    def draw(ladders: list[Ladder]) -> None:
        for ladder, sample in zip(ladders, draws.samples(ladders), strict=True):
            samples[ladder.pattern].drawn.append(sample)
            samples[ladder.pattern].orders += ladder.orders

    costs = {pattern: _ladder_cost(draws.layout, pattern) for pattern in members}
    if sum(costs.values()) <= 2 * _SECONDS:
        draw(_whole_ladders(members, best, costs))
        return samples
    draw([Ladder(pattern, 0, _ORDERS // 2, score) for pattern, score in best.items()])
    rare = [
        pattern
        for pattern, score in best.items()
        if _tail_probabilities(samples[pattern].drawn, np.array([score]))[0] < _RARE
    ]
    draw([Ladder(pattern, 1, _ORDERS // 2, best[pattern]) for pattern in rare])
    return samples


def _whole_ladders(
    members: dict[Pattern, np.ndarray], best: dict[Pattern, float], costs: dict[Pattern, float]
) -> list[Ladder]:
    """Plan a ladder for each pattern, and share any spare time out by their numbers of columns."""
    n_columns = max(1, sum(map(len, members.values())))
    spare_per_column = max(0, _SECONDS - sum(costs.values())) / n_columns
    ladders = []
    for pattern, columns in members.items():
        per_column = min(1 / _COLUMNS_PER_EXTRA_LADDER, spare_per_column / costs[pattern])
        extra = min(_MOST_EXTRA_LADDERS, int(len(columns) * per_column))
        ladders += [Ladder(pattern, number, _ORDERS, best[pattern]) for number in range(1 + extra)]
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
