"""The slicing as the kernels see it: one cell number a row, each slice a range of cells."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

#: The fast paths keep a row's cell in a byte, and a bit for each scheme in 32.
MOST_CELLS, _MOST_SCHEMES = 255, 31


class Layout:
    """Cells of the rows in use, and the cells at which each scheme's slices begin and end.

    The schemes cut one ordered response, so their common refinement (the cells) describes a row
    for all of them, and one sort serves every scheme. Cell `n_cells` lies in no slice: it marks
    padding and omitted values.
    """

    def __init__(self, cells: np.ndarray, edges: Sequence[np.ndarray]) -> None:
        self.n_cells = int(edges[0][-1])
        self.cells = np.ascontiguousarray(cells, np.min_scalar_type(self.n_cells))
        self.edges = [np.asarray(scheme, np.intp) for scheme in edges]
        self.cell_sizes = np.bincount(self.cells, minlength=self.n_cells)
        self.sizes = self.slice_totals(self.cell_sizes[:, None])

    def of_schemes(self, schemes: slice) -> "Layout":
        """These schemes alone, with the fewer cells that they need."""
        borders = np.unique(np.concatenate(self.edges[schemes]))
        cells = np.searchsorted(borders, self.cells, "right") - 1
        return Layout(cells, [np.searchsorted(borders, edges) for edges in self.edges[schemes]])

    def slice_totals(self, by_cell: np.ndarray) -> list[np.ndarray]:
        """Add up an array of shape (cells, ...) into one of shape (slices, ...) a scheme."""
        below = np.zeros((self.n_cells + 1, *by_cell.shape[1:]), np.int64)
        np.cumsum(by_cell[: self.n_cells], axis=0, out=below[1:])
        return [np.diff(below[edges], axis=0) for edges in self.edges]

    @property
    def spans(self) -> np.ndarray:
        """Each slice's first cell and the cell after its last, scheme after scheme."""
        return np.concatenate([np.c_[edges[:-1], edges[1:]] for edges in self.edges])

    @property
    def firsts(self) -> np.ndarray:
        """Where each scheme's slices begin among the `spans`, and where the last one's end."""
        return np.cumsum([0, *map(len, self.sizes)])

    @cached_property
    def scales(self) -> np.ndarray | None:
        """Each scheme's least common multiple of slice sizes, if all fit 31 bits.

        Multiplied by it, the scheme's distribution functions are integers.
        """
        scales = [math.lcm(*np.unique(sizes).tolist()) for sizes in self.sizes]
        return np.array(scales, np.int64) if max(scales) < 2**31 else None

    @cached_property
    def counter(self) -> type:
        """The least unsigned type that holds a slice's size.

        Counts of the rows below a cell edge may wrap around in it. That cancels `in_slices`.
        """
        return np.min_scalar_type(max(int(sizes.max()) for sizes in self.sizes)).type

    @cached_property
    def rows_in_order(self) -> np.ndarray:
        """Those of the first cell, then of the second, and so on."""
        return np.argsort(self.cells, kind="stable")

    @cached_property
    def rows_by_cell(self) -> list[np.ndarray]:
        return np.split(self.rows_in_order, np.cumsum(self.cell_sizes)[:-1])


def in_slices(below: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Counts by slice, from those of the rows below each cell edge."""
    counts = np.empty((len(edges) - 1, *below.shape[1:]), below.dtype)
    for at, out in enumerate(counts):
        np.subtract(below[edges[at + 1]], below[edges[at]], out=out)
    return counts


@lru_cache(maxsize=2)
def groups_of(layout: Layout) -> list[tuple[slice, Layout]]:
    """Neighbouring schemes, as many at a time as the fast paths take; or one that they do not."""
    starts, edges = [0], layout.edges
    for at in range(1, len(edges)):
        cells = len(np.unique(np.concatenate(edges[starts[-1] : at + 1]))) - 1
        if cells > MOST_CELLS or at - starts[-1] == _MOST_SCHEMES:
            starts.append(at)
    parts = [slice(*pair) for pair in pairwise([*starts, len(edges)])]
    return [(part, layout.of_schemes(part)) for part in parts]


#: A response among several: its layout, and the rows that it uses unless those are all.
Placed = tuple[Layout, np.ndarray | None]


def by_data_row(values: np.ndarray, rows: np.ndarray | None, n: int, unused: int) -> np.ndarray:
    """A value for each used row, as one for each of `n`."""
    spread = np.full(n, unused, values.dtype)
    spread[slice(len(values)) if rows is None else rows] = values
    return spread
