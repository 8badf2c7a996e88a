"""Find each column's runs of equal values, on which its p-value depends.

A column's gaps are measured only at its *ends*: the ranks at which its sorted value changes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, differs_from_previous, is_sparse, order_keys
from fkf_dask.kernels.low_cardinality import Counts


@dataclass(frozen=True)
class Ties:
    """The runs of two or more equal values in several sorted columns of `n` rows.

    The runs are listed column after column, from the lowest value up. A column's *ends* are the
    ranks from 1 to n - 1 that lie inside no run.
    """

    n: int
    starts: np.ndarray  # Where each column's runs begin, and where the last one's stop.
    before: np.ndarray  # The number of rows below each run.
    rows: np.ndarray  # The number of rows in it.

    @classmethod
    def from_runs(cls, n: int, width: int, positions: np.ndarray, rows: np.ndarray) -> "Ties":
        """Build the ties of `width` columns from where each run begins and how many rows it has.

        `positions` count on through the sorted columns, laid end to end.
        """
        return cls(n, np.searchsorted(positions, np.arange(width + 1) * n), positions % n, rows)

    @classmethod
    def joined(cls, parts: list["Ties"]) -> "Ties":
        """Concatenate the ties of several sets of columns, which have the same number of rows."""
        starts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)]).cumsum()
        before = np.concatenate([part.before for part in parts])
        return cls(parts[0].n, starts, before, np.concatenate([part.rows for part in parts]))

    def __len__(self) -> int:
        """Return the number of columns."""
        return len(self.starts) - 1

    @cached_property
    def run_columns(self) -> np.ndarray:
        """The index of the column that each run of equal values lies in."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def end_counts(self) -> np.ndarray:
        """Each column's number of ends, which is one less than its number of distinct values."""
        return self.n - 1 - np.diff(np.r_[0, np.cumsum(self.rows - 1)][self.starts])

    @cached_property
    def longest_runs(self) -> np.ndarray:
        """The rows in each column's longest run, and those below it, as (2, columns); or zeros."""
        return np.array(np.divmod(self.greatest(self.rows * self.n + self.before, 0), self.n))

    def take(self, columns: np.ndarray) -> "Ties":
        """Return the ties of the columns with these indices, in that order."""
        lengths = np.diff(self.starts)[columns]
        runs = concatenated_ranges(self.starts[columns], lengths)
        return Ties(self.n, np.r_[0, np.cumsum(lengths)], self.before[runs], self.rows[runs])

    def greatest(self, values: np.ndarray, least: float) -> np.ndarray:
        """Return each column's maximum of `values`, which has one for each run, and of `least`."""
        maxima = np.full(len(self), least, values.dtype)
        np.maximum.at(maxima, self.run_columns, values)
        return maxima

    def ends(self) -> np.ndarray:
        """Return every rank at which a column's sorted value changes, column after column."""
        firsts = np.insert(self.before + self.rows, self.starts[:-1], 1)
        lasts = np.insert(self.before, self.starts[1:], self.n - 1)
        return concatenated_ranges(firsts, lasts - firsts + 1)

    def next_end(self, ranks: np.ndarray, upwards: bool) -> np.ndarray:
        """Move each column's rank up, or down, to the nearest at which its sorted value changes.

        A rank that is such an end stays. Where there is none that way, the result is n or 0.
        """
        ranks = np.clip(ranks, 0, self.n)
        by_run = ranks[self.run_columns]
        around = np.flatnonzero((self.before < by_run) & (by_run < self.before + self.rows))
        ranks[self.run_columns[around]] = self.before[around] + upwards * self.rows[around]
        return ranks


def concatenated_ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return `range(first, first + length)` for each first and length, joined into one array."""
    shifts = np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)
    return np.arange(len(shifts)) + shifts


def ties_of(panel: Any) -> Ties:
    """Find the runs of equal values in each column of a dense or CSC panel, by sorting it.

    Missing values are one run, the lowest.
    """
    if is_sparse(panel):
        return _sparse_ties(panel)
    n, width = panel.shape
    keys = order_keys(by_column(panel))
    keys.sort(axis=1)
    return Ties.from_runs(
        n, width, *_find_runs(differs_from_previous(keys.reshape(-1)), np.arange(width) * n)
    )


def counted_ties(counts: Counts, n: int) -> Ties:
    """Find the runs of equal values in columns of `n` rows, from their counts of each value."""
    below = counts.below.sum(axis=0, dtype=np.int64).T
    rows = np.diff(below, prepend=0, append=n).reshape(-1)
    return Ties.from_runs(n, len(below), (rows.cumsum() - rows)[rows > 1], rows[rows > 1])


def ties_around_zeros(
    n: int, starts: np.ndarray, is_positive: np.ndarray, run_starts: np.ndarray
) -> Ties:
    """Find the runs of equal values in columns of `n` rows, from their sorted nonzero values.

    The columns begin at `starts`. `is_positive` flags the values above zero, and `run_starts` those
    that differ from the one before.
    """
    width = len(starts) - 1
    n_zeros = n - np.diff(starts)
    firsts, rows = _find_runs(run_starts, starts)
    columns = np.searchsorted(starts, firsts, "right") - 1
    before = firsts - starts[columns] + n_zeros[columns] * is_positive[firsts]
    below_zero = np.diff(np.searchsorted(np.flatnonzero(~is_positive), starts))
    positions = np.concatenate([columns * n + before, np.arange(width) * n + below_zero])
    rows = np.concatenate([rows, n_zeros])
    order = np.argsort(positions, kind="stable")
    order = order[rows[order] > 1]
    return Ties.from_runs(n, width, positions[order], rows[order])


def _find_runs(run_starts: np.ndarray, column_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first position and the length of each run of two or more equal values.

    The sorted columns are laid end to end, and no run spans two of them.
    """
    repeats = np.zeros(len(run_starts) + 1, bool)
    np.logical_not(run_starts, out=repeats[:-1])
    repeats[column_starts] = False
    borders = np.flatnonzero(repeats[1:] != repeats[:-1])
    return borders[::2], borders[1::2] - borders[::2] + 1


def _sparse_ties(panel: Any) -> Ties:
    """Find the runs of equal values in each column of a CSC panel, without expanding its zeros."""
    stored = np.flatnonzero(panel.data != 0)
    starts = np.searchsorted(stored, panel.indptr)
    # A zero's key is added, since the keys of some types do not keep the values' signs.
    keys = order_keys(np.append(panel.data[stored], panel.data.dtype.type(0)))
    keys, zero_key = keys[:-1], keys[-1]
    for start, stop in pairwise(starts.tolist()):
        keys[start:stop].sort()
    return ties_around_zeros(panel.shape[0], starts, keys > zero_key, differs_from_previous(keys))
