"""Any slice sizes in NumPy: bound the gap in each window of sorted rows, and refine only a few.

Distribution functions never fall, so within a window the gap is at most the highest function at
its end minus the lowest at its start. A window that cannot beat a gap already seen is skipped.
"""

from collections.abc import Sequence

import numpy as np

from fkf_dask.kernels.exact import envelopes, widest
from fkf_dask.kernels.layout import Layout

_REFINED_AT_ONCE = 2**17


def bound_and_refine(
    ordered: np.ndarray, run_ends: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray]
) -> np.ndarray:
    """The highest and lowest function at each widest gap: (2, schemes, columns)."""
    width, n = ordered.shape
    height = int(np.clip(max(0.55 * n**0.5, layout.n_cells / 2) // 8 * 8, 8, 248))
    cells = _in_windows(ordered, height, layout.n_cells)
    ends = _in_windows(run_ends, height, False)
    has_end = ends.view(np.uint64).any(axis=2) if not run_ends.all() else True
    below = _counts_before_windows(cells, layout.n_cells)
    columns = np.arange(width)
    found = np.empty((2, len(sizes), width))
    for scheme, edges in enumerate(layout.edges):
        counts = np.diff(below[edges], axis=0)
        highest, lowest = envelopes(counts, sizes[scheme][:, :, None])
        bound = (highest[:, 1:] - lowest[:, :-1]) * has_end
        refine = _Refiner(cells, ends, counts, edges, sizes[scheme])
        # The most promising window of each column sets the gap that the others have to beat.
        first = bound.argmax(axis=1)
        best = refine(columns, first)
        bound[columns, first] = 0
        column, window = np.nonzero(bound > (best[0] - best[1])[:, None])
        others = refine(column, window)
        gap, record = others[0] - others[1], best[0] - best[1]
        np.maximum.at(record, column, gap)
        winners = np.flatnonzero(gap == record[column])
        best[:, column[winners]] = others[:, winners]
        found[:, scheme] = best
    return found


def _in_windows(columns: np.ndarray, height: int, padding: int) -> np.ndarray:
    width, n = columns.shape
    padded = np.empty((width, -(-n // height) * height), columns.dtype)
    padded[:, :n], padded[:, n:] = columns, padding
    return padded.reshape(width, -1, height)


def _counts_before_windows(cells: np.ndarray, n_cells: int) -> np.ndarray:
    """Rows below each cell edge and before each window: (cells + 1, columns, windows + 1)."""
    width, windows, height = cells.shape
    flat = cells.reshape(-1, height)
    counts = np.empty((n_cells + 1, len(flat)), np.int32)
    step = min(len(flat), 2**16 // height)
    slots = np.repeat(np.arange(step) * (n_cells + 1), height)
    for start in range(0, len(flat), step):
        part = flat[start : start + step]
        index = slots[: part.size] + part.reshape(-1)
        tally = np.bincount(index, minlength=len(part) * (n_cells + 1))
        counts[:, start : start + step] = tally.reshape(len(part), -1).T
    below = np.zeros((n_cells + 1, width, windows + 1), np.int32)
    np.cumsum(counts[:-1].reshape(n_cells, width, -1), 2, np.int32, out=below[1:, :, 1:])
    for edge in range(2, n_cells + 1):
        below[edge] += below[edge - 1]
    return below


class _Refiner:
    """Visits every row of chosen windows, for one scheme, with the windows as vector lanes."""

    def __init__(
        self,
        cells: np.ndarray,
        ends: np.ndarray,
        counts: np.ndarray,
        edges: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        self.cells, self.ends, self.counts, self.sizes = cells, ends, counts, sizes
        self.first_cell = edges[:-1, None].astype(cells.dtype)
        self.cell_span = np.diff(edges)[:, None].astype(cells.dtype)

    def __call__(self, column: np.ndarray, window: np.ndarray) -> np.ndarray:
        found = np.empty((2, len(column)))
        step = max(16, _REFINED_AT_ONCE // (self.cells.shape[2] * len(self.sizes)))
        for start in range(0, len(column), step):
            part = slice(start, start + step)
            found[:, part] = self._refine(column[part], window[part])
        return found

    def _refine(self, column: np.ndarray, window: np.ndarray) -> np.ndarray:
        cells = np.ascontiguousarray(self.cells[column, window].T)
        # Unsigned wrap-around turns "first <= cell < last" into one comparison.
        passed = (cells[:, None] - self.first_cell < self.cell_span).view(np.uint8)
        shift = 1
        while shift < len(passed):
            passed[shift:] += passed[:-shift].copy()
            shift *= 2
        counts = (passed + self.counts[:, column, window]).transpose(1, 0, 2)
        sizes = self.sizes if self.sizes.shape[1] == 1 else self.sizes[:, column]
        highest, lowest = envelopes(counts, sizes[:, None])
        return widest(np.where(self.ends[column, window].T, highest, lowest), lowest, axis=0)
