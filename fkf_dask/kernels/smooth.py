"""The sums behind the smooth statistic: each column's rank scores times a table of the rows.

The table holds whole numbers, so the sum over a run of equal values is exact in any order. All that
follows is done for each column by itself, in an order that its runs alone decide. So identical
columns get identical results, wherever they lie.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.legendre import N_SCORES, scores_of_runs
from fkf_dask.kernels.levels import LevelSums

#: A column with no more runs is added up one run after another, whichever way they were found.
FEW_RUNS = 8
#: With at most one row in so many tied, a column is taken as untied and then mended.
FEW_TIES = 8
_NARROW = 16  # Columns of tables, in all.
STRIP = 4  # The compiled kernel takes this many of a table's columns at once.


def whole_numbers(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Scale and round a vector so that all its sums are exact. Return it, and the scale."""
    scale = 2.0 ** (52 - math.ceil(math.log2(np.abs(values).sum() or 1)))
    return np.rint(values * scale), scale


@dataclass(frozen=True, eq=False)
class RowTable:
    """What is to be added up by run: some numbers for each row, or each row's class.

    Each array has one more row than the data, which is blank.
    """

    n: int
    width: int
    #: Whole numbers, of shape (n + 1, width rounded up to a `STRIP`). None if there are `labels`.
    values: np.ndarray | None = None
    #: The one column in which each row has a 1; `width` if it has none.
    labels: np.ndarray | None = None
    #: Whole numbers by which the rows count in the scores' cross-products. None stands for 1s.
    weights: np.ndarray | None = None
    #: Whether the rows count by those weights in a column's distribution function too.
    ranks_by_weight: bool = False

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each column over all rows."""
        if self.values is not None:
            return self.values.sum(axis=0)
        assert self.labels is not None
        return 1.0 * np.bincount(self.labels, minlength=self.width + 1)[:-1]

    @cached_property
    def compact(self) -> np.ndarray:
        """The `values` without padding, and then any `weights` as one more column."""
        assert self.values is not None
        extra = [] if self.weights is None else [self.weights]
        return np.column_stack([self.values[:, : self.width], *extra])

    @cached_property
    def compact_totals(self) -> np.ndarray:
        """The sum of each column of `compact`."""
        return self.compact.sum(axis=0)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, once it has been used."""
        return 4 * self.n if self.values is None else 2 * self.values.nbytes + 16 * self.n


def are_narrow(tables: Sequence[RowTable]) -> bool:
    """Return whether the tables are best gathered in each dense column's order."""
    are_plain = all(table.values is not None and table.weights is None for table in tables)
    return are_plain and sum(table.width for table in tables) <= _NARROW


class RankSums(NamedTuple):
    """What the statistic needs of some columns."""

    products: np.ndarray  # (columns, scores, the table's width): the scores times the table.
    squares: np.ndarray  # (columns, scores, scores): the scores' weighted cross-products.
    #: Whether a column has `n` distinct values. Without weights, its `squares` may then be unset.
    is_untied: np.ndarray

    @classmethod
    def empty(cls, n_columns: int, width: int) -> "RankSums":
        """Return zeros for so many columns, against a table of this `width`."""
        return cls(
            np.zeros((n_columns, N_SCORES, width)),
            np.zeros((n_columns, N_SCORES, N_SCORES)),
            np.zeros(n_columns, bool),
        )

    def put(self, columns: np.ndarray | slice, part: "RankSums") -> None:
        """Take the sums of some of the columns from `part`."""
        for whole, values in zip(self, part, strict=True):
            whole[columns] = values


def sums_of_few_runs(lengths: np.ndarray, sums: np.ndarray, table: RowTable) -> RankSums:
    """Return the sums of columns with few runs, whose `lengths` are (columns, runs), and may be 0.

    `sums` is (columns, runs, width), or has the runs' weights as one more column.
    """
    width = table.width
    weights = sums[..., width] if sums.shape[-1] > width else lengths
    scores = scores_of_runs(weights if table.ranks_by_weight else lengths)
    result = RankSums.empty(len(lengths), width)
    result.is_untied[:] = np.count_nonzero(lengths, axis=1) == table.n
    for run in range(lengths.shape[1]):
        of_run = scores[:, run]
        result.products[:] += of_run[:, :, None] * sums[:, run, None, :width]
        result.squares[:] += (of_run * weights[:, run, None])[:, :, None] * of_run[:, None]
    return result


def sums_of_levels(levels: LevelSums, table: RowTable, omit: bool) -> RankSums:
    """Return the sums of a panel that has few distinct values. `omit` leaves out the missing."""
    first = int(omit and levels.has_missing and levels.counts.shape[1] > 1)
    return sums_of_few_runs(levels.counts[:, first:], levels.sums[:, first:], table)
