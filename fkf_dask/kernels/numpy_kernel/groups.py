"""Every group's widest gaps at once: a group's lead turns only at that group's own rows."""

import numpy as np

from fkf_dask.kernels.nonzeros import Entries, Swept


def sweep_groups(entries: Entries, firsts: np.ndarray, sizes: np.ndarray, rest: bool) -> Swept:
    """`sizes` is (columns, groups). Without `rest`, the last group is the one to compare with."""
    (width, count), (starts, values, groups) = sizes.shape, entries
    columns = np.repeat(np.arange(width), np.diff(starts))
    slots = columns * count + groups
    stored = np.bincount(slots, minlength=sizes.size).reshape(sizes.shape)
    sums = np.bincount(slots, np.where(values == values, values, 0), sizes.size)

    # Each group's zeros become one entry, of so many rows.
    zeros_at = starts[:-1] + np.bincount(columns, ~(values > 0), width).astype(int)
    firsts = np.r_[firsts, True]
    firsts[starts], firsts[zeros_at] = True, True
    places, each = np.repeat(zeros_at, count), np.tile(np.arange(count), width)
    values, firsts = np.insert(values, places, 0), np.insert(firsts[:-1], places, each == 0)
    rows = np.insert(np.ones(len(groups)), places, (sizes - stored).reshape(-1))
    groups = np.insert(groups, places, each)

    # By run: the compared rows before and after it, and the last value that one of those had.
    runs, heads = firsts.cumsum() - 1, np.flatnonzero(firsts)
    compared = np.add.reduceat(rows if rest else rows * (groups == count - 1), heads)
    totals = sizes.sum(axis=1) if rest else sizes[:, -1]
    owners = np.searchsorted(starts + count * np.arange(width + 1), heads, "right") - 1
    after = compared.cumsum() - (totals.cumsum() - totals)[owners]
    latest = np.maximum.accumulate(np.arange(len(heads)) * (compared > 0))
    lasts = np.r_[0, values[heads[latest[:-1]]]]

    # By group, and within it by column and value.
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")
    runs, rows, lengths = runs[order], rows[order], (stored + 1).T.reshape(-1)
    size, begins = sizes.T.reshape(-1), lengths.cumsum() - lengths
    own = rows.cumsum() - np.repeat(size.cumsum() - size, lengths)
    size, total = np.repeat(size, lengths), totals[owners[runs]]
    found = []
    for sign, leads, at in (
        (1, own * total - after[runs] * size, values[heads]),
        (-1, (after - compared)[runs] * size - (own - rows) * total, lasts),
    ):
        most = np.maximum.reduceat(leads, begins)
        hits = np.flatnonzero(leads == np.repeat(most, lengths))
        found += [sign * np.maximum(most, 0), at[runs[hits[np.searchsorted(hits, begins)]]]]
    tables = [x.reshape(count, width).T for x in found]
    return Swept._make([*tables, stored, sums.reshape(sizes.shape)])
