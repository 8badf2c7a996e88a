"""Where one column's widest gap lies, and between which slices."""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import Marks


class WidestGap(NamedTuple):
    """The largest distance between two slices' distribution functions, in any scheme."""

    gap: float
    scheme: int
    threshold: float  # The gap is that of the shares at or below this. NaN: of missing values.
    floor: float  # The lower of the two shares.
    highest: int  # The slice with that share: its values lie highest.
    lowest: int


def _sort(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the used rows by value, missing first, and the last place before each new value."""
    is_missing = np.isnan(values)
    rows = np.flatnonzero(used & ~is_missing)
    order = np.r_[np.flatnonzero(used & is_missing), rows[np.argsort(values[rows])]]
    ordered = values[order]
    return order, np.flatnonzero((ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[1:]))


def widest_gap(values: np.ndarray, schemes: dict[int, np.ndarray], omit: bool) -> WidestGap:
    """Find one column's widest gap. Among equal gaps, the first is taken.

    `schemes` has each row's slice, or -1, by the scheme's number. With `omit`, missing values are
    left out, and otherwise they are the lowest.
    """
    first_scheme, first_labels = next(iter(schemes.items()))
    order, ends = _sort(values, (first_labels >= 0) & ~(np.isnan(values) & omit))
    widest = WidestGap(0.0, first_scheme, np.nan, 0.0, 0, 0)
    if not len(ends):
        return widest
    for scheme, labels in schemes.items():
        labels = labels[order].astype(np.min_scalar_type(labels.max()))
        sizes = np.bincount(labels)
        earlier = np.empty(len(labels))  # For each row, those of its slice that come before it.
        slice_starts = np.repeat(sizes.cumsum() - sizes, sizes)
        earlier[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - slice_starts
        # The highest function is the most that any has reached; the lowest, the least left behind.
        high = np.maximum.accumulate((earlier + 1) / sizes[labels])
        low = np.minimum.accumulate((earlier / sizes[labels])[::-1])[::-1]
        gaps = (high[ends] - low[ends + 1]).round(12)
        if gaps.max() > widest.gap:
            end = ends[gaps.argmax()]
            counts = np.bincount(labels[: end + 1], minlength=len(sizes))
            shares = counts / np.where(sizes > 0, sizes, np.nan)
            slices = int(np.nanargmin(shares)), int(np.nanargmax(shares))
            widest = WidestGap(float(gaps.max()), scheme, values[order[end]], low[end + 1], *slices)
    return widest


def widest_marked_gap(values: np.ndarray, marks: Marks) -> WidestGap:
    """Find the widest gap of a column that is adjusted for covariates, from its used rows' values.

    Sums of marks take the place of the shares, so `floor` is counted from the first slice's sum.
    """
    order, ends = _sort(values, np.ones(len(values), bool))
    widest = WidestGap(0.0, 0, np.nan, 0.0, 0, 0)
    if not len(ends):
        return widest
    for scheme, slices in enumerate(marks.schemes):
        later_slices = marks.by_slice[slices][:, order].cumsum(axis=1)[:, ends] / marks.scale
        sums = np.vstack([np.zeros(len(ends)), later_slices])
        gaps = np.ptp(sums, axis=0).round(11)
        if gaps.max() > widest.gap:
            end = gaps.argmax()
            pair = int(sums[:, end].argmin()), int(sums[:, end].argmax())
            threshold = values[order[ends[end]]]
            widest = WidestGap(float(gaps[end]), scheme, threshold, sums[:, end].min(), *pair)
    return widest
