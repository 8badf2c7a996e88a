"""Sort columns with NumPy's vectorised `sort`, carrying each row's cell in the key's low bits."""

import numpy as np

from fkf_dask.kernels.arrays import order_keys

_CACHED_VALUES = 2**16


def sort_cells(columns: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's cells in order of value, and which of them end a run of equal values.

    `columns` is (columns, rows), as are both results; `cells` broadcasts to that shape.
    """
    ordered = np.empty(columns.shape, cells.dtype)
    run_ends = np.empty(columns.shape, bool)
    cells = np.broadcast_to(cells, columns.shape)
    step = max(1, _CACHED_VALUES // columns.shape[1])
    for start in range(0, len(columns), step):
        part = slice(start, start + step)
        keys = order_keys(columns[part])
        sort = _sort_narrow if keys.itemsize == 4 else _sort_wide
        ordered[part] = sort(keys, cells[part], run_ends[part].reshape(-1)[:-1])
    run_ends[:, -1] = True
    return ordered, run_ends


def _sort_narrow(keys: np.ndarray, cells: np.ndarray, differs: np.ndarray) -> np.ndarray:
    bits = 8 * cells.itemsize
    small = -(2**31 >> bits) <= keys[0, 0] < 2**31 >> bits  # Spares floats the next two passes.
    small = small and -(2**31 >> bits) <= keys.min() and keys.max() < 2**31 >> bits
    packed: np.ndarray = keys.astype(np.int32 if small else np.int64, order="C")
    packed <<= bits
    packed |= cells[0].astype(packed.dtype) if cells.strides[0] == 0 else cells
    packed.sort(axis=1)
    ordered = packed.astype(cells.dtype)
    packed >>= bits
    flat = packed.reshape(-1)
    np.not_equal(flat[1:], flat[:-1], out=differs)
    return ordered


def _sort_wide(keys: np.ndarray, cells: np.ndarray, differs: np.ndarray) -> np.ndarray:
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
    n = keys.shape[1]
    full = keys.take(rows + np.arange(0, keys.size, n)[:, None])
    unsorted = np.flatnonzero((full[:, 1:] < full[:, :-1]).any(axis=1))
    if len(unsorted):
        # These columns are almost sorted, which a stable sort finishes in about one pass.
        order = full[unsorted].argsort(axis=1, kind="stable")
        full[unsorted] = np.take_along_axis(full[unsorted], order, 1)
        rows[unsorted] = np.take_along_axis(rows[unsorted], order, 1)
    flat = full.reshape(-1)
    np.not_equal(flat[1:], flat[:-1], out=differs)
