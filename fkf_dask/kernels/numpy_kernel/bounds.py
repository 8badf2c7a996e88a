"""Bound each column's score from above without sorting, by counting rows in buckets of values.

Distribution functions never fall, so inside a bucket the gap is at most the highest function at its
end minus the lowest at its start. Any map to buckets that never falls is exact; a good one is fast.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_row, take_rows
from fkf_dask.kernels.exact import Ceilings, envelopes, scaled_envelopes
from fkf_dask.kernels.layout import Layout, counts_by_slice

MARGIN = 1e-6  # Covers the rounding of the bounds, which are float32.
MISSING = 1  # The bucket of NaN. Bucket 0 stays empty, so that each other has one before it.
MOST_ENTRIES = 2**21  # In a table of counts.
_CACHED_VALUES = 2**16
_POOLED_VALUES = 2**14  # About how many sampled values place the buckets' borders.
_DROPPED_BITS = 14  # The other 18 bits of a float32 are its *code*, which decides its bucket.
_CODES_PER_SIGN = 1 << (31 - _DROPPED_BITS)
_INFINITY_CODE = 0x7F800000 >> _DROPPED_BITS
_MAGNITUDE_BITS = 0x7FFFFFFF


def bucket_count(layout: Layout) -> int:
    """Return how many buckets of values to use when bounding a column's score.

    More buckets leave fewer columns to score, but cost more to bound, the more so with many slices.
    """
    slices = max(5, sum(map(len, layout.sizes)) / len(layout.sizes))
    return int(np.clip(1.4 * len(layout.cells) ** 0.625 / slices**0.5, 8, 4096))  # As measured.


class Buckets:
    """An order-preserving map from a block's values to `count` buckets of about equal size.

    Each column is centred and scaled by a sample, and the borders are quantiles of the pooled
    samples. One table of counts serves `table_width` columns.
    """

    def __init__(self, block: np.ndarray, count: int, table_width: int) -> None:
        n, width = block.shape
        self.count = count
        self.table_width = table_width
        dtype = np.float32 if block.itemsize <= 4 else np.float64
        sampled_rows = max(int(np.clip(n // 24, 16, 128)), min(n // 8, _POOLED_VALUES // width))
        with np.errstate(all="ignore"):
            sample: Any = block[:: max(1, n // sampled_rows)].T.astype(dtype, order="C")
            if not np.isfinite(sample).all():
                sample[~np.isfinite(sample)] = 0
            sample.sort()
            tail = sample.shape[1] // 7
            spread = sample[:, -1 - tail] - sample[:, tail]
            spread = np.where(spread > 0, spread, sample[:, -1] - sample[:, 0])
            self._centre = sample[:, sample.shape[1] // 2].copy()
            self._scale = np.where(spread > 0, np.clip(1 / spread, 1e-30, 1e30), 1)
            columns = slice(None, None, max(1, sample.size // _POOLED_VALUES))
            pooled = np.sort(
                _standardise(sample[columns].T, self._centre[columns], self._scale[columns]),
                axis=None,
            )
        bits = pooled[np.arange(1, count - 2) * len(pooled) // (count - 2)].view(np.int32)
        magnitudes = (bits & _MAGNITUDE_BITS) >> _DROPPED_BITS
        half = _CODES_PER_SIGN
        borders = np.sort(np.where(bits < 0, half - 1 - magnitudes, half + magnitudes))
        borders[1:] += borders[1:] == borders[:-1]  # A common value gets a bucket to itself.
        lengths = np.diff(np.r_[0, np.sort(borders), 2 * half])
        # Where each code's bucket begins in a flat table: first in order of value, then by code.
        offsets = np.repeat(np.arange(MISSING + 1, count) * table_width, lengths)
        self._offset_of_code = np.concatenate([offsets[half:], offsets[half - 1 :: -1]])
        self._offset_of_code[half] = self._offset_of_code[0]  # The two zeros are equal.
        self._offset_of_code.reshape(2, -1)[:, _INFINITY_CODE + 1 :] = MISSING * table_width

    def count_below(self, tile: np.ndarray, columns: slice, layout: Layout) -> np.ndarray:
        """Count each column's rows cumulatively, over both the cells and the buckets of values.

        `tile` holds these `columns` of the block. Entry [c, b, j] of the result counts the rows in
        cells below c whose value in column j lies in bucket b or a lower one.
        """
        counter = layout.counter
        below: np.ndarray = np.zeros((layout.n_cells + 1, self.count, self.table_width), counter)
        width = tile.shape[1]
        height = min(max(1, _CACHED_VALUES // width), layout.cell_sizes.max())
        centre = np.tile(self._centre[columns], (height, 1))
        scale = np.tile(self._scale[columns], (height, 1))
        column_offsets = np.tile(np.arange(width), (height, 1))
        for cell, rows in enumerate(layout.rows_by_cell):
            table = below[cell + 1].reshape(-1)
            table[:] = below[cell].reshape(-1)
            for top in range(0, len(rows), height):
                values = take_rows(tile, rows[top : top + height])
                filled = slice(len(values))
                codes = _standardise(values, centre[filled], scale[filled]).view(np.uint32)
                codes >>= _DROPPED_BITS
                entries = self._offset_of_code.take(codes, mode="wrap")  # Faster than checking.
                entries += column_offsets[filled]
                np.add.at(table, entries.reshape(-1), counter(1))
        for bucket in range(1, self.count):
            below[:, bucket] += below[:, bucket - 1]
        return below[:, :, :width]


def _standardise(values: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return `(values - centre) * scale` as float32."""
    shifted = np.subtract(values, centre, dtype=centre.dtype, casting="unsafe")
    shifted *= scale
    return shifted.astype(np.float32, copy=False)


def _scheme_ceiling(counts: np.ndarray, sizes: np.ndarray, scale: int | None) -> np.ndarray:
    """Return an upper bound on each column's widest gap in one scheme.

    `counts` is (slices, buckets, columns): each slice's rows up to each bucket's end.
    """
    if scale is None:
        highest, lowest = envelopes(counts.astype(np.float32), sizes[:, :, None])
    else:
        highest, lowest = scaled_envelopes(counts, sizes[:, 0], scale)
    lowest[MISSING - 1] = lowest[MISSING]  # The missing values are one run.
    return (highest[1:] - lowest[:-1]).max(axis=0) / (scale or 1) + MARGIN


def ceilings(block: np.ndarray, layout: Layout) -> Ceilings:
    """Return an upper bound on each column's score, and its number of missing values."""
    count = bucket_count(layout)
    width = block.shape[1]
    n_tiles = -(-width * count * layout.n_cells // MOST_ENTRIES)
    buckets = Buckets(block, count, -(-width // n_tiles))
    result = Ceilings(*np.zeros((2, width)))
    for start in range(0, width, buckets.table_width):
        columns = slice(start, start + buckets.table_width)
        with np.errstate(all="ignore"):
            below = buckets.count_below(by_row(block[:, columns]), columns, layout)
        result.missing[columns] = np.diff(below[:, MISSING], axis=0).sum(axis=0)
        for scheme, (edges, sizes) in enumerate(zip(layout.edges, layout.sizes, strict=True)):
            scale = None if layout.scales is None else int(layout.scales[scheme])
            result.scores[columns] += _scheme_ceiling(counts_by_slice(below, edges), sizes, scale)
    return result
