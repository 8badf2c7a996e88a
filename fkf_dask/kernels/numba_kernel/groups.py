"""Every group's widest gaps in one sweep: a group's lead turns only at that group's own rows."""

from typing import Any

import numpy as np

from fkf_dask.kernels.entries import Entries, Swept
from fkf_dask.kernels.numba_kernel.jit import entry, inner


def sweep_groups(entries: Entries, firsts: np.ndarray, sizes: np.ndarray, rest: bool) -> Swept:
    """`sizes` is (columns, groups). Without `rest`, the last group is the one to compare with."""
    state = np.zeros((*sizes.shape, 8))
    state[:, :, 7] = sizes
    _sweep(*entries, firsts, rest, state)
    return Swept(*np.moveaxis(state, 2, 0)[:6])


@inner
def _meet(own: Any, rows: float, total: float, passed: Any, values: Any) -> None:
    """A group gains so many rows in a run. The pairs are of before the run, and after it."""
    low, high = own[6] - passed[0] * own[7], own[6] + rows * total - passed[1] * own[7]
    own[6] += rows * total
    own[1], own[3] = values[1] if high > own[0] else own[1], values[0] if low < own[2] else own[3]
    own[0], own[2] = max(high, own[0]), min(low, own[2])


@entry
def _sweep(starts: Any, values: Any, groups: Any, firsts: Any, rest: bool, state: Any) -> None:
    """A group's state is the fields of `Swept`, then c N, and then s."""
    count = state.shape[1]
    for column in range(len(state)):
        own, at, stop = state[column], np.uintp(starts[column]), np.uintp(starts[column + 1])
        for index in range(at, stop):
            group, value = np.uintp(groups[index]), values[index]
            own[group, 4] += 1
            own[group, 5] += value if value == value else 0
        total = zeros = passed = last = 0.0
        for other in range(0 if rest else count - 1, count):
            total, zeros = total + own[other, 7], zeros + own[other, 7] - own[other, 4]
        below_zero = True
        while below_zero or at < stop:
            if below_zero and (at == stop or values[at] > 0):
                for other in range(count):
                    rows = own[other, 7] - own[other, 4]
                    _meet(own[other], rows, total, (passed, passed + zeros), (last, 0.0))
                below_zero, passed, last = False, passed + zeros, 0.0 if zeros else last
                continue
            end, value, reached = at, values[at], passed
            while end == at or (end < stop and not firsts[end]):
                reached += rest or groups[end] == count - 1
                end += np.uintp(1)
            for index in range(at, end):
                _meet(own[np.uintp(groups[index])], 1.0, total, (passed, reached), (last, value))
            at, passed, last = end, reached, value if reached > passed else last
