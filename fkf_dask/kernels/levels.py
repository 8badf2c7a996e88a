"""Add up a table's rows at each distinct value of columns that have few, without sorting them."""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.genotypes import CODES_IN_ORDER, Packed, unpacked_codes
from fkf_dask.kernels.low_cardinality import sampled_levels

_VALUES_AT_ONCE = 2**17
_FEWEST_COLUMNS = 32  # At once, to be worth reading the table for...
_MOST_VALUES = 2**21  # ...unless they are very tall.


class LevelSums(NamedTuple):
    """The rows at each of a panel's distinct values (levels), from the lowest up."""

    counts: np.ndarray  # (columns, levels)
    sums: np.ndarray  # (columns, levels, the table's columns)
    has_missing: bool  # Then the first level is that of the missing values.


def level_workspace(n: int, n_columns: int, table_width: int) -> int:
    """Return the most bytes that `level_sums` takes for so many columns of `n` rows."""
    at_once = min(n_columns * n, max(n, min(_FEWEST_COLUMNS * n, _MOST_VALUES), _VALUES_AT_ONCE))
    return 18 * at_once + 8 * n + 64 * n_columns * (table_width + 2)


def level_sums(panel: np.ndarray | Packed, table: np.ndarray, totals: Any) -> LevelSums | None:
    """Add up a `table`, of shape (rows, any), at each level. None if the levels are too many.

    The table must hold whole numbers, so that its sums are exact in any order. `totals` are its
    sums over all the rows.
    """
    n, width = panel.shape
    levels = CODES_IN_ORDER if isinstance(panel, Packed) else sampled_levels(panel)
    if levels is None:
        return None
    counts = np.empty((width, len(levels)))
    sums = np.empty((width, len(levels), table.shape[1]))
    ones = np.ones(n)
    step = max(1, _VALUES_AT_ONCE // n, min(_FEWEST_COLUMNS, _MOST_VALUES // n))
    for start in range(0, width, step):
        columns = slice(start, start + step)
        part = panel[:, columns]
        values = unpacked_codes(part) if isinstance(part, Packed) else part.copy(order="K")
        n_matched = 0
        for index, level in enumerate(levels):
            matches = values == level if level == level else values != values
            n_matched += int(np.count_nonzero(matches))
            if index < len(levels) - 1:
                indicators = matches.astype(np.float64).T
                counts[columns, index] = indicators @ ones
                sums[columns, index] = indicators @ table
        if n_matched < values.size:  # The sample missed a level.
            return None
    counts[:, -1] = n - counts[:, :-1].sum(axis=1)
    sums[:, -1] = totals - sums[:, :-1].sum(axis=1)
    return LevelSums(counts, sums, isinstance(panel, Packed) or bool(levels[0] != levels[0]))
