"""Count each cell's rows in buckets of values, which bounds the gap inside each bucket.

Distribution functions never fall, so there the gap is at most the highest function at the bucket's
end minus the lowest at its start. Any map to buckets that never falls is exact; a good one is fast.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from fkf_dask.kernels.exact import Ceilings, envelopes
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.values import by_column

MARGIN = 1e-6  # Covers the rounding of the bounds, which are float32.
MISSING = 1  # The bucket of NaN. Bucket 0 stays empty, so that each other has one before it.
MOST_ENTRIES = 2**19  # In a table.
_TILE_VALUES = 2**20
_TURNED_AT_ONCE = 128
_CACHED_VALUES = 2**15
_POOLED = 2**14
_BY_ROOT = 2.5  # For a ceiling; less for short columns, whose table costs more than their values.
_DROPPED_BITS = 14  # The other 18 bits of a float32 are its code.
_HALF = 1 << 31 - _DROPPED_BITS
_INFINITY = 0x7F800000 >> _DROPPED_BITS


def bucket_count(layout: Layout) -> int:
    """More cost more to bound, the more so with many slices, and leave fewer columns to score."""
    by_root = _BY_ROOT if len(layout.cells) > 500 else _BY_ROOT / 2
    slices = sum(map(len, layout.sizes)) / len(layout.sizes)
    return int(np.clip(by_root * (5 * len(layout.cells) / max(5, slices)) ** 0.5, 8, 4096))


def tiles_of(block: np.ndarray, layout: Layout, buckets: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Ranges of columns whose table stays in cache, and their values as (columns, rows)."""
    n, width = block.shape
    entries = int(np.clip(128 * n, MOST_ENTRIES // 4, MOST_ENTRIES))
    step = int(np.clip(min(entries // (layout.n_cells * buckets), _TILE_VALUES // n), 1, 1023))
    turned = max(step, _TURNED_AT_ONCE // step * step)  # Whole cache lines of a row-major block.
    for first in range(0, width, turned):
        part = by_column(block[:, first : first + turned])
        for at in range(0, len(part), step):
            yield slice(first + at, first + min(len(part), at + step)), part[at : at + step]


class Buckets:
    """Centre and scale each column by a sample, and cut where the pooled samples fall evenly."""

    def __init__(self, block: np.ndarray, count: int) -> None:
        n, width = block.shape
        self.count, dtype = count, np.float32 if block.itemsize <= 4 else np.float64
        rows = max(int(np.clip(n // 24, 16, 128)), min(n // 8, _POOLED // width))
        with np.errstate(all="ignore"):
            sample: Any = block[:: max(1, n // rows)].T.astype(dtype, order="C")
            if not np.isfinite(sample).all():
                sample[~np.isfinite(sample)] = 0
            sample.sort()
            tail = sample.shape[1] // 7
            spread = sample[:, -1 - tail] - sample[:, tail]
            spread = np.where(spread > 0, spread, sample[:, -1] - sample[:, 0])
            self._centre = sample[:, sample.shape[1] // 2].copy()
            self._scale = np.where(spread > 0, np.clip(1 / spread, 1e-30, 1e30), 1)
            some = slice(None, None, max(1, sample.size // _POOLED))
            pooled = np.sort(self._standard(sample[some], some), axis=None)
        bits = pooled[np.arange(1, count - 2) * len(pooled) // (count - 2)].view(np.int32)
        sizes = (bits & 0x7FFFFFFF) >> _DROPPED_BITS
        borders = np.sort(np.where(bits < 0, _HALF - 1 - sizes, _HALF + sizes))
        borders[1:] += borders[1:] == borders[:-1]  # A common value gets a bucket of its own.
        lengths = np.diff(np.r_[0, np.sort(borders), 2 * _HALF])
        rising = np.repeat(np.arange(MISSING + 1, count, dtype=np.uint16), lengths)
        self._of_code = np.concatenate([rising[_HALF:], rising[_HALF - 1 :: -1]])
        self._of_code[_HALF] = self._of_code[0]  # The two zeros are equal.
        self._of_code.reshape(2, -1)[:, _INFINITY + 1 :] = MISSING

    def _standard(self, values: np.ndarray, columns: slice) -> np.ndarray:
        shifted = np.subtract(
            values, self._centre[columns, None], dtype=self._centre.dtype, casting="unsafe"
        )
        shifted *= self._scale[columns, None]
        return shifted.astype(np.float32, copy=False)

    def tally(self, tile: np.ndarray, columns: slice, layout: Layout) -> np.ndarray:
        """Rows by cell, column and bucket, from a `tile` of (columns, rows)."""
        width, n = tile.shape
        table = np.zeros((layout.n_cells, width, self.count), np.int32)
        firsts = np.arange(width, dtype=np.int32)[:, None] * self.count
        planes = layout.cells.astype(np.intp) * (width * self.count)
        across = max(1, _CACHED_VALUES // n)
        for left, top in product(range(0, width, across), range(0, n, _CACHED_VALUES)):
            own, rows = slice(left, min(width, left + across)), slice(top, top + _CACHED_VALUES)
            part = slice(columns.start + left, columns.start + own.stop)
            with np.errstate(all="ignore"):
                codes = self._standard(tile[own, rows], part).view(np.uint32)
            codes >>= _DROPPED_BITS
            found = self._of_code.take(codes) + firsts[own]
            np.add.at(table.reshape(-1), (found + planes[rows]).reshape(-1), np.int32(1))
        return table


def running(table: np.ndarray, n: int) -> np.ndarray:
    """The rows below each cell edge, up to the end of each bucket."""
    flat = table.reshape(len(table), -1)
    np.cumsum(flat, axis=1, out=flat)  # Through all columns, as short runs are slow.
    exact = np.float32 if n < 2**24 else np.float64
    below = np.zeros((len(table) + 1, *table.shape[1:]), exact)
    below[1:] = table - table[:, :, :1]
    for edge in range(2, len(below)):
        below[edge] += below[edge - 1]
    return below


def _ceiling(below: np.ndarray, edges: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The most that each column's gap can be in one scheme."""
    counts = np.empty((len(sizes), *below.shape[1:]), below.dtype)
    for at, out in enumerate(counts):
        np.subtract(below[edges[at + 1]], below[edges[at]], out=out)
    highest, lowest = envelopes(counts, sizes[:, :, None])
    lowest[:, MISSING - 1] = lowest[:, MISSING]  # The missing values are one run.
    return (highest[:, 1:] - lowest[:, :-1]).max(axis=1) + MARGIN


def ceilings(block: np.ndarray, layout: Layout) -> Ceilings:
    count = bucket_count(layout)
    buckets, found = Buckets(block, count), Ceilings(*np.zeros((2, block.shape[1])))
    for columns, tile in tiles_of(block, layout, count):
        below = running(buckets.tally(tile, columns, layout), len(block))
        found.missing[columns] = below[-1, :, MISSING]
        for edges, sizes in zip(layout.edges, layout.sizes, strict=True):
            found.scores[columns] += _ceiling(below, edges, sizes)
    return found
