"""The response's side of the smooth statistic: a few marks for each row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fkf_dask.base.messages import deferred_messages
from fkf_dask.base.options import SliceOptions
from fkf_dask.kernels.legendre import scores_of_runs
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.covariates import CompleteRows, extended_basis, indicators_of
from fkf_dask.slicing.cutting import default_slice_count
from fkf_dask.slicing.extra_terms import choose_terms
from fkf_dask.slicing.lack_of_fit import warn_of_lack_of_fit
from fkf_dask.slicing.schemes import make_slicing, total_weight
from fkf_dask.slicing.shares import censored_times, used_weights
from fkf_dask.slicing.target import Target

_STRATA = 6
N_MARKS = 4  # Of an ordered response.
_NEGLIGIBLE = 1e-12  # Of the largest eigenvalue.


def make_smooth_target(
    key: object, rows: CompleteRows, options: SliceOptions, memory: float
) -> Target:
    """Return a target for the smooth statistic, whose fit of covariates may take `memory` bytes.

    An ordered response gets one scheme of slices. They serve only to choose the covariates' extra
    terms, and for plots.
    """
    response, covariates, already_reported = rows
    slicing = make_slicing(response, options, already_reported, sliced=False)
    if slicing.classes is None:
        count = default_slice_count(total_weight(slicing))
        one_scheme = replace(options, response_type="continuous", slices=(count,), min_slice_size=1)
        with deferred_messages():
            slicing = replace(
                make_slicing(response, one_scheme), response_type=slicing.response_type
            )
    if covariates:
        cubic = Basis(covariates, slicing.used, memory)
        indicators = indicators_of(slicing)
        slicing = replace(
            slicing,
            adjusted_for=tuple(covariate.name for covariate in covariates),
            sliced_as_is=slicing.classes is None,
            extra_terms=choose_terms(cubic, indicators),
        )
        warn_of_lack_of_fit(extended_basis(cubic, slicing), indicators)
    return Target(key, response, slicing, None, covariates)


@dataclass(frozen=True, eq=False)
class SmoothMarks:
    """The marks of a target's used rows, scaled so that their largest singular value is 1.

    They are not rotated to be orthogonal, as that changes no score.

    Attributes
    ----------
    spectrum : array
        The marks' squared singular values, but for zeros.
    kinds : int array of shape (n,)
        Each row's class, or the place of its response among the distinct values. With censoring,
        it is the first point that the row may lie at.
    sizes : array
        The rows of each kind, or their weight. With censoring, the points' masses.
    values : array of shape (n, marks), or None
        None for classes without covariates. Each class's mark is then its indicator, centred and
        times its `class_scales`; of two classes, only the second has one.
    basis : Basis or None
    strata : int array of shape (n,), or None
        With covariates: a few groups of rows whose fitted marks are alike.
    weights : array of shape (n,), or None
        How many rows each counts as.
    events, variances : arrays of shape (n,), or None
        With censoring: whether each row's event was seen, and how much its marks could vary.
    """

    spectrum: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    is_ordered: bool
    values: np.ndarray | None = None
    basis: Basis | None = None
    strata: np.ndarray | None = None
    weights: np.ndarray | None = None
    events: np.ndarray | None = None
    variances: np.ndarray | None = None

    @property
    def width(self) -> int:
        """The number of marks."""
        return N_MARKS if self.is_ordered else len(self.class_scales)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beside any basis."""
        arrays = (self.kinds, self.sizes, self.values, self.weights, self.variances)
        return sum(array.nbytes for array in arrays if array is not None)

    def columns(self) -> Iterator[tuple[np.ndarray, float]]:
        """Yield each mark as a vector and a factor. The vector need not be centred."""
        if self.values is not None:
            yield from ((mark, 1.0) for mark in self.values.T)
            return
        for kind, scale in enumerate(self.class_scales, len(self.sizes) - self.width):
            yield 1.0 * (self.kinds == kind), scale

    @property
    def class_scales(self) -> np.ndarray:
        """The factor on each indicator of a class, where there are no `values`."""
        if len(self.sizes) == 2:
            return np.sqrt([(1 / self.sizes).sum()])
        return self.sizes**-0.5

    def of_kinds(self) -> np.ndarray:
        """Return the marks of each kind before covariates are taken out, as (kinds, marks)."""
        if self.is_ordered:
            return scores_of_runs(self.sizes)[:, :N_MARKS]
        scales = self.class_scales
        centred = np.eye(len(self.sizes)) - self.sizes / self.sizes.sum()
        return centred[:, -len(scales) :] * scales


def smooth_marks(target: Target, what: str = "the response") -> SmoothMarks:
    """Return a target's marks. Raise an `InputError` about `what`, if covariates leave nothing."""
    slicing = target.slicing
    is_ordered = slicing.classes is None
    weights = used_weights(slicing)
    times = censored_times(slicing)
    if times is not None:
        kinds = times.points
    elif is_ordered:
        kinds = np.unique(target.response.values[slicing.used], return_inverse=True)[1]
    else:
        kinds = slicing.cells[slicing.used]
    sizes = np.bincount(kinds, weights) if times is None else times.masses
    kinds = kinds.astype(np.min_scalar_type(len(sizes)))
    marks = SmoothMarks(np.ones(len(sizes) - 1), kinds, sizes, is_ordered, weights=weights)
    if not (is_ordered or target.covariates):
        return marks
    if times is None:
        values = marks.of_kinds()[kinds]
    else:
        by_point = marks.of_kinds().T
        values = times.expected(by_point).T
        variances = times.row_variances(by_point).sum(axis=0)
        marks = replace(marks, events=times.events, variances=variances)
    if target.covariates:
        basis = extended_basis(Basis(target.covariates, slicing.used), slicing)
        residuals = basis.residuals(values.T).T
        basis.check_undetermined(residuals, values, what)
        marks = replace(marks, basis=basis, strata=_strata(values - residuals))
        values = residuals
    weighted = values if weights is None else values * weights[:, None]
    eigenvalues = np.linalg.eigvalsh(values.T @ weighted)[::-1]
    spectrum = eigenvalues[eigenvalues > _NEGLIGIBLE * eigenvalues[0]] / eigenvalues[0]
    return replace(marks, spectrum=spectrum, values=values / eigenvalues[0] ** 0.5)


def _strata(fitted: np.ndarray) -> np.ndarray:
    """Group the rows by their fitted marks, (n, marks), along the way that these vary most."""
    leading = np.linalg.eigh(fitted.T @ fitted)[1][:, -1]
    along = (fitted @ (leading * np.sign(leading[np.abs(leading).argmax()]))).round(9)
    borders = np.unique(along)[1:]
    if len(borders) >= _STRATA:
        borders = np.sort(along)[np.arange(1, _STRATA) * len(along) // _STRATA]
    return np.unique(np.searchsorted(borders, along, "right"), return_inverse=True)[1].astype(
        np.uint8
    )
