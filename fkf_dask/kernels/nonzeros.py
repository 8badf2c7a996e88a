"""Extract a panel's nonzero values, each with its row's group, and sort them within each column."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import (
    by_column,
    differs_from_previous,
    float_type,
    is_sparse,
    order_keys,
)


class Entries(NamedTuple):
    """A panel's nonzero values, column after column, each with the group of its row.

    Missing values are entries too, and sort lowest.
    """

    starts: np.ndarray  # Where each column's entries begin, and where the last one's stop.
    values: np.ndarray
    groups: np.ndarray  # int32

    def only(self, mask: np.ndarray) -> "Entries":
        """Return the entries where `mask` is true."""
        positions = np.flatnonzero(mask)
        starts = np.searchsorted(positions, self.starts)
        return Entries(starts, self.values[positions], self.groups[positions])

    def tally(self, mask: np.ndarray, n_groups: int) -> np.ndarray:
        """Count the entries where `mask` is true, in an array of shape (columns, groups)."""
        positions = np.flatnonzero(mask)
        width = len(self.starts) - 1
        slots = (np.searchsorted(self.starts, positions, "right") - 1) * n_groups
        slots += self.groups[positions]
        return np.bincount(slots, minlength=width * n_groups).reshape(width, n_groups)


class _SortedEntries(NamedTuple):
    """Entries sorted within each column: their values, groups and integer sort keys."""

    values: np.ndarray
    groups: np.ndarray
    keys: np.ndarray  # Equal just where the values tie.


def entries_of(panel: Any, groups: np.ndarray) -> Entries:
    """Return the nonzero values of a dense or CSC panel, unsorted, each with its row's group.

    `groups` has each row's group. A row whose group is -1 is left out.
    """
    if is_sparse(panel):
        entries = Entries(panel.indptr.astype(np.int64), panel.data, groups.take(panel.indices))
    else:
        n, width = panel.shape
        values = by_column(panel).reshape(-1)
        entries = Entries(np.arange(width + 1) * n, values, np.tile(groups, width))
    used = (entries.values != 0) & (entries.groups >= 0)
    return entries if used.all() else entries.only(used)


def sort_entries(entries: Entries, n_groups: int) -> tuple[Entries, np.ndarray]:
    """Sort each column's entries by value.

    Return them with float64 values, and a mask of those that differ from the entry before.
    """
    if entries.values.min(initial=1) > 0 and float_type(entries.values) is np.float32:
        values, groups, keys = _sort_with_groups(entries, n_groups)
    else:
        values, groups, keys = _sort_with_positions(entries)
    return Entries(entries.starts, _as_nonzero_float64(values), groups), differs_from_previous(keys)


def _as_nonzero_float64(values: np.ndarray) -> np.ndarray:
    """Convert nonzero values to float64, such that each stays on its side of zero."""
    with np.errstate(over="ignore", under="ignore"):
        converted = values.astype(np.float64, copy=False)
    if values.itemsize > converted.itemsize:
        vanished = converted == 0
        converted[vanished] = np.copysign(
            np.finfo(np.float64).smallest_subnormal, converted[vanished]
        )
    return converted


def _sort_columns(packed: np.ndarray, starts: np.ndarray) -> None:
    """Sort each column's stretch of `packed` in place. The stretches are cut at `starts`."""
    for start, stop in pairwise(starts.tolist()):
        packed[start:stop].sort()


def _sort_with_groups(entries: Entries, n_groups: int) -> _SortedEntries:
    """Sort each column's positive float32 entries, with the group packed into the key's low bits.

    A positive float's bits sort as it does. Counts mostly need only 32 bits, even with the group.
    """
    keys = entries.values.astype(np.float32).view(np.uint32)
    bits = (n_groups - 1).bit_length()
    lowest = keys.min(initial=2**31)
    keys -= lowest
    packed: Any = keys if keys.max(initial=0) < 1 << (32 - bits) else keys.astype(np.uint64)
    packed <<= bits
    packed |= entries.groups.view(np.uint32)
    _sort_columns(packed, entries.starts)
    groups = np.bitwise_and(packed, (1 << bits) - 1, dtype=np.uint32, casting="unsafe")
    np.right_shift(packed, bits, out=keys, casting="unsafe")
    keys += lowest
    return _SortedEntries(keys.view(np.float32), groups.view(np.int32), keys)


def _sort_with_positions(entries: Entries) -> _SortedEntries:
    """Return each column's stored entries in order of value, with their groups and sort keys.

    An entry's index is packed into its key's low bits, so that a plain sort gives the order. Where
    64-bit keys lose bits to that, a second step orders the entries that came to tie.
    """
    keys = order_keys(entries.values)
    bits = len(entries.values).bit_length()
    mask = (1 << bits) - 1
    bound = 1 << (63 - bits)
    # Keys that leave no room for the position lose their low bits, and are checked after the sort.
    has_room = keys.itemsize == 4 or -bound <= keys.min(initial=0) <= keys.max(initial=0) < bound
    packed = np.left_shift(keys, bits, dtype=np.int64) if has_room else keys & ~mask
    packed |= np.arange(len(keys))
    _sort_columns(packed, entries.starts)
    order = packed & mask
    if has_room:
        sorted_keys = np.right_shift(packed, bits, out=packed)
    else:
        sorted_keys = _finish_sort(keys, order, entries.starts)
    return _SortedEntries(entries.values.take(order), entries.groups.take(order), sorted_keys)


def _finish_sort(keys: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Correct, in place, an `order` that sorts each column's keys by their high bits alone.

    Return the keys in the corrected order. The columns begin at `starts`.
    """
    sorted_keys = keys.take(order)
    descents = np.setdiff1d(np.flatnonzero(sorted_keys[1:] < sorted_keys[:-1]) + 1, starts)
    for column in np.unique(np.searchsorted(starts, descents) - 1).tolist():
        part = slice(starts[column], starts[column + 1])
        correction = sorted_keys[part].argsort(kind="stable")
        order[part] = order[part][correction]
        sorted_keys[part] = sorted_keys[part][correction]
    return sorted_keys


class GroupLeads(NamedTuple):
    """How far each group's distribution function gets above and below that of the compared rows.

    Every array has shape (columns, groups). The difference is kept as a whole number, the *lead*
    c N - r s. The group has c of its s rows at or below a value, and the compared rows have r of
    their N. Those are the reference group's rows or, against the rest, all rows.
    """

    highest: np.ndarray  # The greatest lead, from 0 up.
    highest_at: np.ndarray  # The lowest value at which it is reached.
    lowest: np.ndarray  # The least lead, from 0 down.
    lowest_at: np.ndarray
    stored: np.ndarray  # The number of the group's entries.
    sums: np.ndarray  # The sum of those that are not missing.
