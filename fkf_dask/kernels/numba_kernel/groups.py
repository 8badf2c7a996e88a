"""Every group's widest gaps in one sweep: a group's lead turns only at that group's own rows."""

from typing import Any

import numpy as np

from fkf_dask.kernels.nonzeros import Entries, Swept
from fkf_dask.kernels.numba_kernel.jit import entry, inner
from fkf_dask.kernels.numba_kernel.simd import advance, pointer


def sweep_groups(entries: Entries, firsts: np.ndarray, sizes: np.ndarray, rest: bool) -> Swept:
    """`sizes` is (columns, groups). Without `rest`, the last group is the one to compare with."""
    state = np.zeros((*sizes.shape, 8))
    state[:, :, 7] = sizes
    _sweep(entries.starts, (entries.values, entries.groups, firsts.view(np.uint8)), rest, state)
    return Swept(*np.moveaxis(state, 2, 0)[:6])


@inner
def _meet(own: Any, rows: float, total: float, passed: Any, values: Any) -> None:
    """A group gains so many rows in a run. The pairs are of before the run, and after it."""
    highest, highest_at, lowest, lowest_at = own[0], own[1], own[2], own[3]
    before, after = own[6], own[6] + rows * total
    low, high = before - passed[0] * own[7], after - passed[1] * own[7]
    own[0], own[1] = max(high, highest), values[1] if high > highest else highest_at
    own[2], own[3] = min(low, lowest), values[0] if low < lowest else lowest_at
    own[6] = after


@entry
def _sweep(starts: Any, entries: Any, rest: bool, state: Any) -> None:
    """A group's state is the fields of `Swept`, then c N, and then s."""
    values, groups, firsts = pointer(entries[0]), pointer(entries[1]), pointer(entries[2])
    count = state.shape[1]
    for column in range(len(state)):
        own, at, stop = pointer(state[column]), starts[column], starts[column + 1]
        above = at  # Where the values above zero begin.
        for index in range(at, stop):
            one, value = advance(own, 8 * groups[index]), values[index]
            one[4] += 1
            one[5] += value if value == value else 0
            above += not value > 0
        total = zeros = passed = last = 0.0
        for other in range(0 if rest else 8 * count - 8, 8 * count, 8):
            total, zeros = total + own[other + 7], zeros + own[other + 7] - own[other + 4]
        for limit in (above, stop):
            while at < limit:
                end, value = at + 1, values[at]
                reached = passed + (rest | (groups[at] == count - 1))
                while end < limit and not firsts[end]:
                    reached += rest | (groups[end] == count - 1)
                    end += 1
                while at < end:
                    _meet(advance(own, 8 * groups[at]), 1, total, (passed, reached), (last, value))
                    at += 1
                passed, last = reached, value if reached > passed else last
            for other in range(count * (above >= 0)):
                one = advance(own, 8 * other)
                _meet(one, one[7] - one[4], total, (passed, passed + zeros), (last, 0.0))
            above, passed, last = -1, passed + zeros, 0.0 if zeros else last
