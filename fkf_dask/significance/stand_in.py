"""Draw an untied column's null for another number of rows, and convert scores to match.

The null of a slicing hardly changes with its rows, once scores are *standardised*. So a smaller
slicing of the same proportions can stand in for a tall one, and responses that differ by a few
rows can share one stand-in. It depends on the slices' sizes alone, so a response gets the same
p-values by itself as beside others.

A score is standardised as if each scheme had its mean gap, between its two smallest slices:

1. Add what a gap loses by moving in steps: 1 / (6 a) + 1 / (3 b), for slices of a <= b rows.
2. Take the root of that gap's large-deviation rate, which for a small gap is the gap itself.
3. Multiply by the root of the number of rows.
"""

import math

import numpy as np

from fkf_dask.kernels.layout import Layout

#: Even slices share a stand-in if their rows round to the same power of this.
_GRID_RATIO = 1.1
#: With fewer schemes or smaller slices than these, the steps of the score show in its null.
_FEWEST_SCHEMES = 3
_FEWEST_ROWS = 20
#: A tall slicing shrinks until its smallest slice has so many rows: for 1, 2, and more schemes.
_SMALLEST_SLICE = (2048, 1024, 256)
_GAPS = np.sin(np.linspace(0, math.pi / 2, 4097)[:-1])
_ROOT_RATES = np.sqrt((1 + _GAPS) * np.log1p(_GAPS) + (1 - _GAPS) * np.log1p(-_GAPS))


def stand_in_for(layout: Layout) -> Layout:
    """Return the layout for which to draw this one's untied null. That may be the same object."""
    n = len(layout.cells)
    n_schemes = len(layout.sizes)
    smallest = layout.smallest_slice
    enough_rows = n * _SMALLEST_SLICE[min(n_schemes, _FEWEST_SCHEMES) - 1] // smallest
    is_even = all(np.abs(sizes - n / len(sizes)).max() < 2 for sizes in layout.sizes)
    if is_even and n_schemes >= _FEWEST_SCHEMES and smallest >= _FEWEST_ROWS:
        most_slices = max(map(len, layout.sizes))
        on_grid = _GRID_RATIO ** round(math.log(n, _GRID_RATIO))
        rows = _next_prime(min(round(on_grid), most_slices * _SMALLEST_SLICE[-1]))
        borders = [np.arange(len(sizes) + 1) * rows // len(sizes) for sizes in layout.sizes]
    elif 2 * enough_rows < n:
        borders = [np.r_[0, sizes.cumsum()] * enough_rows // n for sizes in layout.sizes]
    else:
        return layout
    cell_borders = np.unique(np.concatenate(borders))
    cells = np.repeat(np.arange(len(cell_borders) - 1), np.diff(cell_borders))
    return Layout(cells, [np.searchsorted(cell_borders, scheme) for scheme in borders])


def _next_prime(number: int) -> int:
    """Return the least prime from `number` up: no slicing of so many rows has a coarse score."""
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def equivalent_scores(scores: np.ndarray, layout: Layout, stand_in: Layout) -> np.ndarray:
    """Return the scores that are as rare for the `stand_in` as these are for `layout`."""
    if stand_in is layout:
        return scores
    n_schemes = len(layout.sizes)
    shrinkage = len(layout.cells) / len(stand_in.cells)
    least, second = np.array([np.sort(sizes[:, 0])[:2] for sizes in layout.sizes]).T
    loss = np.mean(1 / (6 * least) + 1 / (3 * second))
    # Scores are multiples of this step. To reach one is to pass the midpoint below it.
    step = 1 / math.lcm(*np.concatenate(layout.sizes)[:, 0].tolist())
    root_rates = np.interp((scores - step / 2) / n_schemes + loss, _GAPS, _ROOT_RATES)
    gaps = np.interp(root_rates * math.sqrt(shrinkage), _ROOT_RATES, _GAPS)
    return (gaps - loss * shrinkage) * n_schemes
