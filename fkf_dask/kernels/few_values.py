"""Blocks with few distinct values (genotypes, booleans, small counts): count, and never sort."""

from collections.abc import Sequence

import numpy as np

from fkf_dask.kernels.exact import envelopes, widest
from fkf_dask.kernels.layout import Layout

_MOST_LEVELS = 8
_MOST_CELLS = 255


def count_levels(
    block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool
) -> np.ndarray | None:
    """The highest and lowest function at each widest gap, or None if values are too many."""
    n, width = block.shape
    if layout.n_cells > min(_MOST_CELLS, n // 8):
        return None
    levels = _levels(block)
    if levels is None:
        return None
    counts = np.zeros((layout.n_cells, len(levels), width), np.int32)
    for cell, rows in enumerate(layout.rows_by_cell):
        for start in range(0, len(rows), 255):
            band = block[rows[start : start + 255]]
            for index, level in enumerate(levels):
                hits = np.isnan(band) if level != level else band == level
                counts[cell, index] += hits.view(np.uint8).sum(axis=0, dtype=np.uint8)
    # The levels came from a sample. They are all there is only if they account for every value.
    if counts.sum() != block.size:
        return None
    if omit and levels[0] != levels[0]:
        counts[:, 0] = 0
    for index in range(1, len(levels)):
        counts[:, index] += counts[:, index - 1]
    totals = layout.slice_totals(counts[:, : max(1, len(levels) - 1)])
    pairs = [
        widest(*envelopes(total, size[:, None]), axis=0)
        for total, size in zip(totals, sizes, strict=True)
    ]
    return np.stack(pairs, axis=1)


def _levels(block: np.ndarray) -> np.ndarray | None:
    """The distinct values in a sample of the block, in order, with NaN first."""
    for across in (6, 96):
        sample = block[:: -(-len(block) // across), :: -(-block.shape[1] // across)]
        levels = np.unique(sample.astype(np.int16) if block.itemsize == 1 else sample)
        if len(levels) > _MOST_LEVELS:
            return None
    levels = levels.astype(block.dtype)
    return np.roll(levels, 1) if levels[-1] != levels[-1] else levels
