"""Scorers that also record a column's p-value, or what that needs to know of its ties."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.kernels.low_cardinality import Counts
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.significance.patterns import signatures
from fkf_dask.significance.ties import Ties, counted_ties, ties_of
from fkf_dask.significance.two_groups import TwoSampleKSTest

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
    extra_fields = (("ties", "<u8"),)

    def _note(self, ties: Ties, records: np.ndarray) -> None:
        records["ties"] = signatures(ties)


class TwoGroupScorer(_WithTies):
    """Every scheme then makes the same cut."""

    extra_fields = (("pvalue", "<f8"),)

    @cached_property
    def _test(self) -> TwoSampleKSTest:
        return TwoSampleKSTest(self.n_rows)

    def _note(self, ties: Ties, records: np.ndarray) -> None:
        statistics = records["score"][:, None] / len(self.layout.edges)
        records["pvalue"] = self._test.pvalues(statistics, ties, self.layout.cell_sizes[:1])[:, 0]


class TestedGroupScorer(GroupScorer):
    extra_fields = (*GroupScorer.extra_fields, ("pvalue", "<f8"))

    @cached_property
    def _tests(self) -> dict[int, TwoSampleKSTest]:
        """By the rows of both sides together."""
        totals = {int(self.sizes.sum())} if self.rest else set(self.sizes[:-1] + self.sizes[-1])
        side = {"up": -1, "both": 0, "down": 1}[self.direction]
        return {n: TwoSampleKSTest(int(n), side, len(totals)) for n in totals}

    def panel_width(self, stored_rows: float) -> int:
        """Wide, since a test costs much for each call."""
        return 64 * super().panel_width(stored_rows)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        scoring = super().workspace(
            min(width, super().panel_width(stored_rows)), stored_rows, itemsize
        )
        copies = int(3 * width * stored_rows * (itemsize + 4))
        testing = _workspace(self.n_rows, width, stored_rows) + 160 * width * len(self.sizes)
        return copies + max(scoring, testing)

    def score(self, panel: Any, records: np.ndarray) -> None:
        step = super().panel_width(panel.size / len(records))
        for part in (slice(at, at + step) for at in range(0, len(records), step)):
            super().score(panel[:, part], records[part])
        for groups, rows in self._compared(panel):
            for part, ties in _in_batches(rows):
                own, sizes = records[part, groups], self.sizes[groups]
                own["pvalue"] = self._tests[ties.n].pvalues(own["score"], ties, sizes)

    def _compared(self, panel: Any) -> Iterator[tuple[slice, Any]]:
        """Groups, and the rows whose ties count for them."""
        count = len(self.sizes) - 1
        if self.rest:
            used = self.groups >= 0
            yield slice(count), panel if used.all() else panel[np.flatnonzero(used), :]
            return
        by_row = panel.tocsr() if is_sparse(panel) else panel
        for group in range(count):
            rows = by_row[np.flatnonzero((self.groups == group) | (self.groups == count)), :]
            yield slice(group, group + 1), rows.tocsc() if is_sparse(rows) else rows
