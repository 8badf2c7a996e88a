"""Blocks with few distinct values (genotypes, booleans, small counts): count, and never sort."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import by_row, taken
from fkf_dask.kernels.exact import Gaps, envelopes, gaps_between, scaled_envelopes, widest
from fkf_dask.kernels.layout import MOST_CELLS, Layout, in_slices

_MOST_LEVELS = 8
_LONG_ROW = 2048  # NumPy's cost for each row of a sum is lost in this many bytes.


class Counts(NamedTuple):
    """By cell, level and column: the rows at or below each level but the last, missing ones too."""

    below: np.ndarray
    has_missing: bool  # Then the first level is that of the missing values.


def suits(layout: Layout) -> bool:
    return layout.n_cells <= min(MOST_CELLS, len(layout.cells) // 8)


def count_levels(block: np.ndarray, layout: Layout) -> Counts | None:
    """None if the values are too many."""
    if (levels := levels_of(block, layout)) is None:
        return None
    whole, block = block.dtype.kind != "f", taken(by_row(block), layout.rows_in_order)
    if whole:  # The levels came from a sample.
        low, high = int(block.min()), int(block.max())
        if whole := high - low < _MOST_LEVELS:
            levels = np.arange(low, max(high, low + 1), dtype=object).astype(block.dtype)
    counts: np.ndarray = np.empty((layout.n_cells, len(levels), block.shape[1]), layout.counter)
    for cell, band in enumerate(np.split(block, layout.cell_sizes.cumsum()[:-1])):
        # Sums in bytes are the fastest, so add up to 255 rows at a time, several side by side.
        abreast = max(-(-len(band) // 255), min(len(band) // 32, _LONG_ROW // block.shape[1]))
        hits = np.zeros((-(-len(band) // abreast) * abreast, block.shape[1]), bool)
        for index, level in enumerate(levels):
            test = np.less_equal if whole else np.equal if level == level else np.not_equal
            test(band, level if level == level else band, out=hits[: len(band)])
            sums = hits.view(np.uint8).reshape(-1, abreast * block.shape[1]).sum(0, np.uint8)
            counts[cell, index] = (
                sums if abreast == 1 else sums.reshape(abreast, -1).sum(0, np.int32)
            )
    if whole:
        return Counts(counts, has_missing=False)
    if counts.sum() != block.size:  # They are all there is only if they account for every value.
        return None
    for index in range(1, len(levels)):
        counts[:, index] += counts[:, index - 1]
    return Counts(counts[:, : max(1, len(levels) - 1)], has_missing=levels[0] != levels[0])


def levels_of(block: np.ndarray, layout: Layout) -> np.ndarray | None:
    """A sample's distinct values, in order and with NaN first, if they are few."""
    for across in (6, 48) if suits(layout) else ():
        sample = block[:: -(-len(block) // across), :: -(-block.shape[1] // across)]
        levels = np.unique(sample.astype(np.int16) if block.itemsize == 1 else sample)
        if len(levels) > _MOST_LEVELS:
            break
        if across > 6:
            return np.roll(levels.astype(block.dtype), int(levels[-1] != levels[-1]))
    return None


def gaps_from(counts: Counts, layout: Layout, omit: bool) -> Gaps:
    below, sizes = counts.below, layout.sizes
    missing = below[:, 0].sum(axis=0) if counts.has_missing else np.zeros(below.shape[2])
    if omit := omit and counts.has_missing:
        sizes = layout.slice_totals(layout.cell_sizes[:, None] - below[:, 0].astype(np.int64))
        below = below - below[:, :1]
    if omit or layout.scales is None:
        return _rounded(layout.slice_totals(below), sizes)._replace(missing=missing)
    running = np.zeros((len(below) + 1, *below.shape[1:]), below.dtype)
    for cell, count in enumerate(below):
        np.add(running[cell], count, out=running[cell + 1])
    numerator = np.empty((len(sizes), below.shape[2]))
    for scheme, (edges, scale) in enumerate(zip(layout.edges, layout.scales, strict=True)):
        highest, lowest = scaled_envelopes(
            in_slices(running, edges), sizes[scheme][:, 0], int(scale)
        )
        numerator[scheme] = (highest - lowest).max(axis=0)
    return Gaps(numerator, layout.scales[:, None] * 1.0, missing)


def _rounded(totals: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> Gaps:
    pairs = [
        widest(*envelopes(total, size[:, None]), axis=0)
        for total, size in zip(totals, sizes, strict=True)
    ]
    return gaps_between(np.stack(pairs, axis=1), sizes)
