"""Short columns in NumPy: visit every sorted row, with small counters and columns as lanes."""

import numpy as np

from fkf_dask.kernels.layout import Layout

TILE_VALUES = 2**18
_MOST_ROWS = 2500  # Beyond this, buckets were measured to be faster.
_BAND = 8


def suits(layout: Layout) -> bool:
    return len(layout.cells) <= _MOST_ROWS and layout.n_cells < 256 and layout.scales is not None


def counter_of(layout: Layout) -> np.dtype:
    return np.min_scalar_type(max(int(sizes.max()) for sizes in layout.sizes))


def sweep(ordered: np.ndarray, run_ends: np.ndarray, layout: Layout) -> np.ndarray:
    """The statistics times their `scales`, of columns as `sort_cells` returns them."""
    assert layout.scales is not None
    cells = _in_bands(ordered, layout.n_cells)
    at_run_end = None if run_ends.all() else _in_bands(run_ends.view(np.uint8), 1)
    below = _running_counts(cells, layout.n_cells, counter_of(layout))
    numerator = np.empty((len(layout.edges), len(ordered)))
    for scheme, (edges, sizes) in enumerate(zip(layout.edges, layout.sizes, strict=True)):
        gap = _scaled_gap(below, edges, sizes[:, 0], int(layout.scales[scheme]))
        if at_run_end is not None:
            gap *= at_run_end
        numerator[scheme] = gap.max(axis=0).max(axis=0)
    return numerator


def _in_bands(columns: np.ndarray, padding: int) -> np.ndarray:
    """(columns, rows) rearranged as (row within band, band, column)."""
    width, n = columns.shape
    bands = np.full((_BAND, -(-n // _BAND), width), padding, np.uint8)
    for offset in range(_BAND):
        rows = columns[:, offset::_BAND].T
        bands[offset, : len(rows)] = rows
    return bands


def _running_counts(cells: np.ndarray, n_cells: int, counter: np.dtype) -> np.ndarray:
    """For each cell edge, how many rows so far lie below it.

    The counter may wrap around. That cancels in a slice's count, which is a difference of two.
    """
    below = np.empty((n_cells + 1, *cells.shape), counter)
    for edge in range(n_cells + 1):
        np.less(cells, edge, out=below[edge].view(bool) if counter == np.uint8 else below[edge])
    totals = below.sum(axis=1, dtype=counter)
    for band in range(1, totals.shape[1]):
        totals[:, band] += totals[:, band - 1]
    below[:, 0, 1:] += totals[:, :-1]
    for offset in range(1, _BAND):
        below[:, offset] += below[:, offset - 1]
    return below


def _scaled_gap(below: np.ndarray, edges: np.ndarray, sizes: np.ndarray, scale: int) -> np.ndarray:
    """`scale * (max F - min F)` at every row. Slices of one size are compared as plain counts."""
    dtype = np.min_scalar_type(scale)
    highs, lows = [], []
    for size in np.unique(sizes).tolist():
        first, *others = np.flatnonzero(sizes == size)
        most = below[edges[first + 1]] - below[edges[first]]
        least = most.copy() if others else most
        for other in others:
            count = below[edges[other + 1]] - below[edges[other]]
            np.maximum(most, count, out=most)
            np.minimum(least, count, out=least)
        if size != scale or dtype != below.dtype:
            most = _scaled(most, scale // size, dtype)
            least = _scaled(least, scale // size, dtype) if others else most
        highs.append(most)
        lows.append(least)
        if len(highs) == 2:
            highs, lows = [np.maximum(*highs)], [np.minimum(*lows)]
    return highs[0] - lows[0]


def _scaled(counts: np.ndarray, factor: int, dtype: np.dtype) -> np.ndarray:
    wide = counts.astype(dtype)
    wide *= factor
    return wide
