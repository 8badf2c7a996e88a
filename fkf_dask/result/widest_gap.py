"""Where one column's widest gap lies, and between which slices."""

from typing import NamedTuple

import numpy as np


class Widest(NamedTuple):
    gap: float
    scheme: int
    threshold: float  # The gap is that of the shares at or below this. NaN: of missing values.
    floor: float  # The lower of the two shares.
    highest: int  # The slice with that share: its values lie highest.
    lowest: int


def widest_gap(values: np.ndarray, schemes: dict[int, np.ndarray], omit: bool) -> Widest:
    """`schemes` hold each row's slice, or -1. Among equal gaps, the first is taken."""
    missing = np.isnan(values)
    used = (next(iter(schemes.values())) >= 0) & ~(missing & omit)
    rows = np.flatnonzero(used & ~missing)
    order = np.r_[np.flatnonzero(used & missing), rows[np.argsort(values[rows])]]
    ordered, best = values[order], Widest(0.0, next(iter(schemes)), np.nan, 0.0, 0, 0)
    ends = np.flatnonzero((ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[1:]))
    for scheme, labels in schemes.items() if len(ends) else ():
        labels = labels[order].astype(np.min_scalar_type(labels.max()))
        sizes, turns = np.bincount(labels), np.empty(len(labels))
        firsts = np.repeat(sizes.cumsum() - sizes, sizes)
        turns[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - firsts
        # The highest function is the most that any has reached; the lowest, the least left behind.
        high = np.maximum.accumulate((turns + 1) / sizes[labels])
        low = np.minimum.accumulate((turns / sizes[labels])[::-1])[::-1]
        gaps = (high[ends] - low[ends + 1]).round(12)
        if gaps.max() > best.gap:
            end = ends[gaps.argmax()]
            counts = np.bincount(labels[: end + 1], minlength=len(sizes))
            shares = counts / np.where(sizes > 0, sizes, np.nan)
            pair = int(np.nanargmin(shares)), int(np.nanargmax(shares))
            best = Widest(float(gaps.max()), scheme, ordered[end], low[end + 1], *pair)
    return best
