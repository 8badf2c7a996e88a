"""Marks: what each row adds to each slice's function, once covariates are taken out.

They are whole numbers, so every sum of them is exact in float64, in any order. And each slice's add
up to 0, so a sparse column's zeros need no visit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.nonzeros import entries_of, in_order

_CACHED_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class Marks:
    """Only differences count, so a scheme's first slice is taken from the others, and left out."""

    by_slice: np.ndarray  # With one more row of the data, which is all 0.
    firsts: np.ndarray  # Where each scheme's slices begin, and where the last one's stop.
    scale: float

    @classmethod
    def of(cls, schemes: Sequence[np.ndarray]) -> "Marks":
        """Each scheme's are by slice and row."""
        most = 2 * sum(np.abs(own).sum(axis=1).max() for own in schemes)
        scale = 2.0 ** (52 - math.ceil(math.log2(most)))
        firsts = np.cumsum([0, *map(len, schemes)])
        table = np.zeros((firsts[-1], schemes[0].shape[1] + 1))
        for whole, real in zip(table, (row for own in schemes for row in own), strict=True):
            whole[:-1] = np.diff(np.rint(real[:-1].cumsum() * scale), prepend=0, append=0)
        return cls(table, firsts, scale)

    @property
    def n(self) -> int:
        return self.by_slice.shape[1] - 1

    @property
    def schemes(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self.firsts.tolist())]

    @cached_property
    def strips(self) -> list["Marks"]:
        """A few schemes at a time, so that rows taken in any order are found in the cache."""
        most, borders = _CACHED_BYTES // (8 * self.n), [0]
        for at in range(1, len(self.schemes)):
            if self.firsts[at + 1] - self.firsts[borders[-1]] > most:
                borders.append(at)
        parts = (self.firsts[a : b + 1] for a, b in pairwise([*borders, len(self.schemes)]))
        return [Marks(self.by_slice[own[0] : own[-1]], own - own[0], self.scale) for own in parts]

    @cached_property
    def by_row(self) -> np.ndarray:
        return np.ascontiguousarray(self.by_slice.T)

    @cached_property
    def with_reaches(self) -> np.ndarray:
        """By row: its marks, and then their range in each scheme."""
        table = np.empty((self.n + 1, len(self.by_slice) + len(self.schemes)))
        table[:, : len(self.by_slice)] = self.by_slice.T
        for at, own in enumerate(map(self.by_slice.__getitem__, self.schemes), len(self.by_slice)):
            table[:, at] = own.max(axis=0, initial=0) - own.min(axis=0, initial=0)
        return table

    def only(self, rows: np.ndarray) -> "Marks":
        """Of the rows that are true. The others' must be 0."""
        return replace(self, by_slice=self.by_slice[:, np.r_[rows, True]])

    def expand_rows(self, rows: np.ndarray) -> "Marks":
        """The reverse."""
        table = np.zeros((len(self.by_slice), len(rows) + 1))
        table[:, np.r_[rows, True]] = self.by_slice
        return replace(self, by_slice=table)

    def spreads(self) -> np.ndarray:
        """For each scheme, the largest norm of the difference of two slices' marks."""
        found = []
        for scheme in self.schemes:
            products = np.pad(self.by_slice[scheme] @ self.by_slice[scheme].T, (1, 0))
            squares = products.diagonal()
            found.append((squares + squares[:, None] - 2 * products).max())
        return np.sqrt(found) / self.scale


def as_scores(gaps: np.ndarray, scale: Any) -> np.ndarray:
    """Rounded above the marks' own error, so that equal scores nearly always tie."""
    return (gaps / scale).round(11)


class Ordered(NamedTuple):
    """Each column's rows in order of value, column after column."""

    starts: np.ndarray
    rows: np.ndarray  # int32
    ends: np.ndarray  # Whether each is the last of its run.
    #: Where one entry, of the row that is all 0, stands for each column's zeros; None if they are
    #: all there.
    zeros: np.ndarray | None = None
    values: Any = None  # Only beside `zeros`.


def without_zeros(panel: Any) -> Ordered:
    n, width = panel.shape
    (starts, values, rows), firsts = in_order(entries_of(panel, np.arange(n, dtype=np.int32)), n)
    zeros = starts[:-1] + np.diff(np.r_[0, np.cumsum(~(values > 0))][starts])
    firsts = np.r_[firsts, True]
    firsts[starts], firsts[zeros] = True, True
    ends = np.insert(firsts[1:], zeros, True)
    rows, values = np.insert(rows, zeros, n), np.insert(values, zeros, 0)
    return Ordered(starts + np.arange(width + 1), rows, ends, zeros + np.arange(width), values)
