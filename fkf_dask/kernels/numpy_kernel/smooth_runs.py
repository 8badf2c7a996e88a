"""Multiply rank scores with a table run by run, for columns that are sparse or heavily tied."""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.legendre import N_SCORES, rank_scores
from fkf_dask.kernels.marks import SortedRows
from fkf_dask.kernels.smooth import FEW_RUNS, RankSums, RowTable, sums_of_few_runs

GATHERED_VALUES = 2**17  # Of the table, at a time.


class Runs(NamedTuple):
    """The runs of equal values of sorted columns, laid end to end, column after column."""

    starts: np.ndarray  # Where each column's runs begin, and where the last one's stop.
    firsts: np.ndarray  # Each run's first entry among the sorted rows.
    lengths: np.ndarray  # Its rows. 0 for missing values that are left out.
    zeros: np.ndarray | None  # The run that stands for each sparse column's zeros.

    @classmethod
    def of(cls, ordered: SortedRows, n: int, omitted: np.ndarray | None = None) -> "Runs":
        """Find the runs of columns of `n` rows. Those that `omitted` marks lose their first."""
        stops = np.flatnonzero(ordered.ends) + 1
        lengths = np.diff(stops, prepend=0)
        firsts = stops - lengths
        starts = np.searchsorted(stops, ordered.starts, "right")
        zeros = None
        if ordered.zeros is not None:
            zeros = np.searchsorted(firsts, ordered.zeros)
            lengths[zeros] = n + 1 - np.diff(ordered.starts)
        if omitted is not None:
            lengths[starts[:-1][omitted]] = 0
        return cls(starts, firsts, lengths, zeros)

    def are_untied(self, n: int) -> np.ndarray:
        """Return whether each column has `n` distinct values."""
        return np.add.reduceat(self.lengths == 1, self.starts[:-1]) == n

    def stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the column's distribution function just before each run, and at it."""
        below = np.r_[0, self.lengths.cumsum()]
        counts = np.diff(self.starts)
        stops = below[1:] - below[self.starts[:-1]].repeat(counts)
        totals = np.maximum(np.diff(below[self.starts]), 1).repeat(counts)
        return (stops - self.lengths) / totals, stops / totals


def sums_in_order(ordered: SortedRows, table: RowTable, omitted: np.ndarray | None) -> RankSums:
    """Return the sums of sorted columns, run by run. `omitted` marks those to lose their first."""
    n_columns = len(ordered.starts) - 1
    result = RankSums.empty(n_columns, table.width)
    width = N_SCORES if table.values is None else table.width
    step = max(1, GATHERED_VALUES // (np.diff(ordered.starts).max() * width))
    by_runs = _sums_by_class if table.values is None else _sums_by_run
    for start in range(0, n_columns, step):
        columns = np.arange(start, min(n_columns, start + step))
        part = some_columns(ordered, columns)
        runs = Runs.of(part, table.n, None if omitted is None else omitted[columns])
        result.put(columns, by_runs(part, runs, table))
    return result


def some_columns(ordered: SortedRows, columns: np.ndarray) -> SortedRows:
    """Return some of the sorted columns. Sparse ones must be consecutive."""
    if columns[-1] - columns[0] < len(columns):
        starts = ordered.starts[columns[0] : columns[-1] + 2]
        entries = slice(starts[0], starts[-1])
        zeros = None if ordered.zeros is None else ordered.zeros[columns] - starts[0]
        return SortedRows(starts - starts[0], ordered.rows[entries], ordered.ends[entries], zeros)
    n = ordered.starts[1]
    rows, ends = (each.reshape(-1, n)[columns].ravel() for each in (ordered.rows, ordered.ends))
    return SortedRows(ordered.starts[: len(columns) + 1], rows, ends)


def ragged_sums(
    starts: np.ndarray, scores: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the products and squares of runs with these `scores`, in the columns at `starts`.

    The last column of `sums` holds the runs' weights. Columns with about equally many runs are
    padded to one length, and taken together.
    """
    counts = np.diff(starts)
    products = np.zeros((len(counts), N_SCORES, sums.shape[1] - 1))
    squares = np.zeros((len(counts), N_SCORES, N_SCORES))
    unit = 2 ** np.maximum(np.frexp(counts)[1] - 3, 3)
    padded = -(-counts // unit) * unit
    for length in np.unique(padded[counts > 0]).tolist():
        columns = np.flatnonzero(padded == length)
        runs = starts[columns, None] + np.arange(length)
        of_runs = scores.take(runs, axis=0, mode="clip")
        of_runs[runs >= starts[columns + 1, None]] = 0
        of_sums = sums.take(runs, axis=0, mode="clip")
        products[columns] = of_runs.mT @ of_sums[..., :-1]
        squares[columns] = (of_runs * of_sums[..., -1:]).mT @ of_runs
    return products, squares


def _sums_by_run(ordered: SortedRows, runs: Runs, table: RowTable) -> RankSums:
    """Return the sums of columns with any ties, from the table's sum over each run."""
    gathered = table.compact.take(ordered.rows, axis=0, mode="clip")
    sums = gathered if ordered.ends.all() else np.add.reduceat(gathered, runs.firsts)
    if runs.zeros is not None:
        sums[runs.zeros] = table.compact_totals - np.add.reduceat(sums, runs.starts[:-1])
    sums[runs.lengths == 0] = 0
    if table.weights is None:
        sums = np.c_[sums, runs.lengths]
    # As integers, whose running sums over many columns may wrap around and still subtract exactly.
    ranked = runs._replace(lengths=sums[:, -1].astype(np.int64)) if table.ranks_by_weight else runs
    scores = rank_scores(*ranked.stretches())
    products, squares = ragged_sums(runs.starts, scores, sums)
    counts = np.diff(runs.starts)
    result = RankSums(products, squares, runs.are_untied(table.n))
    if len(few := np.flatnonzero(counts <= FEW_RUNS)):
        places = runs.starts[few, None] + np.arange(counts[few].max())
        exists = places < runs.starts[few + 1, None]
        lengths = runs.lengths.take(places, mode="clip") * exists
        of_runs = sums.take(places, axis=0, mode="clip") * exists[..., None]
        result.put(few, sums_of_few_runs(lengths, of_runs, table))
    return result


def _sums_by_class(ordered: SortedRows, runs: Runs, table: RowTable) -> RankSums:
    """Return the sums of columns against a table of classes, whatever their number."""
    assert table.labels is not None
    n_columns = len(runs.starts) - 1
    scores = rank_scores(*runs.stretches())
    scores[runs.lengths == 0] = 0
    slots = np.repeat(np.arange(n_columns) * (table.width + 1), np.diff(ordered.starts))
    slots += table.labels.take(ordered.rows)
    entries_of_runs = np.diff(runs.firsts, append=len(slots))

    def by_class(weights: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(slots, weights, n_columns * (table.width + 1))
        return sums.reshape(n_columns, -1)[:, :-1]

    products = np.stack([by_class(score.repeat(entries_of_runs)) for score in scores.T], axis=1)
    if runs.zeros is not None:
        products += scores[runs.zeros, :, None] * (table.totals - by_class(None))[:, None]
    _, squares = ragged_sums(runs.starts, scores, 1.0 * runs.lengths[:, None])
    return RankSums(products, squares, runs.are_untied(table.n))
