"""The fused score, and with it what a column's p-value needs to know of the column's ties."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.ties import Ties, counted_ties, ties_of
from fkf_dask.significance.patterns import signatures
from fkf_dask.significance.two_groups import TwoGroups

_VALUES_AT_ONCE, _RUNS_AT_ONCE = 2**18, 2**16


class _WithTies(KolmogorovScorer):
    @abstractmethod
    def _note(self, ties: Ties, records: np.ndarray) -> None:
        """Fill in the further field of these scored records."""

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        own = 64 * max(self.n_rows, min(int(width * stored_rows), _VALUES_AT_ONCE))
        own += 512 * width + 2**23
        return max(own, super().workspace(width, stored_rows, itemsize))

    def score(self, panel: Any, records: np.ndarray) -> None:
        self._fill(panel, counts := self._counts(panel), records)
        if counts is not None:
            self._note(counted_ties(counts, self.n_rows), records)
            return
        stored = getattr(panel, "nnz", self.n_rows * len(records))
        step = max(1, _VALUES_AT_ONCE * len(records) // (stored + len(records)))
        # Sort few enough columns to stay in cache, but note many at once: each call costs much.
        waiting, done = [], 0
        for start in range(0, len(records), step):
            waiting.append(ties_of(panel[:, start : (stop := start + step)]))
            if stop >= len(records) or sum(len(ties.rows) for ties in waiting) > _RUNS_AT_ONCE:
                self._note(Ties.joined(waiting), records[done:stop])
                waiting, done = [], stop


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
