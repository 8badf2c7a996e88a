"""Score blocks with few distinct values (genotypes, booleans, small counts) without sorting.

The distinct values are called *levels*. Counting each cell's rows at each level gives every
distribution function.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import by_row, take_rows
from fkf_dask.kernels.exact import Gaps, envelopes, gaps_between, scaled_envelopes, widest
from fkf_dask.kernels.layout import MOST_CELLS, Layout, counts_below_cells, counts_by_slice

BYTE_MAX = 255  # The most rows that a sum in bytes can count.
_MOST_LEVELS = 8
_FEWEST_ROWS_PER_CELL = 8  # On average.
_LONG_ROW = 2048  # NumPy's cost for each row of a sum is lost in this many bytes.
#: The most rows, and columns, of each sample in turn. The first rejects most blocks cheaply.
_SAMPLE_SIDES = (6, 48)


class Counts(NamedTuple):
    """Cumulative counts of a block with few distinct values (levels), by cell, level and column.

    `below` counts the rows at or below each level but the last, and includes the missing ones.
    """

    below: np.ndarray
    has_missing: bool  # Then the first level is that of the missing values.


def suits_counting(layout: Layout) -> bool:
    """Return whether the layout's cells are few and large enough for counting to beat sorting."""
    return layout.n_cells <= min(MOST_CELLS, len(layout.cells) // _FEWEST_ROWS_PER_CELL)


def count_levels(block: np.ndarray, layout: Layout) -> Counts | None:
    """Count each cell's rows at or below each distinct value of the block, column by column.

    Return None if the block has too many distinct values, or the layout does not suit counting.
    """
    levels = levels_of(block, layout)
    if levels is None:
        return None
    block = take_rows(by_row(block), layout.rows_in_order)
    width = block.shape[1]
    # The levels came from a sample. For integers in a narrow range, all that may occur are known.
    narrow_range = False
    if block.dtype.kind != "f":
        low, high = int(block.min()), int(block.max())
        narrow_range = high - low < _MOST_LEVELS
        if narrow_range:
            levels = np.arange(low, max(high, low + 1), dtype=object).astype(block.dtype)
    counts: np.ndarray = np.empty((layout.n_cells, len(levels), width), layout.counter)
    for cell, values in enumerate(np.split(block, layout.cell_sizes.cumsum()[:-1])):
        # Sums in bytes are the fastest, so add up to 255 rows at a time, several side by side.
        height = len(values)
        abreast = max(-(-height // BYTE_MAX), min(height // 32, _LONG_ROW // width))
        matches = np.zeros((-(-height // abreast) * abreast, width), bool)
        for index, level in enumerate(levels):
            if narrow_range:
                np.less_equal(values, level, out=matches[:height])
            elif level == level:
                np.equal(values, level, out=matches[:height])
            else:  # The level is NaN.
                np.not_equal(values, values, out=matches[:height])
            sums = matches.view(np.uint8).reshape(-1, abreast * width).sum(0, np.uint8)
            counts[cell, index] = (
                sums if abreast == 1 else sums.reshape(abreast, -1).sum(0, np.int32)
            )
    if narrow_range:
        return Counts(counts, has_missing=False)
    if counts.sum() != block.size:  # The sample missed a level.
        return None
    for index in range(1, len(levels)):
        counts[:, index] += counts[:, index - 1]
    return Counts(counts[:, : max(1, len(levels) - 1)], has_missing=levels[0] != levels[0])


def levels_of(block: np.ndarray, layout: Layout) -> np.ndarray | None:
    """Return the block's `sampled_levels`; or None, if the layout does not suit counting."""
    return sampled_levels(block) if suits_counting(layout) else None


def sampled_levels(block: np.ndarray) -> np.ndarray | None:
    """Return the distinct values in a sample of the block, sorted and with NaN first.

    Return None if they are too many to count.
    """
    for side in _SAMPLE_SIDES:
        sample = block[:: -(-len(block) // side), :: -(-block.shape[1] // side)]
        levels = np.unique(sample.astype(np.int16) if block.itemsize == 1 else sample)
        if len(levels) > _MOST_LEVELS:
            return None
    ends_in_nan = levels[-1] != levels[-1]
    return np.roll(levels.astype(block.dtype), int(ends_in_nan))


def gaps_from_counts(counts: Counts, layout: Layout, omit: bool) -> Gaps:
    """Compute each scheme's Kolmogorov statistic for each column, from cumulative level counts.

    With `omit`, missing values are left out. Otherwise they are the lowest level.
    """
    below = counts.below
    sizes = layout.sizes
    missing = below[:, 0].sum(axis=0) if counts.has_missing else np.zeros(below.shape[2])
    omit = omit and counts.has_missing
    if omit:
        sizes = layout.slice_totals(layout.cell_sizes[:, None] - below[:, 0].astype(np.int64))
        below = below - below[:, :1]
    if omit or layout.scales is None:
        return _gaps_through_floats(layout.slice_totals(below), sizes)._replace(missing=missing)
    running = counts_below_cells(below)
    numerator = np.empty((len(sizes), below.shape[2]))
    for scheme, (edges, scale) in enumerate(zip(layout.edges, layout.scales, strict=True)):
        highest, lowest = scaled_envelopes(
            counts_by_slice(running, edges), sizes[scheme][:, 0], int(scale)
        )
        numerator[scheme] = (highest - lowest).max(axis=0)
    return Gaps(numerator, layout.scales[:, None] * 1.0, missing)


def _gaps_through_floats(totals: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> Gaps:
    """Find each scheme's widest gap in floating point, and return it as an exact fraction.

    `totals` holds each scheme's cumulative counts, of shape (slices, levels, columns).
    """
    pairs = [
        widest(*envelopes(total, size[:, None]), axis=0)
        for total, size in zip(totals, sizes, strict=True)
    ]
    return gaps_between(np.stack(pairs, axis=1), sizes)
