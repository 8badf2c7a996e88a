"""The scorer that also records each column's p-value for the smooth statistic."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.kernels.legendre import N_SCORES
from fkf_dask.scorers.smooth.batches import Batch, Statistics
from fkf_dask.scorers.smooth.missing import Omitted, Spectrum
from fkf_dask.scorers.smooth.scorer import SmoothScorer
from fkf_dask.significance.smooth.bins import N_BINS, BinnedResponse, binned_columns, untied_counts
from fkf_dask.significance.smooth.censoring import FollowUp
from fkf_dask.significance.smooth.tail import AMOUNTS_AT_ONCE, SmoothTest
from fkf_dask.slicing.smooth_marks import SmoothMarks


class SmoothPValueScorer(SmoothScorer):
    """Scores columns by the smooth statistic, and tests each against each target."""

    extra_fields = (("pvalue", "<f8"),)

    @cached_property
    def _responses(self) -> dict[SmoothMarks, BinnedResponse]:
        return {marks: BinnedResponse.of(marks) for batch in self.batches for marks in batch.marks}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_responses"}

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        marks = [each for batch in self.batches for each in batch.marks]
        binned = 5 * self.n_rows * sum(each.values is not None for each in marks)
        most_marks = max(each.width for each in marks)
        testing = 80 * min(AMOUNTS_AT_ONCE, 2**10 * width) + 64 * N_SCORES * width * most_marks
        return binned + testing + super().workspace(width, stored_rows, itemsize)

    def _record_pvalues(
        self,
        batch: Batch,
        statistics: Statistics,
        spectra: Sequence[Spectrum],
        panel: Any,
        omitted: Omitted | None,
        records: np.ndarray,
    ) -> None:
        tests = []
        for target, (marks, spectrum) in enumerate(zip(batch.marks, spectra, strict=True)):
            of_target = batch.of_target(statistics, target)
            if marks.variances is not None:
                follow_up = FollowUp(marks.variances)
                of_target = follow_up.widened(of_target, spectrum, panel, omitted is not None)
            tests.append(SmoothTest(of_target, spectrum, self._responses[marks]))
        # The targets share one more look at the columns for which any needs it.
        columns = np.unique(np.concatenate([test.doubtful for test in tests]))
        strata = tests[0].response.strata
        counts = np.empty((len(columns), N_BINS, int(strata.max()) + 1))
        is_tied = ~statistics.is_usual[columns]
        if not is_tied.all():
            counts[:] = untied_counts(self.n_rows)
        if is_tied.any():
            values = unpacked(panel[:, columns[is_tied]])
            counts[is_tied] = binned_columns(values, strata, omitted is not None)
        for test, its_records in zip(tests, records.T, strict=True):
            of_doubtful = counts[np.searchsorted(columns, test.doubtful)]
            its_records["pvalue"] = test.pvalues(of_doubtful, omitted)
