"""Tall columns' gaps between sums of marks: add up bands of rows, and enter only a few.

A row changes a scheme's gap by at most its *reach*, the range of its own marks. So inside a band,
the gap is at most half the sum of the gaps at its two borders and the reaches of its rows.
"""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import Marks, Ordered

_CACHED_VALUES = 2**16
_ROUNDING = 16  # Of a bound, on the marks' scale, where only the gaps themselves are exact.


class _Bands(NamedTuple):
    """No band spans two columns, or a sparse column's zeros."""

    rows: np.ndarray  # By place in the band, and band.
    ends: np.ndarray
    firsts: np.ndarray  # Each column's first band.
    zeros: np.ndarray | None  # The band that begins with its zeros.


def _in_bands(ordered: Ordered, height: int, blank: int) -> _Bands:
    """Short ones are filled with the row `blank`."""
    starts, rows, ends, zeros, _ = ordered
    borders = starts if zeros is None else np.sort(np.r_[starts, zeros])
    counts = -(-np.diff(borders) // height)
    places = borders[1:].repeat(counts * height - np.diff(borders))
    rows, ends = np.insert(rows, places, blank), np.insert(ends, places, True)
    firsts = counts.cumsum() - counts
    rows, ends = rows.reshape(-1, height).T.astype(np.intp, "C"), ends.reshape(-1, height).T.copy()
    return _Bands(rows, ends, *((firsts, None) if zeros is None else (firsts[::2], firsts[1::2])))


def _sums(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """By the table's column, and band."""
    found = np.empty((table.shape[1], rows.shape[1]))
    step = max(1, _CACHED_VALUES // (len(rows) * len(found)))
    for at in range(0, rows.shape[1], step):
        found[:, at : at + step] = (
            table.take(rows[:, at : at + step], axis=0, mode="clip").sum(axis=0).T
        )
    return found


def banded_gaps(ordered: Ordered, marks: Marks, height: int) -> np.ndarray:
    """By scheme and column, on the marks' scale."""
    bands = _in_bands(ordered, height, marks.n)
    return np.vstack([_widest(bands, own) for own in marks.strips])


def _widest(bands: _Bands, marks: Marks) -> np.ndarray:
    rows, ends, firsts, zeros = bands
    sums, reaches = np.split(_sums(rows, marks.with_reaches), [marks.firsts[-1]])
    if zeros is not None:
        sums[:, zeros] -= np.add.reduceat(sums, firsts, axis=1)
        reaches[:, zeros] = np.inf
    sums.cumsum(axis=1, out=sums)
    columns = np.arange(len(firsts)).repeat(np.diff(firsts, append=rows.shape[1]))
    has_ends, found = ends[:-1].any(axis=0), np.empty((len(reaches), len(firsts)))
    for scheme, bounds, best in zip(marks.schemes, reaches, found, strict=True):
        gaps = sums[scheme].max(axis=0, initial=0) - sums[scheme].min(axis=0, initial=0)
        best[:] = np.maximum.reduceat(gaps * ends[-1], firsts)
        bounds += gaps
        bounds[1:] += gaps[:-1]
        wanted = np.flatnonzero((bounds >= 2 * best[columns] - _ROUNDING) & has_ends)
        backwards = rows[:0:-1, wanted]
        high, low = np.zeros((2, *backwards.shape))
        for own, after in zip(marks.by_slice[scheme], sums[scheme], strict=True):
            inside = after[wanted] - own.take(backwards).cumsum(axis=0)
            np.maximum(high, inside, out=high)
            np.minimum(low, inside, out=low)
        np.maximum.at(best, columns[wanted], ((high - low) * ends[-2::-1, wanted]).max(axis=0))
    return found
