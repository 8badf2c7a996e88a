"""The scorer of the smooth statistic, for one target or for several that have the same rows."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import by_column, is_sparse, missing_counts
from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.kernels.legendre import N_SCORES
from fkf_dask.kernels.levels import level_sums, level_workspace
from fkf_dask.kernels.numpy_kernel.smooth import smooth_sums, smooth_workspace
from fkf_dask.kernels.ranking import rounded
from fkf_dask.kernels.smooth import RankSums, sums_of_levels
from fkf_dask.scorers.base import MISSING_REFUSED, BlockScorer, by_target
from fkf_dask.scorers.smooth.batches import AdjustedBatch, Batch, Statistics, plain_batches
from fkf_dask.scorers.smooth.missing import Omitted, Spectrum, observed_spectrum
from fkf_dask.scorers.smooth.shapes import SHAPES, shapes_of
from fkf_dask.slicing.smooth_marks import smooth_marks
from fkf_dask.slicing.target import Target

_PANEL_VALUES = 2**20
_PANEL_PRODUCTS = 2**18
_SCORE_BITS = 40  # Scores are rounded to these, so that equal ones nearly always tie.


class SmoothScorer(BlockScorer):
    """Scores columns by the smooth rank statistic. For a group, it records their shapes too."""

    takes_packed = True

    def __init__(self, target: Target, options: ScoreOptions, kernel: str) -> None:
        is_group = target.is_group
        self.extra_fields = (*self.extra_fields, *(SHAPES.items() if is_group else ()))
        super().__init__(target.slicing.used)
        self.options = options
        self.kernel = kernel
        self.refusal = MISSING_REFUSED if options.missing == "raise" else None
        self._describes = is_group
        marks = smooth_marks(target, f"the group {target.key!r}" if is_group else "the response")
        self.adjusted = [AdjustedBatch(marks)] if target.covariates else []
        self.plain = [] if target.covariates else [marks]

    @cached_property
    def batches(self) -> list[Batch]:
        """The targets, in order. The planner asks for these, so they are made on the driver."""
        return [*self.adjusted] or plain_batches(self.plain)

    @property
    def resident_bytes(self) -> int:  # type: ignore[override]
        tables = sum(batch.table.nbytes for batch in self.batches)
        marks = sum(each.nbytes for batch in self.batches for each in batch.marks)
        return tables + marks + sum(batch.basis_bytes for batch in self.adjusted)

    def sharing_key(self) -> Hashable:
        return type(self), None if self.rows is None else self.rows.tobytes()

    def joined(self, others: Sequence[Self]) -> Self:
        scorers = [self, *others]
        scorer = copy.copy(self)
        vars(scorer).pop("batches", None)
        scorer.adjusted = [batch for each in scorers for batch in each.adjusted]
        scorer.plain = [marks for each in scorers for marks in each.plain]
        scorer.dtype = np.dtype((self.dtype, (len(scorers),)))
        return scorer

    def identity(self) -> tuple[Any, ...]:
        marks = (each for batch in self.batches for each in batch.marks)
        arrays = (array for each in marks for array in (each.kinds, each.values))
        fits = (part for batch in self.adjusted for part in batch.identity())
        weights = (each.weights for each in self.plain[:1] if each.weights is not None)
        return ("smooth", self.options.missing, *arrays, *fits, *weights)

    @property
    def _n_products(self) -> int:
        return N_SCORES * sum(batch.table.width + N_SCORES for batch in self.batches)

    def panel_width(self, stored_rows: float) -> int:
        width = min(_PANEL_VALUES // (stored_rows + 1), _PANEL_PRODUCTS // self._n_products)
        return int(width // 16 * 16 or 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        n = self.n_rows
        widest = max(batch.table.width for batch in self.batches)
        is_labelled = all(batch.table.values is None for batch in self.batches)
        width_of_values = N_SCORES if is_labelled else widest
        # Packed genotypes take a byte for four rows, and may have to be unpacked.
        rows = min(n, 4 * stored_rows) if itemsize == 1 else min(n, stored_rows)
        sorting = smooth_workspace(n, rows, width, width_of_values)
        working = max(sorting, level_workspace(n, width, width_of_values))
        per_column = rows * (itemsize + 12) + 40 * self._n_products
        return int(self.resident_bytes + working + width * per_column)

    def score(self, panel: Any, records: np.ndarray) -> None:
        records = by_target(records)
        first = 0
        for batch, statistics, omitted in self._statistics(panel, records):
            of_batch = records[:, first : first + len(batch.marks)]
            first += len(batch.marks)
            spectra = [observed_spectrum(marks, omitted) for marks in batch.marks]
            of_batch["score"] = _scores(statistics, spectra)
            if self._describes:
                for of_target, shapes in zip(of_batch.T, _shapes(batch, statistics), strict=True):
                    for name, values in shapes.items():
                        of_target[name] = values
            self._record_pvalues(batch, statistics, spectra, panel, omitted, of_batch)

    def shapes(self, panel: Any) -> dict[str, np.ndarray]:
        """Return the `SHAPES` of a panel's columns, for a scorer of one target."""
        ((batch, statistics, _),) = self._statistics(
            panel, np.zeros((panel.shape[1], 1), self.dtype)
        )
        return next(_shapes(batch, statistics))

    def _record_pvalues(
        self,
        batch: Batch,
        statistics: Statistics,
        spectra: Sequence[Spectrum],
        panel: Any,
        omitted: Omitted | None,
        records: np.ndarray,
    ) -> None:
        """Do nothing. A subclass that serves p-values records them here."""

    def _statistics(
        self, panel: Any, records: np.ndarray
    ) -> Iterator[tuple[Batch, Statistics, Omitted | None]]:
        """Record each column's missing values, and yield each batch with its statistics."""
        every_sum, n_missing = self._sums(panel)
        records["missing"] = n_missing[:, None]
        is_omitting = self.options.missing == "omit" and n_missing.any()
        omitted = Omitted.of(panel) if is_omitting else None
        n_observed = self.n_rows - n_missing.astype(np.int64) * is_omitting
        for batch, sums in zip(self.batches, every_sum, strict=True):
            yield batch, batch.statistics(sums, panel, n_observed), omitted

    def _sums(self, panel: Any) -> tuple[list[RankSums], np.ndarray]:
        """Return a panel's sums against each batch's table, and its columns' missing values."""
        omit = self.options.missing == "omit"
        tables = [batch.table for batch in self.batches]
        has_values = all(table.values is not None for table in tables)
        if has_values and not is_sparse(panel):
            sums = []
            for table in tables:
                levels = level_sums(panel, table.compact[:-1], table.compact_totals)
                if levels is None:
                    break
                sums.append(sums_of_levels(levels, table, omit))
                n_missing = levels.counts[:, 0] * levels.has_missing
            else:
                return sums, n_missing
        panel = unpacked(panel)
        if not is_sparse(panel) and len(panel) > MOST_SORTED:  # It will be sorted by column.
            panel = by_column(panel).T
        n_missing = missing_counts(panel)
        kernel = self.routines
        if not (omit and n_missing.any()):
            return kernel.smooth_sums(panel, tables), n_missing
        # A column takes the same way whatever its neighbours are.
        sums = [RankSums.empty(len(n_missing), table.width) for table in tables]
        whole, partial = np.flatnonzero(n_missing == 0), np.flatnonzero(n_missing)
        for each, part in zip(sums, smooth_sums(panel[:, partial], tables, omit), strict=True):
            each.put(partial, part)
        if len(whole):
            for each, part in zip(sums, kernel.smooth_sums(panel[:, whole], tables), strict=True):
                each.put(whole, part)
        return sums, n_missing


def _scores(statistics: Statistics, spectra: Sequence[Spectrum]) -> np.ndarray:
    """Return the scores by column and target, given each target's spectrum."""
    largest = statistics.eigenvalues[:, -1:]
    of_marks = np.transpose([spectrum.total for spectrum in spectra])
    means = statistics.eigenvalues.sum(axis=1, keepdims=True) * of_marks
    excess = (statistics.totals - means) / np.where(largest > 0, largest, 1)
    scores = np.maximum(excess, 0) + np.log1p(np.exp(-np.abs(excess)))
    return rounded(scores, _SCORE_BITS) * (largest > 0)


def _shapes(batch: Batch, statistics: Statistics) -> Iterator[dict[str, np.ndarray]]:
    """Yield the columns' shapes for each of a batch's targets."""
    is_varying = statistics.eigenvalues[:, -1, None, None] > 0
    for target, marks in enumerate(batch.marks):
        yield shapes_of(batch.of_target(statistics, target).products * is_varying, marks)
