"""Find where an ordered response is cut: at its quantiles, at its counts, or where the user says.

Everything here goes by weight, so that a row of weight 3 counts as three rows would.
"""

import bisect
import heapq
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import SliceOptions

_WEIGHT_DECIMALS = 6  # Sums of weights that agree in these count as equal.


class Distribution(NamedTuple):
    """A response's distinct values, rising, with how much of it lies below each and in all."""

    values: np.ndarray
    rows_below: np.ndarray  # One longer than `values`.
    weight_below: np.ndarray  # Likewise. Without weights, it is `rows_below`.

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None) -> "Distribution":
        """Tally a response that has a value, and perhaps a weight, for each row."""
        distinct, counts = np.unique(values, return_counts=True)
        masses = None if weights is None else np.bincount(distinct.searchsorted(values), weights)
        return cls.from_tallies(distinct, counts, masses)

    @classmethod
    def from_tallies(
        cls, values: np.ndarray, counts: np.ndarray, masses: np.ndarray | None
    ) -> "Distribution":
        """Add up the rows at each of the distinct `values`, and their weights if they have any."""
        rows_below = np.r_[0, counts.cumsum()]
        if masses is None:
            return cls(values, rows_below, rows_below)
        return cls(values, rows_below, np.r_[0, masses.cumsum()].round(_WEIGHT_DECIMALS))

    def weights_between(self, borders: np.ndarray) -> np.ndarray:
        """Return the weight between each two `borders`, which are positions among the values."""
        return np.diff(self.weight_below[borders]).round(_WEIGHT_DECIMALS)

    @property
    def class_sizes(self) -> np.ndarray:
        """What each value counts as, if it is a class: its weight, or its rows if they are more.

        A rare class that was sampled in full has many rows, however light they are.
        """
        return np.maximum(
            np.diff(self.weight_below).round(_WEIGHT_DECIMALS), np.diff(self.rows_below)
        )


def ordered_schemes(response: Distribution, kind: str, options: SliceOptions) -> list[np.ndarray]:
    """Return each scheme's borders, from 0 to the number of values, as positions among those."""
    below = response.weight_below
    counts = options.slices or range(3, default_slice_count(below[-1]) + 1)
    if options.cuts:
        # Python compares integers and floats exactly, where NumPy would round one of them.
        named = [
            (
                f"cuts {list(cuts)}",
                [bisect.bisect_left(response.values, c, key=_item) for c in cuts],
            )
            for cuts in options.cuts
        ]
    else:
        rule = _count_starts if kind == "count" else _quantile_starts
        named = [(f"{count} slices", rule(response, count)) for count in counts]
    schemes = []
    for name, starts in named:
        borders = _merge_small(np.unique(below[[0, *starts, -1]]), options.min_slice_size)
        if len(borders) < 3:
            raise _too_few_slices(name, kind, below[-1], options.min_slice_size)
        schemes.append(np.r_[below.searchsorted(borders[:-1]), len(response.values)])
    return schemes


def default_slice_count(total_weight: float) -> int:
    """Return the number of slices in the finest default scheme: ln n rounded up, and 3 at least."""
    return max(3, math.ceil(math.log(total_weight)))


def _too_few_slices(name: str, kind: str, total: float, least: int) -> InputError:
    if kind == "survival":
        return InputError(
            f"There are too few events to slice: with {name}, the times make fewer than two slices "
            f"of {least} rows or more. Use other slices or cuts, or a lower min_slice_size."
        )
    return InputError(
        f"With {name}, the {kind} response's {total:,.15g} rows make fewer than two slices of "
        f"{least} rows or more. Use another response_type, other slices or cuts, or a lower "
        "min_slice_size."
    )


def _item(value: np.generic) -> Any:
    return value.item()


def _count_starts(response: Distribution, count: int) -> list[int]:
    """Return where slices begin if each of 0 to `count` - 2 has its own, and the rest share one."""
    return list(range(1, np.count_nonzero(response.values < count - 1) + 1))


def _quantile_starts(response: Distribution, count: int) -> list[int]:
    """Return where `count` slices begin if the response is cut at its quantiles."""
    total = response.weight_below[-1]
    count = min(count, math.ceil(total))
    passed = -(-(total - 1) * np.arange(count) // count)
    starts = response.weight_below[1:].searchsorted(passed, "right")
    shared = starts[1:][starts[1:] == starts[:-1]]  # A value at two cuts gets a slice of its own.
    return [*starts, *(shared + 1)]


def _merge_small(borders: np.ndarray, least: int) -> np.ndarray:
    """Join each slice that is too small, smallest first, to its smaller neighbour."""

    def size(start: float, stop: float) -> float:
        return round(stop - start, _WEIGHT_DECIMALS)

    remaining = borders.tolist()
    small = [(size(*pair), *pair) for pair in pairwise(remaining) if size(*pair) < least]
    heapq.heapify(small)
    while small and len(remaining) > 2:
        _, start, stop = heapq.heappop(small)
        index = bisect.bisect_left(remaining, start)
        if remaining[index : index + 2] != [start, stop]:  # It has been joined to another since.
            continue
        size_before = size(remaining[index - 1], start) if index else math.inf
        size_after = size(stop, remaining[index + 2]) if index + 2 < len(remaining) else math.inf
        removed = index if size_before <= size_after else index + 1
        del remaining[removed]
        start, stop = remaining[removed - 1 : removed + 1]
        if size(start, stop) < least:
            heapq.heappush(small, (size(start, stop), start, stop))
    return np.array(remaining)
