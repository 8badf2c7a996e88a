"""Find tall columns' widest gaps between sums of marks: add up bands of rows, and enter only a few.

A *band* is a stretch of consecutive sorted rows. A row changes a scheme's gap by at most its
*reach*, the range of its marks. So inside a band, the gap is at most half the sum of the gaps at
its two borders and the reaches of its rows. `fkf_dask.kernels.marks` explains marks.
"""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import Marks, SortedRows

_CACHED_VALUES = 2**16
_ROUNDING = 16  # Allowed for in a bound, on the marks' scale: only the gaps themselves are exact.


class _Bands(NamedTuple):
    """Sorted columns, cut into bands of equally many consecutive rows.

    No band spans two columns, or a sparse column's zeros.
    """

    rows: np.ndarray  # Row indices: (height, bands).
    ends: np.ndarray  # Whether each of those rows ends a run of equal values.
    firsts: np.ndarray  # Each column's first band.
    zeros: np.ndarray | None  # The band that begins with each column's zeros.


def _cut_into_bands(ordered: SortedRows, height: int, blank: int) -> _Bands:
    """Cut sorted columns into bands of `height` rows, and fill short bands with the row `blank`."""
    starts, rows, ends, zeros, _ = ordered
    borders = starts if zeros is None else np.sort(np.r_[starts, zeros])
    counts = -(-np.diff(borders) // height)
    padding = borders[1:].repeat(counts * height - np.diff(borders))
    rows = np.insert(rows, padding, blank)
    ends = np.insert(ends, padding, True)
    firsts = counts.cumsum() - counts
    rows = rows.reshape(-1, height).T.astype(np.intp, "C")
    ends = ends.reshape(-1, height).T.copy()
    if zeros is None:
        return _Bands(rows, ends, firsts, None)
    return _Bands(rows, ends, firsts[::2], firsts[1::2])


def _band_sums(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Add up the rows of `table` that each band lists, into a (table's columns, bands) array.

    `rows` holds the bands' row indices, and is (height, bands).
    """
    sums = np.empty((table.shape[1], rows.shape[1]))
    step = max(1, _CACHED_VALUES // (len(rows) * len(sums)))
    for start in range(0, rows.shape[1], step):
        part = slice(start, start + step)
        sums[:, part] = table.take(rows[:, part], axis=0, mode="clip").sum(axis=0).T
    return sums


def banded_gaps(ordered: SortedRows, marks: Marks, height: int) -> np.ndarray:
    """Return sorted columns' widest gaps between sums of marks, searched in bands of `height` rows.

    The result is (schemes, columns), on the marks' scale.
    """
    bands = _cut_into_bands(ordered, height, marks.n)
    return np.vstack([_search_bands(bands, strip) for strip in marks.strips])


def _search_bands(bands: _Bands, marks: Marks) -> np.ndarray:
    """Return the widest gaps between running sums of marks, of shape (schemes, columns).

    Only the bands that may beat the widest gap at any band's end are searched row by row.
    """
    rows, ends, firsts, zeros = bands
    sums, reaches = np.split(_band_sums(rows, marks.with_reaches), [marks.firsts[-1]])
    if zeros is not None:
        sums[:, zeros] -= np.add.reduceat(sums, firsts, axis=1)
        reaches[:, zeros] = np.inf
    sums.cumsum(axis=1, out=sums)
    columns = np.arange(len(firsts)).repeat(np.diff(firsts, append=rows.shape[1]))
    has_inner_ends = ends[:-1].any(axis=0)
    widest = np.empty((len(reaches), len(firsts)))
    for scheme, bounds, best in zip(marks.schemes, reaches, widest, strict=True):
        gaps = sums[scheme].max(axis=0, initial=0) - sums[scheme].min(axis=0, initial=0)
        best[:] = np.maximum.reduceat(gaps * ends[-1], firsts)
        # Add the gaps at both borders to the reaches, for twice the most that a band can hold.
        bounds += gaps
        bounds[1:] += gaps[:-1]
        entered = np.flatnonzero((bounds >= 2 * best[columns] - _ROUNDING) & has_inner_ends)
        backwards = rows[:0:-1, entered]
        high, low = np.zeros((2, *backwards.shape))
        for slice_marks, after in zip(marks.by_slice[scheme], sums[scheme], strict=True):
            inside = after[entered] - slice_marks.take(backwards).cumsum(axis=0)
            np.maximum(high, inside, out=high)
            np.minimum(low, inside, out=low)
        np.maximum.at(best, columns[entered], ((high - low) * ends[-2::-1, entered]).max(axis=0))
    return widest
