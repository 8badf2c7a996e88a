"""Count each cell's rows in buckets of values, which bounds the gap inside each bucket.

Distribution functions never fall, so there the gap is at most the highest function at the bucket's
end minus the lowest at its start. Any map to buckets that never falls is exact; a good one is fast.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_row, taken
from fkf_dask.kernels.exact import Ceilings, envelopes, scaled_envelopes
from fkf_dask.kernels.layout import Layout, in_slices

MARGIN = 1e-6  # Covers the rounding of the bounds, which are float32.
MISSING = 1  # The bucket of NaN. Bucket 0 stays empty, so that each other has one before it.
MOST_ENTRIES = 2**21  # In a table.
_CACHED_VALUES = 2**16
_POOLED = 2**14
_DROPPED_BITS = 14  # The other 18 bits of a float32 are its code.
_HALF = 1 << 31 - _DROPPED_BITS
_INFINITY = 0x7F800000 >> _DROPPED_BITS


def bucket_count(layout: Layout) -> int:
    """More cost more to bound, the more so with many slices, and leave fewer columns to score."""
    slices = max(5, sum(map(len, layout.sizes)) / len(layout.sizes))
    return int(np.clip(1.4 * len(layout.cells) ** 0.625 / slices**0.5, 8, 4096))  # As measured.


class Buckets:
    """Centre and scale each column by a sample, and cut where the pooled samples fall evenly."""

    def __init__(self, block: np.ndarray, count: int, step: int) -> None:
        """`step` is the width of a table."""
        n, width = block.shape
        self.count, self.step = count, step
        dtype = np.float32 if block.itemsize <= 4 else np.float64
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
            pooled = np.sort(
                _standard(sample[some].T, self._centre[some], self._scale[some]), axis=None
            )
        bits = pooled[np.arange(1, count - 2) * len(pooled) // (count - 2)].view(np.int32)
        sizes = (bits & 0x7FFFFFFF) >> _DROPPED_BITS
        borders = np.sort(np.where(bits < 0, _HALF - 1 - sizes, _HALF + sizes))
        borders[1:] += borders[1:] == borders[:-1]  # A common value gets a bucket of its own.
        lengths = np.diff(np.r_[0, np.sort(borders), 2 * _HALF])
        rising = np.repeat(np.arange(MISSING + 1, count) * step, lengths)
        self._of_code = np.concatenate([rising[_HALF:], rising[_HALF - 1 :: -1]])
        self._of_code[_HALF] = self._of_code[0]  # The two zeros are equal.
        self._of_code.reshape(2, -1)[:, _INFINITY + 1 :] = MISSING * step

    def below(self, tile: np.ndarray, columns: slice, layout: Layout) -> np.ndarray:
        """The rows below each cell edge, up to each bucket's end: (edges, buckets, columns)."""
        counter = layout.counter
        below: np.ndarray = np.zeros((layout.n_cells + 1, self.count, self.step), counter)
        width = tile.shape[1]
        height = min(max(1, _CACHED_VALUES // width), layout.cell_sizes.max())
        centre, scale, across = (
            np.tile(row, (height, 1))
            for row in (self._centre[columns], self._scale[columns], np.arange(width))
        )
        for cell, rows in enumerate(layout.rows_by_cell):
            table = below[cell + 1].reshape(-1)
            table[:] = below[cell].reshape(-1)
            for top in range(0, len(rows), height):
                values = taken(tile, rows[top : top + height])
                own = slice(len(values))
                codes = _standard(values, centre[own], scale[own]).view(np.uint32)
                codes >>= _DROPPED_BITS
                entries = self._of_code.take(codes, mode="wrap")  # Faster than checking.
                entries += across[own]
                np.add.at(table, entries.reshape(-1), counter(1))
        for bucket in range(1, self.count):
            below[:, bucket] += below[:, bucket - 1]
        return below[:, :, :width]


def _standard(values: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    shifted = np.subtract(values, centre, dtype=centre.dtype, casting="unsafe")
    shifted *= scale
    return shifted.astype(np.float32, copy=False)


def _ceiling(counts: np.ndarray, sizes: np.ndarray, scale: int | None) -> np.ndarray:
    """The most that each column's gap can be in one scheme."""
    if scale is None:
        highest, lowest = envelopes(counts.astype(np.float32), sizes[:, :, None])
    else:
        highest, lowest = scaled_envelopes(counts, sizes[:, 0], scale)
    lowest[MISSING - 1] = lowest[MISSING]  # The missing values are one run.
    return (highest[1:] - lowest[:-1]).max(axis=0) / (scale or 1) + MARGIN


def ceilings(block: np.ndarray, layout: Layout) -> Ceilings:
    count, width = bucket_count(layout), block.shape[1]
    tiles = -(-width * count * layout.n_cells // MOST_ENTRIES)
    buckets, found = Buckets(block, count, -(-width // tiles)), Ceilings(*np.zeros((2, width)))
    for start in range(0, width, buckets.step):
        columns = slice(start, start + buckets.step)
        with np.errstate(all="ignore"):
            below = buckets.below(by_row(block[:, columns]), columns, layout)
        found.missing[columns] = np.diff(below[:, MISSING], axis=0).sum(axis=0)
        for scheme, (edges, sizes) in enumerate(zip(layout.edges, layout.sizes, strict=True)):
            scale = None if layout.scales is None else int(layout.scales[scheme])
            found.scores[columns] += _ceiling(in_slices(below, edges), sizes, scale)
    return found
