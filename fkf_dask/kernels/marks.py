"""Marks: the weights that take the place of slice membership once covariates are taken out.

A slice's distribution function is a running sum over the rows, in order of a column's values: a row
adds 1 / size if it is in the slice, and else 0. To adjust for covariates, these weights are
replaced by their residuals from a regression on the covariates. A row's residual weight is its
*mark*, and the running sum of marks is a *marked empirical process*. The statistic is still the
widest gap between two slices' running sums. Rows that have sample weights or censored times have
marks too: their shares of each slice.

Marks are scaled to whole numbers, so every sum of them is exact in float64, in any order. And each
slice's marks add up to 0, so a sparse column's zeros need no visit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import aligned_zeros
from fkf_dask.kernels.nonzeros import entries_of, sort_entries

_CACHED_BYTES = 2**22
_SCORE_DECIMALS = 11
ABREAST = 4  # The most schemes that are added up side by side.
_STRIP = 16
_MOST_RISE = 2**30


class RisingMarks(NamedTuple):
    """Marks whose running sums never fall, for every slice, a scheme's first included."""

    table: np.ndarray  # int32, in strips of 16 slices: (strips, n, 16).
    firsts: np.ndarray  # Where each scheme's slices begin, and where the last one's stop.
    scale: float  # By which the marks are multiplied.


@dataclass(frozen=True, eq=False)
class Marks:
    """What each row adds to each slice's distribution function, adjusted for covariates.

    Only differences between slices count, so the marks of a scheme's first slice are subtracted
    from those of its others, and are not stored.
    """

    by_slice: np.ndarray  # (slices, n + 1). The last is a blank row of the data, whose marks are 0.
    firsts: np.ndarray  # Where each scheme's slices begin, and where the last one's stop.
    scale: float  # The power of 2 by which the marks are multiplied.

    @classmethod
    def of(cls, schemes: Sequence[np.ndarray]) -> "Marks":
        """Build whole-number marks from real ones, given as a (slices, rows) array per scheme."""
        largest_sum = 2 * sum(np.abs(scheme).sum(axis=1).max() for scheme in schemes)
        scale = 2.0 ** (52 - math.ceil(math.log2(largest_sum)))
        firsts = np.cumsum([0, *map(len, schemes)])
        table = np.zeros((firsts[-1], schemes[0].shape[1] + 1))
        real_slices = (real for scheme in schemes for real in scheme)
        for whole, real in zip(table, real_slices, strict=True):
            # Round the running sums, and end them at 0, so that the marks add up to 0 exactly.
            whole[:-1] = np.diff(np.rint(real[:-1].cumsum() * scale), prepend=0, append=0)
        return cls(table, firsts, scale)

    @property
    def n(self) -> int:
        """The number of rows of the data, which is also the index of the blank row."""
        return self.by_slice.shape[1] - 1

    @property
    def schemes(self) -> list[slice]:
        """For each scheme, the range of `by_slice` that holds its slices' marks."""
        return [slice(*pair) for pair in pairwise(self.firsts.tolist())]

    @cached_property
    def strips(self) -> list["Marks"]:
        """These marks split into batches of consecutive schemes, each to fit the CPU's cache.

        Rows can then be looked up fast in any order.
        """
        most_slices = _CACHED_BYTES // (8 * self.n)
        borders = [0]
        for scheme in range(1, len(self.schemes)):
            if self.firsts[scheme + 1] - self.firsts[borders[-1]] > most_slices:
                borders.append(scheme)
        strips = []
        for start, stop in pairwise([*borders, len(self.schemes)]):
            firsts = self.firsts[start : stop + 1]
            table = self.by_slice[firsts[0] : firsts[-1]]
            strips.append(Marks(table, firsts - firsts[0], self.scale))
        return strips

    @cached_property
    def abreast(self) -> list[tuple[list[int], np.ndarray]]:
        """A few schemes at a time, each with a table of shape (n + 1, slices, those schemes).

        A scheme with fewer slices than its neighbours is filled up with zeros.
        """
        lengths = np.diff(self.firsts).tolist()
        tables = []
        for schemes in _alike_schemes(lengths):
            table = aligned_zeros((self.n + 1, lengths[schemes[0]], len(schemes)), np.float64)
            for lane, scheme in enumerate(schemes):
                table[:, : lengths[scheme], lane] = self.by_slice[self.schemes[scheme]].T
            tables.append((schemes, table))
        return tables

    @cached_property
    def rising(self) -> RisingMarks:
        """These marks, raised so that none is negative, and rounded to 32 bits.

        All of a scheme's slices are raised alike in each row, so no gap changes.
        """
        raises = [-self.by_slice[scheme, :-1].min(axis=0, initial=0) for scheme in self.schemes]
        factor = _MOST_RISE / max(each.sum() for each in raises)  # Marks themselves add up to 0.
        firsts = self.firsts + np.arange(len(self.firsts))
        table = aligned_zeros((-(-firsts[-1] // _STRIP), self.n, _STRIP), np.int32)
        for scheme, raised_by, first in zip(self.schemes, raises, firsts[:-1], strict=True):
            for index, marks in enumerate([0, *self.by_slice[scheme, :-1]], first):
                table[index // _STRIP, :, index % _STRIP] = np.rint((marks + raised_by) * factor)
        return RisingMarks(table, firsts, self.scale * factor)

    @cached_property
    def with_reaches(self) -> np.ndarray:
        """A table of each row's marks, followed by their range (its *reach*) in each scheme.

        Its shape is (n + 1, slices + schemes).
        """
        n_slices = len(self.by_slice)
        table = np.empty((self.n + 1, n_slices + len(self.schemes)))
        table[:, :n_slices] = self.by_slice.T
        for column, scheme in enumerate(self.schemes, n_slices):
            marks = self.by_slice[scheme]
            table[:, column] = marks.max(axis=0, initial=0) - marks.min(axis=0, initial=0)
        return table

    def only(self, mask: np.ndarray) -> "Marks":
        """Return the marks of the rows where `mask` is true. The other rows' marks must be 0."""
        if mask.all():
            return self
        return replace(self, by_slice=self.by_slice[:, np.r_[mask, True]])

    def expand_rows(self, mask: np.ndarray) -> "Marks":
        """Return marks for all rows: these where `mask` is true, and zeros where it is false."""
        table = np.zeros((len(self.by_slice), len(mask) + 1))
        table[:, np.r_[mask, True]] = self.by_slice
        return replace(self, by_slice=table)


def _alike_schemes(lengths: Sequence[int]) -> list[list[int]]:
    """Put schemes with these numbers of slices into batches, each led by its longest."""
    batches: list[list[int]] = []
    for scheme in sorted(range(len(lengths)), key=lambda scheme: -lengths[scheme]):
        is_full = not batches or len(batches[-1]) == ABREAST
        if is_full or lengths[batches[-1][0]] - lengths[scheme] >= ABREAST:
            batches.append([])
        batches[-1].append(scheme)
    return batches


def marks_bytes(n: int, lengths: Sequence[int]) -> int:
    """Return the memory of the marks of `n` rows, by slice and again as a kernel arranges them.

    `lengths` has each scheme's number of slices, less the first.
    """
    abreast = sum(lengths[batch[0]] * len(batch) for batch in _alike_schemes(lengths))
    return 8 * (n + 1) * (sum(lengths) + max(abreast, sum(lengths) + len(lengths)))


def as_scores(gaps: np.ndarray, scale: Any) -> np.ndarray:
    """Convert gaps between sums of whole-number marks to scores: divide by `scale`, and round.

    The rounding is coarser than the marks' error, so that equal scores nearly always tie.
    """
    return (gaps / scale).round(_SCORE_DECIMALS)


class SortedRows(NamedTuple):
    """Each column's row indices in order of value, laid end to end, column after column."""

    starts: np.ndarray  # Where each column's entries begin, and where the last one's stop.
    rows: np.ndarray  # int32
    ends: np.ndarray  # Whether each entry is the last of a run of equal values.
    #: The position of the one entry that stands for each column's zeros, whose row is the blank
    #: one. None if every row has an entry.
    zeros: np.ndarray | None = None
    values: Any = None  # Each entry's value. Only beside `zeros`.


def sort_with_merged_zeros(panel: Any) -> SortedRows:
    """Sort each column's rows by value, with a single entry in place of all its zeros."""
    n, width = panel.shape
    # Each row is a group by itself, so an entry's group is its row.
    (starts, values, rows), run_starts = sort_entries(
        entries_of(panel, np.arange(n, dtype=np.int32)), n
    )
    zeros = starts[:-1] + np.diff(np.r_[0, np.cumsum(~(values > 0))][starts])
    run_starts = np.r_[run_starts, True]
    run_starts[starts] = True
    run_starts[zeros] = True
    ends = np.insert(run_starts[1:], zeros, True)
    rows = np.insert(rows, zeros, n)
    values = np.insert(values, zeros, 0)
    return SortedRows(starts + np.arange(width + 1), rows, ends, zeros + np.arange(width), values)
