"""Each column's runs of equal values. Its gaps are looked at only where one value gives way."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, is_sparse, order_keys
from fkf_dask.kernels.low_cardinality import Counts


@dataclass(frozen=True)
class Ties:
    """The runs of two rows or more, column after column, from the lowest value up.

    A column's *ends* are the ranks from 1 to n - 1 that lie inside no run.
    """

    n: int
    starts: np.ndarray  # Where each column's runs begin, and where the last one's stop.
    before: np.ndarray  # The rows below each run.
    rows: np.ndarray  # The rows in it.

    @classmethod
    def of(cls, n: int, width: int, places: np.ndarray, rows: np.ndarray) -> "Ties":
        """`places` count on through the sorted columns, laid end to end."""
        return cls(n, np.searchsorted(places, np.arange(width + 1) * n), places % n, rows)

    @classmethod
    def joined(cls, parts: list["Ties"]) -> "Ties":
        starts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)]).cumsum()
        before = np.concatenate([part.before for part in parts])
        return cls(parts[0].n, starts, before, np.concatenate([part.rows for part in parts]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def owners(self) -> np.ndarray:
        """Each run's column."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def end_counts(self) -> np.ndarray:
        return self.n - 1 - np.diff(np.r_[0, np.cumsum(self.rows - 1)][self.starts])

    def take(self, columns: np.ndarray) -> "Ties":
        lengths = np.diff(self.starts)[columns]
        runs = ranges(self.starts[columns], lengths)
        return Ties(self.n, np.r_[0, np.cumsum(lengths)], self.before[runs], self.rows[runs])

    def greatest(self, values: np.ndarray, least: float) -> np.ndarray:
        """For each column, the greatest of `least` and its runs' `values`."""
        found = np.full(len(self), least, values.dtype)
        np.maximum.at(found, self.owners, values)
        return found

    def ends(self) -> np.ndarray:
        """All of them, column after column."""
        firsts = np.insert(self.before + self.rows, self.starts[:-1], 1)
        lasts = np.insert(self.before, self.starts[1:], self.n - 1)
        return ranges(firsts, lasts - firsts + 1)

    def next_end(self, ranks: np.ndarray, upwards: bool) -> np.ndarray:
        """Each column's first end from its rank on, in that direction; or 0 or n for none."""
        ranks = np.clip(ranks, 0, self.n)
        wanted = ranks[self.owners]
        around = np.flatnonzero((self.before < wanted) & (wanted < self.before + self.rows))
        ranks[self.owners[around]] = self.before[around] + upwards * self.rows[around]
        return ranks


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """So many whole numbers from each first one on."""
    shifts = np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)
    return np.arange(len(shifts)) + shifts


def ties_of(panel: Any) -> Ties:
    """Missing values are one run, the lowest."""
    if is_sparse(panel):
        return _of_sparse(panel)
    n, width = panel.shape
    keys = order_keys(by_column(panel))
    keys.sort(axis=1)
    firsts, lasts = _runs(keys.reshape(-1), np.arange(width) * n)
    return Ties.of(n, width, firsts, lasts - firsts + 1)


def counted_ties(counts: Counts, n: int) -> Ties:
    below = counts.below.sum(axis=0, dtype=np.int64).T
    rows = np.diff(below, prepend=0, append=n).reshape(-1)
    return Ties.of(n, len(below), (rows.cumsum() - rows)[rows > 1], rows[rows > 1])


def _runs(keys: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last places of two or more equal keys. Sorted `columns` begin at these."""
    repeats = np.zeros(len(keys) + 1, bool)
    np.equal(keys[1:], keys[:-1], out=repeats[1:-1])
    repeats[columns] = False
    borders = np.flatnonzero(repeats[1:] != repeats[:-1])
    return borders[::2], borders[1::2]


def _of_sparse(panel: Any) -> Ties:
    (n, width), stored = panel.shape, panel.data != 0
    starts = np.r_[0, np.cumsum(stored)][panel.indptr]
    # Two zeros stand for all of a column's own, so that they make a run wherever they sort.
    keys = order_keys(np.insert(panel.data[stored], np.repeat(starts[:-1], 2), 0))
    zero, zeros, starts = keys[0], n - np.diff(starts), starts + 2 * np.arange(width + 1)
    for start, stop in pairwise(starts.tolist()):
        keys[start:stop].sort()
    firsts, lasts = _runs(keys, starts[:-1])
    unseen = np.zeros(len(firsts), np.int64)
    unseen[keys[firsts] == zero] = zeros - 2
    places, rows = firsts + unseen.cumsum() - unseen, lasts - firsts + 1 + unseen
    return Ties.of(n, width, places[rows > 1], rows[rows > 1])
