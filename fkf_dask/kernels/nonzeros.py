"""A panel's values other than zero, each column's in order, with the group of each."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import by_column, float_type, is_sparse, order_keys


class Entries(NamedTuple):
    """Column after column. Missing values are the lowest."""

    starts: np.ndarray  # Where each column's begin, and where the last one's stop.
    values: np.ndarray
    groups: np.ndarray  # int32

    def only(self, kept: np.ndarray) -> "Entries":
        at = np.flatnonzero(kept)
        return Entries(np.searchsorted(at, self.starts), self.values[at], self.groups[at])

    def tally(self, marked: np.ndarray, groups: int) -> np.ndarray:
        """How many of these lie in each column and group."""
        at, width = np.flatnonzero(marked), len(self.starts) - 1
        slots = (np.searchsorted(self.starts, at, "right") - 1) * groups + self.groups[at]
        return np.bincount(slots, minlength=width * groups).reshape(width, groups)


def entries_of(panel: Any, groups: np.ndarray) -> Entries:
    """Not yet in order. A row whose group is -1 is left out."""
    if is_sparse(panel):
        entries = Entries(panel.indptr.astype(np.int64), panel.data, groups.take(panel.indices))
    else:
        n, width = panel.shape
        values = by_column(panel).reshape(-1)
        entries = Entries(np.arange(width + 1) * n, values, np.tile(groups, width))
    kept = (entries.values != 0) & (entries.groups >= 0)
    return entries if kept.all() else entries.only(kept)


def in_order(entries: Entries, groups: int) -> tuple[Entries, np.ndarray]:
    """With float64 values; and for each entry, whether it differs from the one before."""
    counts = entries.values.min(initial=1) > 0 and float_type(entries.values) is np.float32
    values, own, keys = _with_groups(entries, groups) if counts else _with_places(entries)
    firsts = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=firsts[1:])
    return Entries(entries.starts, values.astype(np.float64, copy=False), own), firsts


def _sort_columns(packed: np.ndarray, starts: np.ndarray) -> None:
    for start, stop in pairwise(starts.tolist()):
        packed[start:stop].sort()


def _with_groups(entries: Entries, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A positive float's bits are in its order. With the group, counts mostly need only 32."""
    keys, bits = entries.values.astype(np.float32).view(np.uint32), (groups - 1).bit_length()
    keys -= (lowest := keys.min(initial=2**31))
    packed: Any = keys if keys.max(initial=0) < 1 << 32 - bits else keys.astype(np.uint64)
    packed <<= bits
    packed |= entries.groups.view(np.uint32)
    _sort_columns(packed, entries.starts)
    own = np.bitwise_and(packed, (1 << bits) - 1, dtype=np.uint32, casting="unsafe")
    np.right_shift(packed, bits, out=keys, casting="unsafe")
    keys += lowest
    return keys.view(np.float32), own.view(np.int32), keys


def _with_places(entries: Entries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    keys, bits = order_keys(entries.values), len(entries.values).bit_length()
    mask, bound = (1 << bits) - 1, 1 << 63 - bits
    # An entry's place rides in the key's low bits. Where those are taken, they are checked after.
    exact = keys.itemsize == 4 or -bound <= keys.min(initial=0) <= keys.max(initial=0) < bound
    packed = np.left_shift(keys, bits, dtype=np.int64) if exact else keys & ~mask
    packed |= np.arange(len(keys))
    _sort_columns(packed, entries.starts)
    order = packed & mask
    ordered = np.right_shift(packed, bits, out=packed) if exact else _mended(keys, order, entries)
    return entries.values.take(order), entries.groups.take(order), ordered


def _mended(keys: np.ndarray, order: np.ndarray, entries: Entries) -> np.ndarray:
    """Finish `order` where keys differ in their low bits only, and give the keys in that order."""
    ordered, starts = keys.take(order), entries.starts
    falls = np.setdiff1d(np.flatnonzero(ordered[1:] < ordered[:-1]) + 1, starts)
    for column in np.unique(np.searchsorted(starts, falls) - 1).tolist():
        part = slice(starts[column], starts[column + 1])
        again = ordered[part].argsort(kind="stable")
        order[part], ordered[part] = order[part][again], ordered[part][again]
    return ordered


class Swept(NamedTuple):
    """By column and group. A *lead* is c N - r s, where the group has c of its s rows so far.

    The rows that it is compared with, or for the rest all rows, number r so far and N in all.
    """

    highest: np.ndarray  # The lead at its greatest, from 0 up.
    highest_at: np.ndarray  # The lowest value at which it is so.
    lowest: np.ndarray
    lowest_at: np.ndarray
    stored: np.ndarray  # The group's entries.
    sums: np.ndarray  # Of those that are not missing.
