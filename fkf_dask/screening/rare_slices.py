"""Tell when the noise of a response's smallest slices decides which columns are selected.

A score is the widest gap between any two slices, and a small slice's distribution function strays
furthest by chance. Among many columns, that can outscore true differences between the large ones.
"""

import math
from collections.abc import Sequence

from fkf_dask.execution.collectors import Selection
from fkf_dask.slicing.schemes import SMALL_SLICE

Sizes = Sequence[Sequence[int]]  # The rows in each slice of each scheme.

#: Slices count as rare only if together they have at most this share of the rows...
_MOST_RARE_ROWS = 0.1
#: ...and make the noise at least this many times as large as it is without them.
_LEAST_NOISE_RATIO = 1.5
#: A warning needs chance to be able to fill this share of the selection.
_LEAST_SHARE_BY_CHANCE = 0.25


def _noise(sizes: Sizes, least: int = 0) -> float:
    """Return the scale of a null column's score, from each scheme's two smallest slices.

    Slices of fewer than `least` rows do not count.
    """
    smallest = (sorted(size for size in scheme if size >= least)[:2] for scheme in sizes)
    return sum(math.sqrt(sum(1 / size for size in pair)) for pair in smallest)


def rare_slices(sizes: Sizes, p: int, selection: Selection) -> list[int]:
    """Return the sizes of the rare slices, if their noise in `p` columns can fill the selection."""
    ascending = min(map(sorted, sizes), key=min)
    d = len(selection.positions)
    if len(ascending) < 3 or d == p or ascending[0] < SMALL_SLICE:  # Slicing warns of those.
        return []
    rare: list[int] = []
    for count in range(1, len(ascending) - 1):
        is_few_rows = sum(ascending[:count]) <= _MOST_RARE_ROWS * sum(ascending)
        if is_few_rows and ascending[count] > ascending[count - 1]:
            rare = ascending[:count]
    if not rare or _noise(sizes) < _LEAST_NOISE_RATIO * _noise(sizes, rare[-1] + 1):
        return []
    # Kolmogorov's law gives the number of null columns that pass the cut-off.
    by_chance = 2 * p * math.exp(-2 * (selection.scores[-1] / _noise(sizes)) ** 2)
    return rare if by_chance >= _LEAST_SHARE_BY_CHANCE * d else []


def about_rare_slices(rare: list[int], n_rows: int, are_classes: bool) -> str:
    """Return the warning about slices of these sizes, with what helps."""
    least = f"min_slice_size to {rare[-1] + 1} (--min-slice-size {rare[-1] + 1})"
    if not are_classes:
        return (
            f"The smallest slice has {rare[0]} of {n_rows:,} rows, so chance alone can give scores "
            f"as high as those selected. Use method 'smooth' (--method smooth), which needs no "
            f"slices; or to merge any so rare, set {least}."
        )
    return (
        f"The smallest class has {rare[0]} of {n_rows:,} rows, so chance alone can give scores as "
        "high as those selected, and hide what sets the larger classes apart. Use method "
        "'smooth' (--method smooth), which weighs each class by its size, or screen_groups "
        f"(screen-groups), which ranks for each class; or to leave out the rare ones, set {least}."
    )
