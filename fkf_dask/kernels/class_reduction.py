"""Many classes as a few, with the same widest gap.

Among classes of one size, the first to reach each height sets the highest function, and the last
the lowest. So two made-up classes stand for them all: one holds the least of their smallest
values, the least of their second smallest, and so on; the other holds the greatest.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, by_row, has_missing, taken
from fkf_dask.kernels.layout import Layout

_WORTH_REDUCING = 32
_MOST_EXCHANGED = 20  # Past this many rows in a class, NumPy's sort is the faster.


@lru_cache(maxsize=2)
def reduction(layout: Layout) -> tuple[Layout, list[np.ndarray]] | None:
    """The made-up classes, and each size's rows by class; None if that would gain little."""
    sizes, counts = np.unique(layout.cell_sizes, return_counts=True)
    kept = np.repeat(sizes, np.minimum(counts, 2))
    if len(layout.edges) > 1 or layout.n_cells < max(_WORTH_REDUCING, 2 * len(kept)):
        return None
    rows = [
        np.array([layout.rows_by_cell[cell] for cell in np.flatnonzero(layout.cell_sizes == size)])
        for size in sizes
    ]
    return Layout(np.repeat(np.arange(len(kept)), kept), [np.arange(len(kept) + 1)]), rows


def reduced(block: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """The values of the made-up classes."""
    block = taken(by_row(block), np.concatenate([rows.reshape(-1) for rows in groups]))
    missing, parts = has_missing(block), []
    greater: Any = np.fmax if missing else np.maximum  # `minimum` keeps NaN, and `fmax` does not.
    for rows, values in zip(
        groups, np.split(block, np.cumsum([g.size for g in groups])), strict=False
    ):
        if rows.shape[1] > _MOST_EXCHANGED:
            values = _sorted(by_column(values).reshape(-1, *rows.shape), missing).transpose(1, 2, 0)
        else:
            values = _exchanged(values.reshape(*rows.shape, -1), greater)
        parts += [values.min(axis=0), greater.reduce(values, axis=0)][: len(rows)]
    return np.concatenate(parts)


def _sorted(values: np.ndarray, missing: bool) -> np.ndarray:
    """Along the last axis, with NaN lowest."""
    if missing:
        return -np.sort(-values)[..., ::-1]
    values.sort()
    return values


def _exchanged(values: np.ndarray, greater: Any) -> np.ndarray:
    """Sorted along the middle axis, by exchanging neighbours."""
    for turn in range(values.shape[1]):
        first, second = values[:, turn % 2 : -1 : 2], values[:, turn % 2 + 1 :: 2]
        least = np.minimum(first, second)
        greater(first, second, out=second)
        first[...] = least
    return values
