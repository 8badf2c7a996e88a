"""Add up a table's rows at each distinct value of columns that have few, without sorting them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.genotypes import CODES_BY_BYTE, Packed
from fkf_dask.kernels.low_cardinality import sampled_levels

_VALUES_AT_ONCE = 2**17
_FEWEST_COLUMNS = 32  # At once, to be worth reading the table for...
_MOST_VALUES = 2**21  # ...unless they are very tall.
_GENOTYPES = np.array([np.nan, 0, 1, 2])
_CODES_BY_LEVEL = (1, 3, 2)  # PLINK's for all but the last of those.


class LevelSums(NamedTuple):
    """The rows at each of a panel's distinct values (levels), from the lowest up."""

    counts: np.ndarray  # (columns, levels)
    sums: np.ndarray  # (columns, levels, the table's columns)
    has_missing: bool  # Then the first level is that of the missing values.


def level_workspace(n: int, n_columns: int, table_width: int) -> int:
    """Return the most bytes that `level_sums` takes for so many columns of `n` rows."""
    at_once = min(n_columns * n, max(n, min(_FEWEST_COLUMNS * n, _MOST_VALUES), _VALUES_AT_ONCE))
    return 18 * at_once + 8 * (n + 8 * n_columns) * (table_width + 2)


def level_sums(panel: np.ndarray | Packed, table: np.ndarray) -> LevelSums | None:
    """Add up a `table`, of shape (rows, any), at each level. None if the levels are too many.

    The table must hold whole numbers, so that its sums are exact in any order.
    """
    n, width = panel.shape
    levels = _GENOTYPES if isinstance(panel, Packed) else sampled_levels(panel)
    if levels is None:
        return None
    rows = panel.rows if isinstance(panel, Packed) else np.arange(n)
    height = 4 * panel.codes.shape[1] if isinstance(panel, Packed) else n
    with_ones = np.zeros((height, table.shape[1] + 1))
    with_ones[rows, :-1] = table
    with_ones[rows, -1] = 1
    sums = np.empty((width, len(levels), with_ones.shape[1]))
    step = max(1, _VALUES_AT_ONCE // height, min(_FEWEST_COLUMNS, _MOST_VALUES // height))
    for start in range(0, width, step):
        columns = slice(start, start + step)
        if isinstance(panel, Packed):
            codes = panel.codes[columns]
            for level, code in enumerate(_CODES_BY_LEVEL):
                indicators = _indicators_by_byte(code).take(codes, axis=0)
                sums[columns, level] = indicators.reshape(len(codes), -1) @ with_ones
        elif not _add_up_dense(panel[:, columns], levels, with_ones, sums[columns]):
            return None
    sums[:, -1] = with_ones.sum(axis=0) - sums[:, :-1].sum(axis=1)
    return LevelSums(sums[..., -1], sums[..., :-1], bool(levels[0] != levels[0]))


def _add_up_dense(
    values: np.ndarray, levels: np.ndarray, table: np.ndarray, out: np.ndarray
) -> bool:
    """Write the sums of all levels but the last. Return False if the `levels` lack some value."""
    values = values.copy(order="K")
    n_matched = 0
    for index, level in enumerate(levels):
        matches = values == level if level == level else values != values
        n_matched += int(np.count_nonzero(matches))
        if index < len(levels) - 1:
            out[:, index] = matches.astype(np.float64).T @ table
    return n_matched == values.size


@cache
def _indicators_by_byte(code: int) -> np.ndarray:
    """Return, for each value of a packed byte, which of its four genotypes have this code."""
    return 1.0 * np.equal(CODES_BY_BYTE, code)
