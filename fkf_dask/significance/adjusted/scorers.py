"""Scorers that also record each column's adjusted p-value."""

from typing import Any

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.scorers.marked import AdjustedGroupScorer, MarksScorer
from fkf_dask.significance.adjusted.moments import AdjustedTest
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.covariates import extended_basis
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.target import Target


class MarksPValueScorer(MarksScorer):
    """Scores one adjusted target, and tests each column against it."""

    extra_fields = (("pvalue", "<f8"),)

    def __init__(self, target: Target, options: ScoreOptions, kernel: str, seed: int) -> None:
        slicing = target.slicing
        assert target.marks is not None
        super().__init__(
            slicing.layout, target.marks, slicing.used, options, kernel, slicing.alternative
        )
        basis = extended_basis(Basis(target.covariates, slicing.used), slicing)
        self._test = AdjustedTest([(slicing, target.marks)], basis, seed)
        self.resident_bytes += self._test.nbytes

    def identity(self) -> tuple[Any, ...]:
        return (*super().identity(), *self._test.identity())

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        testing = self.resident_bytes + self._test.workspace(width)
        return max(testing, super().workspace(width, stored_rows, itemsize))

    def score(self, panel: Any, records: np.ndarray) -> None:
        super().score(panel, records)
        records["pvalue"] = self._test.pvalues(panel)[:, 0]


class AdjustedGroupPValueScorer(AdjustedGroupScorer):
    """Scores every adjusted group, and tests each column against it."""

    extra_fields = (*AdjustedGroupScorer.extra_fields, ("pvalue", "<f8"))

    def __init__(self, grouping: Grouping, options: ScoreOptions, kernel: str, seed: int) -> None:
        super().__init__(grouping, options, kernel)
        #: Groups with one basis share a test. Each entry has the groups, their rows and the test.
        self._tests = []
        for groups, basis in grouping.bases():
            targets = [(grouping.slicing_of(g), grouping.marks[g].only(basis.used)) for g in groups]
            rows = None if basis.used.all() else np.flatnonzero(basis.used)
            self._tests.append((groups, rows, AdjustedTest(targets, basis, seed)))
        self.resident_bytes += sum(test.nbytes + 8 * test.n for _, _, test in self._tests)

    def identity(self) -> tuple[Any, ...]:
        parts = (part for _, _, test in self._tests for part in test.identity())
        return (*super().identity(), *parts)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        testing = max(test.workspace(width) for _, _, test in self._tests)
        copies = int(3 * width * stored_rows * (itemsize + 4))
        return testing + copies + super().workspace(width, stored_rows, itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        super().score(panel, records)
        for groups, rows, test in self._tests:
            compared = panel if rows is None else panel[rows, :]
            records["pvalue"][:, groups] = test.pvalues(
                compared.tocsc() if is_sparse(compared) else compared
            )
