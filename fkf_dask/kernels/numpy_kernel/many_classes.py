"""Find the widest gap among any number of slices, at a cost that does not grow with that number.

A row raises only its own slice's distribution function. So the highest function is a running
maximum of each row's relative rank within its slice, and the lowest is a running minimum of it from
the far end.
"""

from collections.abc import Sequence

import numpy as np

from fkf_dask.kernels.exact import envelopes, widest
from fkf_dask.kernels.layout import Layout


def running_envelopes(
    ordered: np.ndarray, run_ends: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the highest and lowest distribution function at each sorted column's widest gap.

    The result is (2, schemes, columns). `ordered` has the rows' cells in order of value, and
    `run_ends` flags the last of each run of equal values; both are (columns, rows).
    """
    width, n = ordered.shape
    functions = np.empty((2, len(sizes), width))
    for scheme, edges in enumerate(layout.edges):
        slots = len(edges)  # One for each slice, and a last one for the rows in none.
        slice_of_cell = np.searchsorted(edges, np.arange(layout.n_cells + 1), "right") - 1
        slices = slice_of_cell.astype(ordered.dtype).take(ordered)
        slot = (slices + slots * np.arange(width)[:, None]).reshape(-1)
        totals = np.bincount(slot, minlength=width * slots)
        order = slices.argsort(axis=1, kind="stable") + n * np.arange(width)[:, None]
        rank = np.empty(ordered.size)
        rank[order.reshape(-1)] = np.arange(ordered.size) - np.repeat(
            totals.cumsum() - totals, totals
        )
        weights = np.zeros((width, slots))
        weights[:, :-1] = 1 / np.maximum(sizes[scheme].T, 1)
        weight = weights.take(slot)
        highest = np.maximum.accumulate(((rank + 1) * weight).reshape(width, n), axis=1)
        before = np.where(weight > 0, rank * weight, 1).reshape(width, n)
        at_end = envelopes(totals.reshape(width, slots).T[:-1], sizes[scheme])[1]
        lowest = np.minimum.accumulate(np.c_[at_end, before[:, :0:-1]], axis=1)[:, ::-1]
        functions[:, scheme] = widest(np.where(run_ends, highest, lowest), lowest, axis=1)
    return functions
