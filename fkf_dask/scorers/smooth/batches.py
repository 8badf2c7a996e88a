"""Batches: targets whose marks stand side by side in one table, and the statistics of its sums."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import is_sparse, order_keys
from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.kernels.legendre import scores_of_runs, untied_squares
from fkf_dask.kernels.smooth import STRIP, RankSums, RowTable, whole_numbers
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.smooth_marks import SmoothMarks

_MOST_COLUMNS = 128  # Of a table that several targets share.
_MOST_INDICATORS = 16  # More classes are given by each row's label.
_MOST_TABLED_TERMS = 96  # Of a basis. A larger one is fitted to each column in turn.
_MOST_TABLED_VALUES = 2**23
_DETERMINED = 1e-10  # Covariates that leave this share of a column's scores have left nothing.
_CONSTANT = 1e-20


class Statistics(NamedTuple):
    """What the score and the p-value are made from, for some columns and a batch's targets."""

    products: np.ndarray  # (columns, scores, marks). Only `Batch.of_target` gives them their scale.
    totals: np.ndarray  # (columns, targets): T.
    covariances: np.ndarray  # (columns, scores, scores)
    #: (columns, scores), rising: those of the covariances. All 0 for a constant column.
    eigenvalues: np.ndarray
    is_usual: np.ndarray  # Whether a column has the eigenvalues that all untied columns share.


class Batch:
    """Targets without covariates that have the same rows.

    Attributes
    ----------
    marks : sequence of SmoothMarks
    firsts : int array of shape (targets + 1,)
        Where each target's marks begin among the products, and where the last one's stop.
    table : RowTable
    """

    def __init__(self, marks: Sequence[SmoothMarks]) -> None:
        self.marks = marks
        self.n = len(marks[0].kinds)
        self.firsts = np.cumsum([0, *(each.width for each in marks)])
        labels = _joint_labels(marks) if self.firsts[-1] > _MOST_INDICATORS else None
        if labels is None:
            self.table, self._scales = self._make_table()
        else:
            self.table = RowTable(self.n, int(self.firsts[-1]), labels=labels)
            self._scales = np.concatenate([each.class_scales for each in marks])

    def _make_table(self) -> tuple[RowTable, np.ndarray]:
        """Return the table, and the factors that turn its columns' sums into real ones."""
        columns = (column for each in self.marks for column in each.columns())
        return _table_of(columns, self.n, int(self.firsts[-1]))

    def statistics(self, sums: RankSums, panel: Any, n_observed: np.ndarray) -> Statistics:
        """Return the statistics of a `panel`, whose columns have so many rows that count."""
        n_marks = self.firsts[-1]
        products = sums.products[..., :n_marks]
        by_mark = np.einsum("csm,csm->cm", products, products) * self._scales[:n_marks] ** 2
        totals = np.add.reduceat(by_mark, self.firsts[:-1], axis=1)
        return Statistics(products, totals, *self._null(sums, panel, n_observed))

    def of_target(self, statistics: Statistics, target: int) -> Statistics:
        """Return one target's statistics, whose `totals` have one axis."""
        marks = slice(self.firsts[target], self.firsts[target + 1])
        products = statistics.products[..., marks] * self._scales[marks]
        return statistics._replace(products=products, totals=statistics.totals[:, target])

    def _null(self, sums: RankSums, panel: Any, n_observed: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the scores' covariances, their eigenvalues, and which columns are untied."""
        tied = np.flatnonzero(~sums.is_untied)
        covariances = np.broadcast_to(np.zeros(sums.squares.shape[1:]), sums.squares.shape)
        eigenvalues = np.empty(sums.squares.shape[:2])
        if sums.is_untied.any():
            covariances = np.broadcast_to(untied_squares(self.n) / (self.n - 1), sums.squares.shape)
            eigenvalues[:] = _eigenvalues_of(covariances[:1], _CONSTANT)
        if len(tied):
            covariances = covariances.copy()
            covariances[tied] = sums.squares[tied] / np.maximum(n_observed[tied, None, None] - 1, 1)
            eigenvalues[tied] = _eigenvalues_of(covariances[tied], _CONSTANT)
        return covariances, eigenvalues, sums.is_untied


class WeightedBatch(Batch):
    """Targets whose rows have weights. Each row counts so often in the ranks and in every sum."""

    def _make_table(self) -> tuple[RowTable, np.ndarray]:
        weights = self.marks[0].weights
        assert weights is not None
        columns = (column for each in self.marks for column in each.columns())
        weighted = ((mark * weights, factor) for mark, factor in columns)
        table, scales = _table_of(weighted, self.n, int(self.firsts[-1]))
        whole_weights, scale = whole_numbers(np.r_[weights, 0])
        self._divisor = scale * (weights.sum() - 1)
        return replace(table, weights=whole_weights, ranks_by_weight=True), scales

    def _null(self, sums: RankSums, panel: Any, n_observed: np.ndarray) -> tuple[np.ndarray, ...]:
        covariances = sums.squares / self._divisor
        return (
            covariances,
            _eigenvalues_of(covariances, _CONSTANT),
            np.zeros(len(covariances), bool),
        )


class AdjustedBatch(Batch):
    """One target with covariates, whose null needs the residuals of each column's scores.

    With B the basis and W the rows' variances, the residuals' weighted cross-products are those of
    the scores, less a term in the scores' products with B and with W B. So those join the table.
    """

    def __init__(self, marks: SmoothMarks) -> None:
        assert marks.basis is not None and marks.values is not None
        lengths = np.linalg.norm(marks.values, axis=1)
        self._variances = marks.basis.row_variances(lengths[None])[0] / marks.spectrum.sum()
        self._basis: Basis | None = marks.basis
        super().__init__([replace(marks, basis=None)])

    def _make_table(self) -> tuple[RowTable, np.ndarray]:
        basis = self._basis
        assert basis is not None
        is_large = basis.rank > _MOST_TABLED_TERMS or basis.rank * self.n > _MOST_TABLED_VALUES
        if basis.factors.others or is_large:
            return super()._make_table()
        self._basis = None
        main, sizes = basis.factors.main, basis.factors.sizes
        levels = np.arange(len(sizes) if len(sizes) > 1 else 0)  # The scores are centred already.
        vectors = np.vstack([(main == levels[:, None]) / sizes[main] ** 0.5, *basis.blocks])
        weighted = vectors * self._variances
        weighted -= (weighted @ vectors.T / 2) @ vectors
        columns = [*self.marks[0].columns(), *((vector, 1.0) for vector in (*vectors, *weighted))]
        table, scales = _table_of(iter(columns), self.n, len(columns))
        weights, self._weight_scale = whole_numbers(np.r_[self._variances, 0])
        return replace(table, weights=weights), scales

    def identity(self) -> tuple[Any, ...]:
        """Return what settles the scores, beside the marks."""
        if self._basis is None:
            return self._variances, self.table.values
        factors = self._basis.factors
        return self._variances, factors.main, *factors.others, *self._basis.blocks

    def _null(self, sums: RankSums, panel: Any, n_observed: np.ndarray) -> tuple[np.ndarray, ...]:
        if self._basis is None:
            n_marks = self.firsts[-1]
            with_basis = sums.products[..., n_marks:] * self._scales[n_marks:]
            plain, weighted = map(np.ascontiguousarray, np.split(with_basis, 2, axis=-1))
            fitted = plain @ weighted.mT
            before = sums.squares / self._weight_scale
            after = before - fitted - fitted.mT
        else:
            before, after = np.stack([self._fit(values) for values in _columns_of(panel)], axis=1)
        least = _DETERMINED * np.trace(before, axis1=1, axis2=2) + _CONSTANT
        return after, _eigenvalues_of(after, least), np.zeros(len(after), bool)

    def _fit(self, values: np.ndarray) -> np.ndarray:
        """Return one column's scores' weighted cross-products, and those of their residuals."""
        assert self._basis is not None
        _, runs, lengths = np.unique(order_keys(values), return_inverse=True, return_counts=True)
        scores = scores_of_runs(lengths, axis=0)[:, runs]
        both = np.array([scores, self._basis.residuals(scores)])
        return (both * self._variances) @ both.mT

    @property
    def basis_bytes(self) -> int:
        """The memory of a basis that is too large for the table, and of fitting a column on it."""
        if self._basis is None:
            return 0
        return self._basis.nbytes + 320 * self.n


def plain_batches(marks: Sequence[SmoothMarks]) -> list[Batch]:
    """Put targets without covariates into batches, in order."""
    kind = Batch if marks[0].weights is None else WeightedBatch
    if sum(each.width for each in marks) <= _MOST_COLUMNS or _joint_labels(marks) is not None:
        return [kind(marks)]
    batches = []
    waiting: list[SmoothMarks] = []
    for each in marks:
        is_wide = max(other.width for other in (each, *waiting)) > _MOST_INDICATORS
        if waiting and (is_wide or sum(other.width for other in (each, *waiting)) > _MOST_COLUMNS):
            batches.append(kind(waiting))
            waiting = []
        waiting.append(each)
    return [*batches, kind(waiting)]


def _joint_labels(marks: Sequence[SmoothMarks]) -> np.ndarray | None:
    """Return each row's one column, if all the marks are indicators that share no row; or None."""
    width = sum(each.width for each in marks)
    labels = np.full(len(marks[0].kinds) + 1, width, np.int32)
    first = 0
    for each in marks:
        if each.values is not None or each.weights is not None:
            return None
        without_mark = len(each.sizes) - each.width
        rows = np.flatnonzero(each.kinds >= without_mark)
        if (labels[rows] < width).any():
            return None
        labels[rows] = each.kinds[rows].astype(np.int32) + (first - without_mark)
        first += each.width
    return labels


def _table_of(
    columns: Iterator[tuple[np.ndarray, float]], n: int, width: int
) -> tuple[RowTable, np.ndarray]:
    """Make a table of `width` columns, each given with a factor. Return it with its own factors."""
    values = np.zeros((n + 1, -(-width // STRIP) * STRIP))
    scales = np.empty(width)
    for index, (column, factor) in enumerate(columns):
        values[:n, index], scale = whole_numbers(column)
        scales[index] = factor / scale
    return RowTable(n, width, values), scales


def _eigenvalues_of(matrices: np.ndarray, least: Any) -> np.ndarray:
    """Return symmetric matrices' eigenvalues, rising; all 0 where none is above `least`."""
    eigenvalues = np.maximum(np.linalg.eigvalsh(matrices), 0)
    return eigenvalues * (eigenvalues[:, -1] > least)[:, None]


def _columns_of(panel: Any) -> Iterator[np.ndarray]:
    """Yield each column of a dense, sparse or packed panel, with a value for every row."""
    for index in range(panel.shape[1]):
        column = unpacked(panel[:, index : index + 1])
        yield (column.toarray() if is_sparse(column) else column)[:, 0]
