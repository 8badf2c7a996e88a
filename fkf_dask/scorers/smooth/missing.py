"""Under `missing="omit"`: what is left of the marks in each column's observed rows."""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.slicing.smooth_marks import SmoothMarks

_MOST_EXACT_CLASSES = 32


class Omitted(NamedTuple):
    """The places of a panel's missing values, column after column."""

    columns: np.ndarray
    rows: np.ndarray
    width: int  # The panel's.

    @classmethod
    def of(cls, panel: Any) -> "Omitted":
        """Find the missing values of a dense, sparse or packed panel."""
        if is_sparse(panel):
            entries = np.flatnonzero(np.isnan(panel.data))
            columns = np.searchsorted(panel.indptr, entries, "right") - 1
            return cls(columns, panel.indices[entries], panel.shape[1])
        columns, rows = np.nonzero(np.isnan(unpacked(panel)).T)
        return cls(columns, rows, panel.shape[1])

    def counts(self, labels: np.ndarray, n_labels: int) -> np.ndarray:
        """Count each column's missing rows by the rows' `labels`, as (columns, labels)."""
        slots = self.columns * n_labels + labels[self.rows]
        return np.bincount(slots, minlength=self.width * n_labels).reshape(-1, n_labels)


class Spectrum(NamedTuple):
    """The eigenvalues of the marks' cross-products, for all columns or with a row for each."""

    values: np.ndarray  # With many classes and missing values, upper bounds.
    total: np.ndarray

    def only(self, columns: np.ndarray) -> "Spectrum":
        """Return the spectrum of some of the columns."""
        return self if len(self.total) == 1 else Spectrum(self.values[columns], self.total[columns])


def observed_spectrum(marks: SmoothMarks, omitted: Omitted | None) -> Spectrum:
    """Return the spectrum of the marks, centred in each column's observed rows."""
    if omitted is None:
        return Spectrum(marks.spectrum[None], marks.spectrum.sum(keepdims=True))
    n_missing = np.bincount(omitted.columns, minlength=omitted.width)
    n_observed = np.maximum(len(marks.kinds) - n_missing, 1)
    if marks.values is None:
        observed = marks.sizes - omitted.counts(marks.kinds, len(marks.sizes))
        variances = (observed * (1 - observed / n_observed[:, None]))[:, -marks.width :]
        totals = (variances * marks.class_scales**2).sum(axis=1)
        values = totals[:, None] if marks.width == 1 else _of_classes(observed, marks.sizes)
    else:
        lost = marks.values[omitted.rows].T

        def by_column(terms: np.ndarray) -> np.ndarray:
            return np.bincount(omitted.columns, terms, omitted.width)

        sums = np.array([by_column(mark) for mark in lost])
        squares = np.array([[by_column(first * second) for first in lost] for second in lost])
        left = marks.values.T @ marks.values - (squares + sums * sums[:, None] / n_observed).T
        totals = np.trace(left, axis1=1, axis2=2)
        values = np.maximum(np.linalg.eigvalsh(left), 0)[:, ::-1][:, : len(marks.spectrum)]
    is_whole = n_missing == 0
    return Spectrum(
        np.where(is_whole[:, None], marks.spectrum, values),
        np.where(is_whole, marks.spectrum.sum(), totals),
    )


def _of_classes(observed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the eigenvalues for three classes or more, given each column's rows in each."""
    shares = observed / sizes
    if len(sizes) > _MOST_EXACT_CLASSES:  # Centring lowers each by less than the gap to the next.
        return np.sort(shares)[:, 1:]
    means = observed / np.sqrt(sizes * np.maximum(observed.sum(axis=1, keepdims=True), 1))
    centred = shares[:, None] * np.eye(len(sizes)) - means[:, None] * means[:, :, None]
    return np.maximum(np.linalg.eigvalsh(centred)[:, 1:], 0)
