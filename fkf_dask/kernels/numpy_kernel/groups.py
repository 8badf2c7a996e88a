"""Find every group's widest gaps from the rows that it is compared with, in one sweep.

A group's *lead* is its distribution function minus theirs, scaled to a whole number (see
`GroupLeads`). It rises only at that group's rows, so its extremes lie just after and just before
those.
"""

import numpy as np

from fkf_dask.kernels.nonzeros import Entries, GroupLeads


def sweep_groups(
    entries: Entries, run_starts: np.ndarray, sizes: np.ndarray, rest: bool
) -> GroupLeads:
    """Find how far each group's distribution function gets above and below that of other rows.

    With `rest`, each group is compared with all the others, and else with the last group. `entries`
    are the sorted nonzero values, and `run_starts` flags those that differ from the one before.
    `sizes` counts each group's rows, and is (columns, groups).
    """
    width, n_groups = sizes.shape
    starts, values, groups = entries
    columns = np.repeat(np.arange(width), np.diff(starts))
    slots = columns * n_groups + groups
    stored = np.bincount(slots, minlength=sizes.size).reshape(sizes.shape)
    sums = np.bincount(slots, np.where(values == values, values, 0), sizes.size)

    # Each group's zeros become one entry, which weighs as many rows as it stands for.
    zero_positions = starts[:-1] + np.bincount(columns, ~(values > 0), width).astype(int)
    run_starts = np.r_[run_starts, True]
    run_starts[starts] = True
    run_starts[zero_positions] = True
    insertions = np.repeat(zero_positions, n_groups)
    inserted_groups = np.tile(np.arange(n_groups), width)
    values = np.insert(values, insertions, 0)
    run_starts = np.insert(run_starts[:-1], insertions, inserted_groups == 0)
    weights = np.insert(np.ones(len(groups)), insertions, (sizes - stored).reshape(-1))
    groups = np.insert(groups, insertions, inserted_groups)

    # By run of equal values: the compared rows in it and up to its end, and the last value that a
    # compared row had before it.
    runs = run_starts.cumsum() - 1
    heads = np.flatnonzero(run_starts)
    compared = np.add.reduceat(weights if rest else weights * (groups == n_groups - 1), heads)
    totals = sizes.sum(axis=1) if rest else sizes[:, -1]
    run_columns = np.searchsorted(starts + n_groups * np.arange(width + 1), heads, "right") - 1
    compared_so_far = compared.cumsum() - (totals.cumsum() - totals)[run_columns]
    latest = np.maximum.accumulate(np.arange(len(heads)) * (compared > 0))
    previous_values = np.r_[0, values[heads[latest[:-1]]]]

    # By group, and within it by column and value.
    order = np.argsort(groups.astype(np.min_scalar_type(n_groups)), kind="stable")
    runs = runs[order]
    weights = weights[order]
    lengths = (stored + 1).T.reshape(-1)
    size = sizes.T.reshape(-1)
    begins = lengths.cumsum() - lengths
    group_so_far = weights.cumsum() - np.repeat(size.cumsum() - size, lengths)
    size = np.repeat(size, lengths)
    total = totals[run_columns[runs]]
    leads_after = group_so_far * total - compared_so_far[runs] * size
    lags_before = (compared_so_far - compared)[runs] * size - (group_so_far - weights) * total
    fields = []
    for sign, leads, thresholds in (
        (1, leads_after, values[heads]),
        (-1, lags_before, previous_values),
    ):
        most = np.maximum.reduceat(leads, begins)
        hits = np.flatnonzero(leads == np.repeat(most, lengths))
        fields.append(sign * np.maximum(most, 0))
        fields.append(thresholds[runs[hits[np.searchsorted(hits, begins)]]])
    tables = [field.reshape(n_groups, width).T for field in fields]
    return GroupLeads._make([*tables, stored, sums.reshape(sizes.shape)])
