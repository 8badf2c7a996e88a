"""Test columns against adjusted targets, from the moments of the sums at their thresholds.

At a threshold, the sum of the marks is the product of the marks with an indicator: 1 for the rows
at or below it. The marks are residuals, so only the indicator's own residual on the covariates
counts. The sum's variance is that residual's square, weighted by each row's variance.

Where a column has many values, the indicators of neighbouring thresholds are averaged. That makes
up for the power that is lost by not looking at every value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, columns_of, has_missing, is_sparse, order_keys
from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.adjusted.projection import Projection, WholeNumbers, whole_number_size
from fkf_dask.significance.adjusted.range_law import summed_gaps
from fkf_dask.significance.adjusted.rows import row_model
from fkf_dask.significance.adjusted.tail import Moments, pvalues_from
from fkf_dask.significance.adjusted.thresholds import MOST_THRESHOLDS, thresholds_of
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.schemes import Slicing

_SORTED_VALUES = 2**18  # At a time.
_INDICATOR_VALUES = 2**17  # At a time, to stay in cache...
_FEWEST_INDICATORS = 32  # ...but enough to be worth reading the basis for,
_MOST_INDICATOR_VALUES = 2**22  # unless the columns are very tall.
_MOMENTS_AT_ONCE = 2**15
_LARGEST_MARK = 2**16
_FEWEST_TO_AVERAGE = 5  # Thresholds.


class AdjustedTest:
    """Finds p-values against targets that share their rows and their basis.

    Parameters
    ----------
    targets : sequence of (Slicing, Marks)
        Several must be groups of one response, which have two slices and the same alternative.
    basis : Basis
    seed : int
    """

    def __init__(self, targets: Sequence[tuple[Slicing, Marks]], basis: Basis, seed: int) -> None:
        self.n = basis.n
        self.n_targets = len(targets)
        self._projection = Projection(basis)
        rows = self._projection.rows
        self._is_reordered = bool((rows[1:] < rows[:-1]).any())
        slicing, marks = targets[0]
        self._firsts = tuple(marks.firsts.tolist())
        # A group whose values are higher has fewer rows below a threshold.
        self._side = {"up": -1, "both": 0, "down": 1}[slicing.alternative]
        self._size = min(whole_number_size(self.n), _LARGEST_MARK)
        vectors = [vector for _, marks in targets for vector in marks.by_slice[:, :-1]]
        self._marks = WholeNumbers(vectors, rows, self._size)
        models = [row_model(slicing, marks, basis, seed) for slicing, marks in targets]
        self._law = models[0].law
        self._units = np.array(
            [marks.scale * model.unit for (_, marks), model in zip(targets, models, strict=True)]
        )
        #: By target, probe and row.
        self._variances = np.array([model.variances[:, rows] for model in models])
        self._third_moments = np.array([model.third_moments[:, rows] for model in models])
        has_one_probe = self._variances.shape[1] == 1
        self._weights = self._variances[:, 0] if has_one_probe else self._variances.mean(axis=1)
        self._steps = np.array([model.steps for model in models])
        self._variance_ratios = np.array([model.variance_ratio for model in models])
        self._floors = self._variances.mean(axis=2) if models[0].has_floor else None
        #: What the rounding of the marks adds to the variance, for each row, at most.
        self._rounding = self._variances.mean(axis=2).max(axis=1) / self._size**2

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        tables = self._marks.table.nbytes + 3 * self._variances.nbytes
        return tables + self._projection.nbytes

    def identity(self) -> tuple[Any, ...]:
        """Return what settles the p-values, beside the marks."""
        return self._variances, self._law.log_tail.values, *self._projection.identity()

    def workspace(self, width: int) -> int:
        """Return the most bytes that `pvalues` takes for a time, for so many columns."""
        columns = min(width, self._columns_at_once)
        indicators = min(MOST_THRESHOLDS * columns, max(self._indicators_at_once, MOST_THRESHOLDS))
        n_moments = MOST_THRESHOLDS * columns * self._variances[..., 0].size
        return (16 * indicators + 32 * columns) * self.n + 400 * n_moments + 2**20

    @property
    def _indicators_at_once(self) -> int:
        fewest = min(_FEWEST_INDICATORS, _MOST_INDICATOR_VALUES // self.n)
        return max(_INDICATOR_VALUES // self.n, fewest, 1)

    @property
    def _columns_at_once(self) -> int:
        by_moments = _MOMENTS_AT_ONCE // (MOST_THRESHOLDS * self._variances[..., 0].size)
        return max(1, min(by_moments, max(_SORTED_VALUES // self.n, self._indicators_at_once // 2)))

    def pvalues(self, panel: Any) -> np.ndarray:
        """Return the p-values, (columns, targets), of a panel of the used rows."""
        pvalues = np.ones((panel.shape[1], self.n_targets))
        step = self._columns_at_once
        for start in range(0, len(pvalues), step):
            part = columns_of(panel, start, start + step)
            values = part.toarray("F").T if is_sparse(part) else by_column(unpacked(part))
            if self._is_reordered:
                values = values.take(self._projection.rows, axis=1)
            sorts_as_it_is = values.itemsize in (4, 8) and not has_missing(values)
            moments = self._moments(values if sorts_as_it_is else order_keys(values))
            if len(moments.gap):
                pvalues[start : start + step] = pvalues_from(moments, self._law, self._side != 0)
        return pvalues

    def _moments(self, keys: np.ndarray) -> Moments:
        """Return the moments by threshold, column and target, for keys of (columns, rows)."""
        thresholds = thresholds_of(keys)
        counts = np.count_nonzero(thresholds.rows_below, axis=1)
        most = (counts - (counts >= _FEWEST_TO_AVERAGE)).max()
        moments = np.zeros((len(Moments._fields), most, len(keys), self.n_targets))
        for count in np.unique(counts[counts > 0]).tolist():
            columns = np.flatnonzero(counts == count)
            values, rows_below = (each[columns, :count].T for each in thresholds)
            is_averaged = count >= _FEWEST_TO_AVERAGE
            if is_averaged:
                rows_below = (rows_below[1:] + rows_below[:-1]) / 2
            step = max(1, self._indicators_at_once // len(rows_below))
            batches = [slice(start, start + step) for start in range(0, len(columns), step)]
            sums = [
                self._sums(
                    _indicators(keys[columns[batch]], values[:, batch], is_averaged),
                    rows_below[:, batch],
                )
                for batch in batches
            ]
            joined = (np.concatenate(parts, axis=1) for parts in zip(*sums, strict=True))
            of_columns = self._moments_from(rows_below, *joined)
            if is_averaged:
                of_columns = of_columns._replace(step=of_columns.step / 2)
            moments[:, : len(rows_below), columns] = of_columns
        return Moments(*moments)

    def _sums(self, indicators: np.ndarray, rows_below: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the sums over the rows that the moments need, by threshold, column and target.

        They are those of the marks, by slice; the variances, by probe; the third moment of the
        probe that varies most; and the covariance with the threshold before. The `indicators` are
        overwritten.
        """
        residuals = indicators
        powers = np.empty_like(residuals)
        flat = residuals.reshape(-1, self.n)
        of_marks = self._marks.sums(flat, rows_below.reshape(-1))
        self._projection.subtract_fit(flat, rows_below.reshape(-1), powers.reshape(flat.shape))
        np.multiply(residuals[1:], residuals[:-1], out=powers[1:])
        covariances = np.zeros((*rows_below.shape, self.n_targets), np.float32)
        covariances[1:] = np.vecdot(powers[1:, :, None], self._weights)
        np.square(residuals, out=powers)
        variances = np.vecdot(powers[:, :, None, None], self._variances)
        if self._floors is not None:
            variances = np.maximum(variances, powers.sum(axis=-1)[..., None, None] * self._floors)
        powers *= residuals
        if variances.shape[-1] == 1:
            third_moments = self._third_moments[:, 0]
        else:
            third_moments = self._third_moments[0, variances.argmax(axis=-1)]
        thirds = np.vecdot(powers[:, :, None], third_moments)
        return of_marks.reshape(*covariances.shape, -1), variances, thirds, covariances

    def _moments_from(
        self,
        rows_below: np.ndarray,
        of_marks: np.ndarray,
        variances: np.ndarray,
        thirds: np.ndarray,
        covariances: np.ndarray,
    ) -> Moments:
        """Derive the moments from the `_sums` of columns that have equally many thresholds."""
        if self._side:
            gaps = self._side * of_marks[..., 0]
        else:
            gaps = summed_gaps(np.ascontiguousarray(np.moveaxis(of_marks, -1, 0)), self._firsts)
        rounding = np.minimum(rows_below, self.n - rows_below)[..., None] * self._rounding
        steps = self._steps[np.arange(self.n_targets), variances.argmax(axis=-1)]
        ordered = np.sort(variances, axis=-1)
        largest = ordered[..., -1] + rounding
        second = ordered[..., -2] if ordered.shape[-1] > 1 else np.zeros_like(largest)
        spreads = np.sqrt(variances.mean(axis=-1) + rounding)
        correlations = covariances / (spreads * np.roll(spreads, 1, axis=0))
        return Moments(
            gap=gaps / self._units,
            spread=np.sqrt((largest + second) * self._variance_ratios),
            jump=(self._side or 1) * thirds / largest,
            asymmetry=1 - second / largest,
            step=steps,
            correlation=correlations if self._side else np.abs(correlations),
        )


def _indicators(keys: np.ndarray, values: np.ndarray, is_averaged: bool) -> np.ndarray:
    """Mark the rows at or below each threshold, as float32 of shape (thresholds, columns, rows)."""
    is_below = np.less_equal(keys, values[:, :, None], order="C").view(np.uint8)
    if not is_averaged:
        return is_below.astype(np.float32)
    indicators = (is_below[1:] + is_below[:-1]).astype(np.float32)
    indicators *= 0.5
    return indicators
