"""Sort columns with NumPy's vectorised `sort`, carrying each row's cell in the key's low bits."""

import numpy as np

from fkf_dask.kernels.arrays import order_keys

_CACHED_VALUES = 2**16
#: Integers near this one, read as floats, are finite and keep their order...
_BITS_OF_ONE = np.float64(1).view(np.int64)
_MOST_BITS_IN_FLOAT = 16  # ...which leaves room for a key and a label of so many bits.


def sort_cells(columns: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort each column, and return its rows' cells in that order and a mask of where ties end.

    The mask flags the last row of each run of equal values. `columns` is (columns, rows), as are
    both results; `cells` broadcasts to that shape. Row numbers may take the place of cells.
    """
    ordered = np.empty(columns.shape, cells.dtype)
    run_ends = np.empty(columns.shape, bool)
    cells = np.broadcast_to(cells, columns.shape)
    step = max(1, _CACHED_VALUES // columns.shape[1])
    for start in range(0, len(columns), step):
        part = slice(start, start + step)
        keys = order_keys(columns[part])
        sort = _sort_32_bit if keys.itemsize == 4 else _sort_64_bit
        ordered[part] = sort(keys, cells[part], run_ends[part].reshape(-1)[:-1])
    run_ends[:, -1] = True
    return ordered, run_ends


def _sort_32_bit(keys: np.ndarray, cells: np.ndarray, differs: np.ndarray) -> np.ndarray:
    """Sort each column by its 32-bit keys, and return the rows' small labels in that order.

    `keys` and the labels, `cells`, have the shape (columns, rows). The flat array `differs` is
    filled with whether each sorted key differs from the next.
    """
    bits = 8 * cells.itemsize
    limit = 2**31 >> bits
    # Looking at the first key spares floats the two passes over all of them.
    small = -limit <= keys[0, 0] < limit and -limit <= keys.min() and keys.max() < limit
    packed: np.ndarray = keys.astype(np.int32 if small else np.int64, order="C")
    packed <<= bits
    labels = (cells[0] if cells.strides[0] == 0 else cells).astype(packed.dtype)
    if small or bits > _MOST_BITS_IN_FLOAT:
        packed |= labels
        packed.sort(axis=1)
    else:  # Floats of 64 bits were measured to sort a tenth faster than such integers.
        packed += labels + _BITS_OF_ONE
        packed.view(np.float64).sort(axis=1)
    ordered = packed.astype(cells.dtype)
    packed >>= bits
    flat = packed.reshape(-1)
    np.not_equal(flat[1:], flat[:-1], out=differs)
    return ordered


def _sort_64_bit(keys: np.ndarray, cells: np.ndarray, differs: np.ndarray) -> np.ndarray:
    """Return each column's cells in the order of its 64-bit keys, which are (columns, rows).

    The flat array `differs` is filled with whether each sorted key differs from the next.
    """
    # A 64-bit key has no spare bits, so its lowest ones give way to the row number. Only
    # neighbours that agree in all the other bits can be out of order; they are looked up in full.
    keys = np.ascontiguousarray(keys)
    n = keys.shape[1]
    row_mask = (1 << n.bit_length()) - 1
    packed = keys & ~row_mask
    packed |= np.arange(n)
    packed.sort(axis=1)
    rows = packed & row_mask
    packed ^= rows
    flat = packed.reshape(-1)
    np.not_equal(flat[1:], flat[:-1], out=differs)
    differs[n - 1 :: n] = True
    if not differs.all():
        _settle_collisions(keys, rows, differs)
    return cells[0].take(rows) if cells.strides[0] == 0 else np.take_along_axis(cells, rows, 1)


def _settle_collisions(keys: np.ndarray, rows: np.ndarray, differs: np.ndarray) -> None:
    """Finish a sort that ignored the keys' low bits, by comparing the keys in full.

    `rows`, each column's order, is corrected in place. So is `differs`, which says whether each
    sorted key differs from the next.
    """
    n = keys.shape[1]
    full_keys = keys.take(rows + np.arange(0, keys.size, n)[:, None])
    unsorted = np.flatnonzero((full_keys[:, 1:] < full_keys[:, :-1]).any(axis=1))
    if len(unsorted):
        # These columns are almost sorted, which a stable sort finishes in about one pass.
        order = full_keys[unsorted].argsort(axis=1, kind="stable")
        full_keys[unsorted] = np.take_along_axis(full_keys[unsorted], order, 1)
        rows[unsorted] = np.take_along_axis(rows[unsorted], order, 1)
    flat = full_keys.reshape(-1)
    np.not_equal(flat[1:], flat[:-1], out=differs)
