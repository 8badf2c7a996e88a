"""Multiply sorted columns' rank scores with a table of the rows. See `fkf_dask.kernels.smooth`.

Each product of matrices here has a shape that no other column decides, as the order in which a
library adds depends on the shape.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import is_sparse, missing_counts
from fkf_dask.kernels.legendre import N_SCORES, rank_scores, untied_scores, untied_squares
from fkf_dask.kernels.marks import SortedRows
from fkf_dask.kernels.numpy_kernel.marked import ordered_rows
from fkf_dask.kernels.numpy_kernel.smooth_runs import (
    GATHERED_VALUES,
    Runs,
    ragged_sums,
    some_columns,
    sums_in_order,
)
from fkf_dask.kernels.smooth import (
    FEW_RUNS,
    FEW_TIES,
    RankSums,
    RowTable,
    are_narrow,
)

_SORTED_VALUES = 2**17  # At a time.
_WEIGHTED_VALUES = 2**13  # Whose scores are computed at a time, so that they stay in cache.
_ABREAST = 16  # Dense columns whose scores are multiplied with a table at once...
_MOST_ABREAST_VALUES = 2**19  # ...unless they are very tall.


def smooth_workspace(n: int, stored_rows: float, n_columns: int, table_width: int) -> int:
    """Return the most bytes that `smooth_sums` takes for so many columns of `n` rows."""
    values = min(n_columns * stored_rows, max(_SORTED_VALUES, _abreast(n) * stored_rows))
    gathered = min(values * table_width, max(GATHERED_VALUES, stored_rows * table_width))
    # Dense columns are padded to a whole group.
    padded = 0 if stored_rows < n else 64 * max(values, _abreast(n) * n) + 160 * n
    return int(120 * values + 32 * gathered + 200 * stored_rows + padded) + 2**20


def smooth_sums(
    panel: Any,
    tables: Sequence[RowTable],
    omit: bool = False,
    sort: Callable[[Any], SortedRows] = ordered_rows,
) -> list[RankSums]:
    """Return the sums of a dense or CSC panel against each table, from one `sort`.

    With `omit`, each column's missing values are left out.
    """
    results = [RankSums.empty(panel.shape[1], table.width) for table in tables]
    is_narrow = are_narrow(tables) and not omit
    for part, values in parts_to_sort(panel):
        ordered = sort(values)
        omitted = missing_counts(values) > 0 if omit else None
        dense: _Ties | _ScoresByRow | None = None
        for result, table in zip(results, tables, strict=True):
            left = np.arange(values.shape[1])
            if ordered.zeros is None and table.values is not None and not table.ranks_by_weight:
                dense = dense or (
                    _Ties.of(ordered) if is_narrow else _ScoresByRow.of(ordered, omitted)
                )
                left = left[~dense.serves]
                if dense.serves.any():
                    result.put(part, dense.sums(table))
            elif ordered.zeros is None and table.ranks_by_weight and not omit:
                ties = _Ties.of(ordered)
                left = left[~ties.serves]
                if ties.serves.any():
                    result.put(part, ties.weighted_sums(table))
            if len(left):
                of_left = None if omitted is None else omitted[left]
                result.put(
                    part.start + left, sums_in_order(some_columns(ordered, left), table, of_left)
                )
    return results


def _abreast(n: int) -> int:
    """Return how many dense columns of `n` rows go into one product of matrices: a power of 2."""
    return min(_ABREAST, 1 << max(1, _MOST_ABREAST_VALUES // n).bit_length() - 1)


def parts_to_sort(panel: Any) -> Iterator[tuple[slice, Any]]:
    """Yield ranges of a panel's columns, and their values, few enough to be sorted in cache."""
    stored_rows = max(1, panel.size // panel.shape[1])
    unit = 1 if is_sparse(panel) else _abreast(stored_rows)
    step = max(unit, _SORTED_VALUES // stored_rows // unit * unit)
    for start in range(0, panel.shape[1], step):
        yield slice(start, start + step), panel[:, start : start + step]


class _Ties(NamedTuple):
    """The tied rows of sorted dense columns, as positions among all their entries."""

    ordered: SortedRows
    tied: np.ndarray
    firsts: np.ndarray  # Of each run of two rows or more.
    lengths: np.ndarray
    n_runs: np.ndarray  # Of each column.

    @classmethod
    def of(cls, ordered: SortedRows) -> "_Ties":
        n, width = ordered.starts[1], len(ordered.starts) - 1
        is_first = np.roll(ordered.ends, 1)
        tied = np.flatnonzero(~(is_first & ordered.ends))
        firsts = tied[is_first[tied]]
        lengths = tied[ordered.ends[tied]] + 1 - firsts
        return cls(ordered, tied, firsts, lengths, n - np.bincount(firsts // n, lengths - 1, width))

    @property
    def serves(self) -> np.ndarray:
        """Whether each column has so few ties that `sums` holds for it."""
        n = self.ordered.starts[1]
        return (self.n_runs > FEW_RUNS) & (FEW_TIES * (n - self.n_runs) <= n)

    def scores(self) -> np.ndarray:
        """Return the scores of the runs, as (runs, scores)."""
        n = self.ordered.starts[1]
        return rank_scores(self.firsts % n / n, (self.firsts % n + self.lengths) / n)

    def sums(self, table: RowTable) -> RankSums:
        """Return the sums against a narrow table, whose rows are gathered in order of rank.

        A run's score is the mean of its ranks' scores, so its rows may take their mean instead.
        """
        n, width, abreast = table.n, len(self.n_runs), _abreast(table.n)
        rows = np.zeros((-(-width // abreast), abreast, n), np.int32)
        rows.reshape(-1)[: width * n] = self.ordered.rows
        gathered = table.compact.take(rows.mT, axis=0, mode="clip")
        squares = np.zeros((width, N_SCORES, N_SCORES))
        if len(self.tied):
            columns, ranks = np.divmod(self.tied, n)
            places = (columns // abreast, ranks, columns % abreast)
            totals = np.add.reduceat(gathered[places], self.lengths.cumsum() - self.lengths)
            gathered[places] = (totals / self.lengths[:, None]).repeat(self.lengths, axis=0)
            # Ties take from the cross-products what the scores varied by inside their runs.
            lost = untied_scores(n).T[ranks] - self.scores().repeat(self.lengths, axis=0)
            starts = np.searchsorted(self.tied, self.ordered.starts)
            squares[:] = untied_squares(n) - ragged_sums(starts, lost, np.ones((len(lost), 1)))[1]
        products = untied_scores(n) @ gathered.reshape(len(rows), n, -1)
        products = products.reshape(len(rows), N_SCORES, abreast, -1).swapaxes(1, 2)
        return RankSums(
            products.reshape(-1, N_SCORES, table.width)[:width], squares, self.n_runs == n
        )

    def weighted_sums(self, table: RowTable) -> RankSums:
        """Return the sums against a table whose rows are ranked by their weights."""
        assert table.weights is not None
        rows = self.ordered.rows.reshape(-1, table.n)
        weights = table.weights.take(rows, mode="clip")
        high = weights.cumsum(axis=1)
        low = high - weights
        # Each tied row takes the whole stretch of its run.
        low.flat[self.tied] = low.flat[self.firsts].repeat(self.lengths)
        high.flat[self.tied] = high.flat[self.firsts + self.lengths - 1].repeat(self.lengths)
        total = table.weights.sum()
        result = RankSums.empty(len(rows), table.width)
        result.is_untied[:] = self.n_runs == table.n
        width = max(1, _WEIGHTED_VALUES // table.n)
        for left, top in product(range(0, len(rows), width), range(0, table.n, _WEIGHTED_VALUES)):
            tile = np.s_[left : left + width, top : top + _WEIGHTED_VALUES]
            scores = rank_scores(low[tile] / total, high[tile] / total, axis=1)
            gathered = table.compact.take(rows[tile], axis=0, mode="clip")
            result.products[tile[0]] += (scores @ gathered)[..., :-1]
            result.squares[tile[0]] += (scores * weights[tile][:, None]) @ scores.mT
        return result


class _ScoresByRow(NamedTuple):
    """Dense columns' scores in the rows' own order, so that a wide table need not be gathered."""

    scores: np.ndarray  # (groups of columns, scores, columns abreast, rows). The last is padded.
    serves: np.ndarray  # Whether each column has more than a few runs.
    is_untied: np.ndarray

    @classmethod
    def of(cls, ordered: SortedRows, omitted: np.ndarray | None) -> "_ScoresByRow":
        """Look up each row's scores: by its rank, or else among those of the runs."""
        n, width = int(ordered.starts[1]), len(ordered.starts) - 1
        if omitted is None:
            ties = _Ties.of(ordered)
            known = np.hstack([untied_scores(n), ties.scores().T])
            places = np.tile(np.arange(n), width)
            places[ties.tied] = np.arange(n, known.shape[1]).repeat(ties.lengths)
            n_runs, is_untied = ties.n_runs, ties.n_runs == n
        else:
            runs = Runs.of(ordered, n, omitted)
            known = rank_scores(*runs.stretches(), axis=0) * (runs.lengths > 0)
            places = np.arange(len(runs.firsts)).repeat(np.diff(runs.firsts, append=n * width))
            n_runs, is_untied = np.diff(runs.starts), runs.are_untied(n)
        abreast = _abreast(n)
        by_row = np.zeros((-(-width // abreast), abreast, n), np.intp)
        by_row.reshape(-1)[ordered.rows.reshape(width, n) + ordered.starts[:-1, None]] = (
            places.reshape(width, n)
        )
        scores = np.empty((len(by_row), N_SCORES, abreast, n))
        for group, indexes in zip(scores, by_row, strict=True):
            known.take(indexes, axis=1, out=group, mode="clip")
        return cls(scores, n_runs > FEW_RUNS, is_untied)

    def sums(self, table: RowTable) -> RankSums:
        """Return the sums against a table that has `values`."""
        assert table.values is not None
        n_groups, _, abreast, n = self.scores.shape
        width = len(self.serves)
        products = self.scores.reshape(n_groups, -1, n) @ table.values[:n, : table.width]
        products = products.reshape(n_groups, N_SCORES, abreast, -1).swapaxes(1, 2)
        squares = np.zeros((width, N_SCORES, N_SCORES))
        needed = np.flatnonzero(~self.is_untied | (table.weights is not None))
        for start in range(0, len(needed), step := max(1, GATHERED_VALUES // (N_SCORES * n))):
            columns = needed[start : start + step]
            scores = self.scores[columns // abreast, :, columns % abreast]
            weighted = scores if table.weights is None else scores * table.weights[:n]
            squares[columns] = weighted @ scores.mT
        return RankSums(
            products.reshape(-1, N_SCORES, table.width)[:width], squares, self.is_untied
        )
