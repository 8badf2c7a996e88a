"""Find every group's widest gaps from a reference in one sweep of each sorted column.

A group's *lead* is its distribution function minus the reference's, scaled to a whole number:
c N - r s, once c of the group's s rows and r of the reference's N have been passed. It turns only
at that group's own rows, so each row updates one group.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.nonzeros import Entries, GroupLeads
from fkf_dask.kernels.numba_kernel.jit import entry, inner
from fkf_dask.kernels.numba_kernel.simd import advance, pointer

# The fields of a group's state. The first six are those of `GroupLeads`, in its order.
_HIGHEST, _HIGHEST_AT, _LOWEST, _LOWEST_AT, _STORED, _SUM = range(6)
_SCALED_COUNT = 6  # c N
_SIZE = 7  # s
_N_FIELDS = 8


def sweep_groups(entries: Entries, firsts: np.ndarray, sizes: np.ndarray, rest: bool) -> GroupLeads:
    """Return how far each group's distribution function gets above and below a reference's.

    `entries` are each column's sorted values other than zero, and `firsts` is true where a run of
    equal ones begins. `sizes` counts the rows, as (columns, groups). With `rest`, each group is
    compared with all other rows; without it, with the last group.
    """
    state = np.zeros((*sizes.shape, _N_FIELDS))
    state[:, :, _SIZE] = sizes
    _sweep(entries.starts, (entries.values, entries.groups, firsts.view(np.uint8)), rest, state)
    return GroupLeads(*np.moveaxis(state, 2, 0)[: _SUM + 1])


@inner
def _add_rows(group: Any, rows: float, total: float, passed: Any, values: Any) -> None:
    """Add `rows` rows of equal value to a group's state, and update its highest and lowest lead.

    `total` is the number of reference rows. `passed` holds how many of them come before this run of
    equal values, and how many up to its end. `values` holds the value to record for a new lowest
    lead, which is before the run, and for a new highest, which is after it.
    """
    highest, highest_at = group[_HIGHEST], group[_HIGHEST_AT]
    lowest, lowest_at = group[_LOWEST], group[_LOWEST_AT]
    before, after = group[_SCALED_COUNT], group[_SCALED_COUNT] + rows * total
    low, high = before - passed[0] * group[_SIZE], after - passed[1] * group[_SIZE]
    group[_HIGHEST], group[_HIGHEST_AT] = (
        max(high, highest),
        values[1] if high > highest else highest_at,
    )
    group[_LOWEST], group[_LOWEST_AT] = min(low, lowest), values[0] if low < lowest else lowest_at
    group[_SCALED_COUNT] = after


@entry
def _sweep(starts: Any, entries: Any, rest: bool, state: Any) -> None:
    """Walk up each sorted column, and record every group's highest and lowest lead in `state`.

    `entries` is (values, groups, whether each begins a run), and `starts` says where each column's
    begin. `state` is (columns, groups, fields), and zero but for the groups' sizes.
    """
    values, groups, firsts = pointer(entries[0]), pointer(entries[1]), pointer(entries[2])
    n_groups = state.shape[1]
    for column in range(len(state)):
        fields = pointer(state[column])
        position, stop = starts[column], starts[column + 1]
        first_positive = position
        for index in range(position, stop):
            group = advance(fields, _N_FIELDS * groups[index])
            value = values[index]
            group[_STORED] += 1
            group[_SUM] += value if value == value else 0
            first_positive += not value > 0
        # Of the reference rows: how many there are, are zero and are passed, and the last's value.
        total = zeros = passed = last = 0.0
        for offset in range(
            0 if rest else _N_FIELDS * n_groups - _N_FIELDS, _N_FIELDS * n_groups, _N_FIELDS
        ):
            total = total + fields[offset + _SIZE]
            zeros = zeros + fields[offset + _SIZE] - fields[offset + _STORED]
        for limit in (first_positive, stop):
            while position < limit:
                end = position + 1
                value = values[position]
                reached = passed + (rest | (groups[position] == n_groups - 1))
                while end < limit and not firsts[end]:
                    reached += rest | (groups[end] == n_groups - 1)
                    end += 1
                while position < end:
                    _add_rows(
                        advance(fields, _N_FIELDS * groups[position]),
                        1,
                        total,
                        (passed, reached),
                        (last, value),
                    )
                    position += 1
                passed, last = reached, value if reached > passed else last
            # The zeros come between the two passes. After the second, this range is empty.
            for number in range(n_groups * (first_positive >= 0)):
                group = advance(fields, _N_FIELDS * number)
                group_zeros = group[_SIZE] - group[_STORED]
                _add_rows(group, group_zeros, total, (passed, passed + zeros), (last, 0.0))
            first_positive = -1
            passed, last = passed + zeros, 0.0 if zeros else last
