"""Replace many classes by a few synthetic ones that have the same widest gap.

Among classes of one size, the first to reach each height sets the highest distribution function,
and the last the lowest. So two synthetic classes stand for them all: one holds the least of their
smallest values, the least of their second smallest, and so on; the other holds the greatest.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import by_column, by_row, has_missing, take_rows
from fkf_dask.kernels.layout import Layout

_FEWEST_CLASSES = 32  # That are worth reducing.
_MOST_EXCHANGED = 20  # Past this many rows in a class, NumPy's sort is the faster.


class Reduction(NamedTuple):
    """A plan to score many classes as if they were few, with the same widest gap.

    Of all the classes of one size, only the highest and the lowest distribution function can
    matter. So two made-up classes, which have those two functions, stand for them all.
    """

    layout: Layout  # Of the synthetic classes.
    rows_by_size: list[np.ndarray]  # For each size, the real classes' rows: (classes, size).


@lru_cache(maxsize=2)
def reduction(layout: Layout) -> Reduction | None:
    """Plan how to replace a layout's many classes by a few synthetic ones with the same widest gap.

    Return None if the layout has several schemes, or if reducing would gain little.
    """
    sizes, counts = np.unique(layout.cell_sizes, return_counts=True)
    synthetic_sizes = np.repeat(sizes, np.minimum(counts, 2))
    n_synthetic = len(synthetic_sizes)
    if len(layout.edges) > 1 or layout.n_cells < max(_FEWEST_CLASSES, 2 * n_synthetic):
        return None
    rows_by_size = [
        np.array([layout.rows_by_cell[cell] for cell in np.flatnonzero(layout.cell_sizes == size)])
        for size in sizes
    ]
    cells = np.repeat(np.arange(n_synthetic), synthetic_sizes)
    return Reduction(Layout(cells, [np.arange(n_synthetic + 1)]), rows_by_size)


def reduce_block(block: np.ndarray, rows_by_size: list[np.ndarray]) -> np.ndarray:
    """Return a shorter block, whose rows are the synthetic classes that replace the real ones.

    For each class size it holds the least, and then the greatest, of the classes' sorted values,
    rank by rank. `rows_by_size` comes from a `Reduction`.
    """
    block = take_rows(by_row(block), np.concatenate([rows.reshape(-1) for rows in rows_by_size]))
    missing = has_missing(block)
    greater: Any = np.fmax if missing else np.maximum  # `minimum` keeps NaN, and `fmax` does not.
    stops = np.cumsum([rows.size for rows in rows_by_size])
    synthetic = []
    for rows, values in zip(rows_by_size, np.split(block, stops), strict=False):
        if rows.shape[1] > _MOST_EXCHANGED:
            values = _sort_nan_first(by_column(values).reshape(-1, *rows.shape), missing)
            values = values.transpose(1, 2, 0)
        else:
            values = _sort_by_exchanges(values.reshape(*rows.shape, -1), greater)
        # A class that is alone in its size needs only one to stand for it.
        synthetic += [values.min(axis=0), greater.reduce(values, axis=0)][: len(rows)]
    return np.concatenate(synthetic)


def _sort_nan_first(values: np.ndarray, missing: bool) -> np.ndarray:
    """Return the values sorted along the last axis, with NaN lowest; in place unless `missing`."""
    if missing:
        return -np.sort(-values)[..., ::-1]
    values.sort()
    return values


def _sort_by_exchanges(values: np.ndarray, greater: Any) -> np.ndarray:
    """Sort a 3-D array in place along its middle axis, by exchanging neighbours, and return it.

    `greater` is the ufunc that picks the larger of two values.
    """
    for turn in range(values.shape[1]):
        first, second = values[:, turn % 2 : -1 : 2], values[:, turn % 2 + 1 :: 2]
        least = np.minimum(first, second)
        greater(first, second, out=second)
        first[...] = least
    return values
