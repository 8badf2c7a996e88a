"""Scorers that also record a column's p-value, or what that needs to know of its ties."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, starmap
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import columns_of, is_sparse
from fkf_dask.kernels.low_cardinality import Counts
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.significance.patterns import signatures
from fkf_dask.significance.ties import Ties, counted_ties, ties_around_zeros, ties_of
from fkf_dask.significance.two_groups import TwoSampleKSTest

_VALUES_AT_ONCE = 2**18
_RUNS_AT_ONCE = 2**16
_PANELS_TO_A_TEST = 64  # A test costs much for each call, so it takes several panels at once.
#: Past so many rows, release 0.2.0 could give a rare column's tiny gap too small a p-value.
_CORRECTED_ROWS = 50_000


def _ties_in_batches(panel: Any) -> Iterator[tuple[slice, Ties]]:
    """Yield ranges of a panel's columns, each with those columns' ties.

    Few enough columns are sorted at a time to stay in cache.
    """
    n, width = panel.shape
    step = max(1, _VALUES_AT_ONCE * width // (getattr(panel, "nnz", n * width) + width))
    return _joined(
        ties_of(columns_of(panel, start, start + step)) for start in range(0, width, step)
    )


def _joined(parts: Iterable[Ties]) -> Iterator[tuple[slice, Ties]]:
    """Join the ties of consecutive columns into larger ranges, since each use costs much."""
    first = 0
    waiting: list[Ties] = []
    for part in chain(parts, [None]):
        if part is not None:
            waiting.append(part)
        if waiting and (part is None or sum(len(ties.rows) for ties in waiting) > _RUNS_AT_ONCE):
            ties = Ties.joined(waiting)
            yield slice(first, first + len(ties)), ties
            first += len(ties)
            waiting = []


def _workspace_for_ties(n: int, width: int, stored_rows: float) -> int:
    """Return the most bytes that finding and using a panel's ties takes."""
    return 64 * max(n, min(int(width * stored_rows), _VALUES_AT_ONCE)) + 512 * width + 2**23


def _corrections(n: int) -> list[str]:
    """Return what tells a checkpoint of two-sample p-values from an older one that may be wrong."""
    return ["early crossings"] if n > _CORRECTED_ROWS else []


class _ScorerWithTies(KolmogorovScorer):
    """A Kolmogorov scorer that finds each column's ties, and fills one extra field from them."""

    @abstractmethod
    def _record(self, ties: Ties, records: np.ndarray) -> None:
        """Fill in the extra field of records that have their scores already.

        Parameters
        ----------
        ties : Ties
            The runs of equal values in m columns.
        records : structured array of shape (m,)
        """

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        for_ties = _workspace_for_ties(self.n_rows, width, stored_rows)
        return max(for_ties, super().workspace(width, stored_rows, itemsize))

    def _record_ties(self, panel: Any, counts: Counts | None, records: np.ndarray) -> None:
        if counts is not None:
            self._record(counted_ties(counts, self.n_rows), records)
            return
        for columns, ties in _ties_in_batches(panel):
            self._record(ties, records[columns])


class PatternScorer(_ScorerWithTies):
    """Also records a signature of each column's ties, which picks its null distribution."""

    extra_fields = (("ties", "<u8"),)

    def _record(self, ties: Ties, records: np.ndarray) -> None:
        records["ties"] = signatures(ties)


class TwoSampleScorer(_ScorerWithTies):
    """Also records each column's two-sample KS p-value, for a target that has only two slices."""

    extra_fields = (("pvalue", "<f8"),)

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), *_corrections(self.n_rows)

    @cached_property
    def _test(self) -> TwoSampleKSTest:
        return TwoSampleKSTest(self.n_rows)

    def _record(self, ties: Ties, records: np.ndarray) -> None:
        statistics = records["score"][:, None] / len(self.layout.edges)  # All make the same cut.
        records["pvalue"] = self._test.pvalues(statistics, ties, self.layout.cell_sizes[:1])[:, 0]


class GroupPValueScorer(GroupScorer):
    """Scores every group, and also records each column's two-sample KS p-value in each."""

    extra_fields = (*GroupScorer.extra_fields, ("pvalue", "<f8"))

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), *_corrections(self.n_rows)

    @cached_property
    def _tests(self) -> dict[int, TwoSampleKSTest]:
        """A test for each total of rows that a group and those it is compared with may have."""
        if self.against_rest:
            totals = {int(self.sizes.sum())}
        else:
            totals = set(self.sizes[:-1] + self.sizes[-1])
        side = {"up": -1, "both": 0, "down": 1}[self.direction]
        return {n: TwoSampleKSTest(int(n), side, len(totals)) for n in totals}

    def panel_width(self, stored_rows: float) -> int:
        return _PANELS_TO_A_TEST * super().panel_width(stored_rows)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        scored_at_once = min(width, super().panel_width(stored_rows))
        scoring = super().workspace(scored_at_once, stored_rows, itemsize)
        copies = int(3 * width * stored_rows * (itemsize + 4))
        testing = _workspace_for_ties(self.n_rows, width, stored_rows)
        return copies + max(scoring, testing + 160 * width * len(self.sizes))

    def score(self, panel: Any, records: np.ndarray) -> None:
        step = super().panel_width(panel.size / len(records))
        parts = (
            (columns_of(panel, start, start + step), records[start : start + step])
            for start in range(0, len(records), step)
        )
        if self.against_rest:
            self._test(_joined(starmap(self._score_and_find_ties, parts)), records, self.sizes[:-1])
            return
        for part in parts:
            super().score(*part)
        # Only the ties among a group's rows and the reference's count for that group.
        by_row = panel.tocsr() if is_sparse(panel) else panel
        reference = len(self.sizes) - 1
        for group in range(reference):
            rows = by_row[np.flatnonzero((self.groups == group) | (self.groups == reference)), :]
            batches = _ties_in_batches(rows.tocsc() if is_sparse(rows) else rows)
            self._test(batches, records[:, group : group + 1], self.sizes[group : group + 1])

    def _score_and_find_ties(self, panel: Any, records: np.ndarray) -> Ties:
        """Write a panel's records but for the p-values, and return its ties among all the rows."""
        entries, run_starts = self._score_and_sort(panel, records)
        n = int(self.sizes.sum())
        return ties_around_zeros(n, entries.starts, entries.values > 0, run_starts)

    def _test(
        self, batches: Iterable[tuple[slice, Ties]], records: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Write the p-values of groups of these `sizes`, given ranges of columns' ties."""
        for columns, ties in batches:
            tested = records[columns]
            tested["pvalue"] = self._tests[ties.n].pvalues(tested["score"], ties, sizes)
