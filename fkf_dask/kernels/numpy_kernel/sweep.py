"""Sorted columns in NumPy, in small whole numbers, with bands of rows as the vector lanes.

Counts at the bands' borders bound the gap inside each, so in a tall column most are never entered.
"""

import numpy as np

from fkf_dask.kernels.layout import MOST_CELLS, Layout

TILE_VALUES = 2**18
MOST_ENTERED = 400  # Rows. In a column no taller, so many bands may win that all are entered.


def suits(layout: Layout) -> bool:
    return layout.n_cells <= MOST_CELLS and layout.scales is not None


def sweep(ordered: np.ndarray, run_ends: np.ndarray, layout: Layout) -> np.ndarray:
    """The statistics times their `scales`, of columns as `sort_cells` returns them."""
    assert layout.scales is not None
    width, n = ordered.shape
    height = int(np.clip(n**0.5 // 32 * 8, 8, 128))
    cells = _in_bands(ordered, height, layout.n_cells)
    ends = None if run_ends.all() else _in_bands(run_ends.view(np.uint8), height, 1)
    inside, after = _counts_below(cells, width, layout, keep=n <= MOST_ENTERED)
    numerator = np.empty((len(layout.edges), width))
    for scheme, (edges, sizes) in enumerate(zip(layout.edges, layout.sizes, strict=True)):
        sizes, scale = sizes[:, 0], int(layout.scales[scheme])
        if inside is None:
            counts = np.diff(after[edges], axis=0)
            numerator[scheme] = _in_few_bands(cells, ends, counts, edges, sizes, scale)
        else:
            highest, lowest = _scaled_envelopes(_Slices(inside, edges), sizes, scale)
            highest -= lowest
            gaps = highest if ends is None else highest * ends
            numerator[scheme] = gaps.max(axis=0).reshape(-1, width).max(axis=0)
    return numerator


class _Slices:
    """Each slice's counts, made only when asked for, so that they stay in cache."""

    def __init__(self, below: np.ndarray, edges: np.ndarray) -> None:
        self._below, self._edges = below, edges

    def __getitem__(self, at: int) -> np.ndarray:
        return self._below[self._edges[at + 1]] - self._below[self._edges[at]]


def _in_bands(columns: np.ndarray, height: int, padding: int) -> np.ndarray:
    """(columns, rows) rearranged as (row within band, band and column)."""
    width, n = columns.shape
    padded = np.full((width, -(-n // height) * height), padding, np.uint8)
    padded[:, :n] = columns
    eights = np.ascontiguousarray(padded.view(np.uint64).reshape(width, -1, height // 8).T)
    rows = eights.view(np.uint8).reshape(height // 8, -1, 8).transpose(0, 2, 1)
    return np.ascontiguousarray(rows).reshape(height, -1)


def _counts_below(
    cells: np.ndarray, width: int, layout: Layout, keep: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """For each cell edge, the rows so far below it: after each row if `keep`, and after each band.

    The counters may wrap around. That cancels in a slice's count, which is a difference of two.
    """
    counter = np.min_scalar_type(max(int(sizes.max()) for sizes in layout.sizes))
    below = np.empty((layout.n_cells + 1 if keep else 1, *cells.shape), np.uint8)
    after = np.empty((layout.n_cells + 1, cells.shape[1]), counter)
    for edge, total in enumerate(after):
        hits = below[edge if keep else 0]
        np.less(cells, edge, out=hits.view(bool))
        total[:] = hits.sum(axis=0, dtype=np.uint8)
    by_band = after.reshape(len(after), -1, width)
    if width < 64:
        np.cumsum(by_band, axis=1, out=by_band)
    for band in range(1, by_band.shape[1] if width >= 64 else 0):
        by_band[:, band] += by_band[:, band - 1]
    if not keep:
        return None, by_band
    below = below.astype(counter, copy=False)
    below[:, 0, width:] += after[:, :-width]
    for offset in range(1, len(cells)):
        below[:, offset] += below[:, offset - 1]
    return below, by_band


def _in_few_bands(
    cells: np.ndarray,
    ends: np.ndarray | None,
    counts: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    scale: int,
) -> np.ndarray:
    """One scheme's widest gaps, from its `counts` by slice, band and column."""
    width = counts.shape[2]
    highest, lowest = _scaled_envelopes(counts, sizes, scale)
    reached = highest - lowest
    best = (reached if ends is None else reached * ends[-1].reshape(-1, width)).max(axis=0)
    highest[1:] -= lowest[:-1]
    if ends is not None:
        highest *= ends.any(axis=0).reshape(-1, width)
    bands = np.flatnonzero(highest > best)
    # Unsigned wrap-around turns "first <= cell < last" into one comparison.
    first, span = (part.astype(np.uint8)[:, None, None] for part in (edges[:-1], np.diff(edges)))
    passed = (cells.take(bands, axis=1) - first < span).view(np.uint8)
    for offset in range(1, len(cells)):
        passed[:, offset] += passed[:, offset - 1]
    before = counts.reshape(len(counts), -1).take(bands, axis=1) - passed[:, -1]
    highest, lowest = _scaled_envelopes(passed + before[:, None], sizes, scale)
    highest -= lowest
    gaps = highest if ends is None else highest * ends.take(bands, axis=1)
    np.maximum.at(best, bands % width, gaps.max(axis=0))
    return best


def _scaled_envelopes(
    counts: np.ndarray | _Slices, sizes: np.ndarray, scale: int
) -> tuple[np.ndarray, np.ndarray]:
    """`scale` times the highest and lowest function. Slices of one size compare as plain counts."""
    dtype = np.min_scalar_type(scale)
    found: list[np.ndarray] = []
    for size in sorted(set(sizes.tolist())):
        first, *others = np.flatnonzero(sizes == size).tolist()
        most = least = counts[first]
        for other in others:
            count = counts[other]
            most, least = np.maximum(most, count), np.minimum(least, count)
        most, least = most.astype(dtype), least.astype(dtype)
        most *= scale // size
        least *= scale // size
        found = (
            [np.maximum(found[0], most), np.minimum(found[1], least)] if found else [most, least]
        )
    return found[0], found[1]
