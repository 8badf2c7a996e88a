"""The slicing as the kernels see it: each row has a cell number, and a slice is a range of cells.

A *slice* is a group of rows with like responses, and a *scheme* is one way to put every row in a
slice. A *cell* holds the rows that share their slice in every scheme.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

MOST_CELLS = 255  # The fast paths keep a row's cell in a byte.
_MOST_SCHEMES = 31  # They keep a bit for each scheme in a 32-bit word.


class Layout:
    """How the rows are sliced: each row's cell, and each scheme's slices as ranges of cells.

    The schemes cut one ordered response, so their common refinement (the cells) describes a row
    for all of them, and one sort serves every scheme.

    Attributes
    ----------
    cells : ndarray of shape (rows,)
        The cell of each row in use.
    edges : list of ndarray of shape (slices + 1,)
        For each scheme, the cells at which its slices begin, and then `n_cells`.
    n_cells : int
        The number of cells. Cell `n_cells` lies in no slice: it marks padding and omitted values.
    cell_sizes : ndarray of shape (cells,)
        The number of rows in each cell.
    sizes : list of ndarray of shape (slices, 1)
        For each scheme, the number of rows in each slice.
    """

    def __init__(self, cells: np.ndarray, edges: Sequence[np.ndarray]) -> None:
        self.n_cells = int(edges[0][-1])
        self.cells = np.ascontiguousarray(cells, np.min_scalar_type(self.n_cells))
        self.edges = [np.asarray(scheme, np.intp) for scheme in edges]
        self.cell_sizes = np.bincount(self.cells, minlength=self.n_cells)
        self.sizes = self.slice_totals(self.cell_sizes[:, None])

    def select_schemes(self, schemes: slice) -> "Layout":
        """Return the layout of these schemes alone, merging cells that they do not tell apart."""
        borders = np.unique(np.concatenate(self.edges[schemes]))
        cells = np.searchsorted(borders, self.cells, "right") - 1
        return Layout(cells, [np.searchsorted(borders, edges) for edges in self.edges[schemes]])

    def slice_totals(self, by_cell: np.ndarray) -> list[np.ndarray]:
        """Add up counts of shape (cells, ...) into an array of shape (slices, ...) per scheme."""
        below = np.zeros((self.n_cells + 1, *by_cell.shape[1:]), np.int64)
        np.cumsum(by_cell[: self.n_cells], axis=0, out=below[1:])
        return [np.diff(below[edges], axis=0) for edges in self.edges]

    @property
    def spans(self) -> np.ndarray:
        """Each slice's first cell and the cell after its last: (slices of all schemes, 2)."""
        return np.concatenate([np.c_[edges[:-1], edges[1:]] for edges in self.edges])

    @property
    def slices_of_cells(self) -> list[np.ndarray]:
        """For each scheme, the slice that each cell lies in."""
        cells = np.arange(self.n_cells)
        return [np.searchsorted(edges, cells, "right") - 1 for edges in self.edges]

    @property
    def firsts(self) -> np.ndarray:
        """The index of each scheme's first slice among all schemes' slices, and then their number.

        These index the `spans`.
        """
        return np.cumsum([0, *map(len, self.sizes)])

    @cached_property
    def scales(self) -> np.ndarray | None:
        """Each scheme's least common multiple of slice sizes, or None unless all fit 31 bits.

        Multiplied by it, the scheme's distribution functions are integers.
        """
        scales = [math.lcm(*np.unique(sizes).tolist()) for sizes in self.sizes]
        return np.array(scales, np.int64) if max(scales) < 2**31 else None

    @cached_property
    def smallest_slice(self) -> int:
        """The fewest rows in any slice of any scheme."""
        return min(int(sizes.min()) for sizes in self.sizes)

    @cached_property
    def counter(self) -> type:
        """The smallest unsigned integer type that can count the rows of any one slice.

        Counts of the rows below a cell edge may wrap around in it. That cancels when
        `counts_by_slice` subtracts them.
        """
        return np.min_scalar_type(max(int(sizes.max()) for sizes in self.sizes)).type

    @cached_property
    def rows_in_order(self) -> np.ndarray:
        """The row indices sorted by cell: those of the first cell, then the second, and so on."""
        return np.argsort(self.cells, kind="stable")

    @cached_property
    def rows_by_cell(self) -> list[np.ndarray]:
        """The indices of each cell's rows, one array for each cell."""
        return np.split(self.rows_in_order, np.cumsum(self.cell_sizes)[:-1])


def counts_below_cells(by_cell: np.ndarray) -> np.ndarray:
    """Add up counts of shape (cells, ...): entry c of the result counts the cells below c.

    A loop was measured to be faster than `cumsum`, which is slow along the first axis.
    """
    below = np.zeros((len(by_cell) + 1, *by_cell.shape[1:]), by_cell.dtype)
    for cell, counts in enumerate(by_cell):
        np.add(below[cell], counts, out=below[cell + 1])
    return below


def counts_by_slice(below: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the number of rows in each slice of one scheme, from counts cumulated over cells.

    `below[c]` counts the rows in the cells below c, and the slices are cut at the cells `edges`.
    """
    counts = np.empty((len(edges) - 1, *below.shape[1:]), below.dtype)
    for index, out in enumerate(counts):
        np.subtract(below[edges[index + 1]], below[edges[index]], out=out)
    return counts


@lru_cache(maxsize=2)
def scheme_batches(layout: Layout) -> list[tuple[slice, Layout]]:
    """Split a layout's schemes into consecutive batches that are small enough for the fast paths.

    Return each batch's range of schemes and its layout. A scheme that is too large by itself makes
    a batch alone.
    """
    edges = layout.edges
    starts = [0]
    for scheme in range(1, len(edges)):
        n_cells = len(np.unique(np.concatenate(edges[starts[-1] : scheme + 1]))) - 1
        if n_cells > MOST_CELLS or scheme - starts[-1] == _MOST_SCHEMES:
            starts.append(scheme)
    batches = [slice(*pair) for pair in pairwise([*starts, len(edges)])]
    return [(batch, layout.select_schemes(batch)) for batch in batches]


#: A response among several: its layout, and the rows that it uses (None for all).
ResponseLayout = tuple[Layout, np.ndarray | None]


def expand_to_all_rows(
    values: np.ndarray, rows: np.ndarray | None, n: int, unused: int
) -> np.ndarray:
    """Return an array of length `n` that holds `values` at `rows`, and `unused` everywhere else.

    If `rows` is None, the values come first.
    """
    expanded = np.full(n, unused, values.dtype)
    expanded[slice(len(values)) if rows is None else rows] = values
    return expanded
