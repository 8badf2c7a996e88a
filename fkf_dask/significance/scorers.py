"""Scorers that also record a column's p-value, or what that needs to know of its ties."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.kernels.few_values import Counts
from fkf_dask.kernels.groups import GroupScorer
from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.ties import Ties, counted_ties, ties_of
from fkf_dask.kernels.values import is_sparse
from fkf_dask.significance.patterns import signatures
from fkf_dask.significance.two_groups import TwoGroups

_VALUES_AT_ONCE, _RUNS_AT_ONCE = 2**18, 2**16


def _in_batches(panel: Any) -> Iterator[tuple[slice, Ties]]:
    """Sort few enough columns to stay in cache, but give many at once: each use costs much."""
    (n, width), done, waiting = panel.shape, 0, []
    step = max(1, _VALUES_AT_ONCE * width // (getattr(panel, "nnz", n * width) + width))
    for start in range(0, width, step):
        waiting.append(ties_of(panel[:, start : (stop := start + step)]))
        if stop >= width or sum(len(ties.rows) for ties in waiting) > _RUNS_AT_ONCE:
            yield slice(done, stop), Ties.joined(waiting)
            waiting, done = [], stop


def _workspace(n: int, width: int, stored_rows: float) -> int:
    return 64 * max(n, min(int(width * stored_rows), _VALUES_AT_ONCE)) + 512 * width + 2**23


class _WithTies(KolmogorovScorer):
    @abstractmethod
    def _note(self, ties: Ties, records: np.ndarray) -> None:
        """Fill in the further field of these scored records."""

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        own = _workspace(self.n_rows, width, stored_rows)
        return max(own, super().workspace(width, stored_rows, itemsize))

    def _note_ties(self, panel: Any, counts: Counts | None, records: np.ndarray) -> None:
        if counts is not None:
            self._note(counted_ties(counts, self.n_rows), records)
        for part, ties in _in_batches(panel) if counts is None else ():
            self._note(ties, records[part])


class PatternScorer(_WithTies):
    further = (("ties", "<u8"),)

    def _note(self, ties: Ties, records: np.ndarray) -> None:
        records["ties"] = signatures(ties)


class TwoGroupScorer(_WithTies):
    """Every scheme then makes the same cut."""

    further = (("pvalue", "<f8"),)

    @cached_property
    def _test(self) -> TwoGroups:
        return TwoGroups(*self.layout.cell_sizes.tolist())

    def _note(self, ties: Ties, records: np.ndarray) -> None:
        records["pvalue"] = self._test.pvalues(records["score"] / len(self.layout.edges), ties)


class TestedGroupScorer(GroupScorer):
    further = (*GroupScorer.further, ("pvalue", "<f8"))

    @cached_property
    def _tests(self) -> dict[int, TwoGroups]:
        """By the group's size."""
        side, sizes = {"up": -1, "both": 0, "down": 1}[self.direction], self.sizes.tolist()
        others = {size: sum(sizes) - size if self.rest else sizes[-1] for size in sizes[:-1]}
        return {size: TwoGroups(size, others[size], side, len(others)) for size in others}

    def panel_width(self, stored_rows: float) -> int:
        """Wide, since a test costs much for each call."""
        return 64 * super().panel_width(stored_rows)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        scoring = super().workspace(
            min(width, super().panel_width(stored_rows)), stored_rows, itemsize
        )
        copies = int(3 * width * stored_rows * (itemsize + 4))
        return copies + max(scoring, _workspace(self.n_rows, width, stored_rows))

    def score(self, panel: Any, records: np.ndarray) -> None:
        step = super().panel_width(panel.size / len(records))
        for part in (slice(at, at + step) for at in range(0, len(records), step)):
            super().score(panel[:, part], records[part])
        for groups, rows in self._compared(panel):
            for part, ties in _in_batches(rows):
                for group in groups:
                    own = records[part, group]
                    own["pvalue"] = self._tests[self.sizes[group]].pvalues(own["score"], ties)

    def _compared(self, panel: Any) -> Iterator[tuple[Iterable[int], Any]]:
        """Groups, and the rows whose ties count for them."""
        count = len(self.sizes) - 1
        if self.rest:
            used = self.groups >= 0
            yield range(count), panel if used.all() else panel[np.flatnonzero(used), :]
            return
        by_row = panel.tocsr() if is_sparse(panel) else panel
        for group in range(count):
            rows = by_row[np.flatnonzero((self.groups == group) | (self.groups == count)), :]
            yield [group], rows.tocsc() if is_sparse(rows) else rows
