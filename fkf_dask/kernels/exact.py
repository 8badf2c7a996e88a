"""Statistics as exact fractions, and their sum rounded once.

Every path through the kernels ends here, so equal scores are equal to the last bit, whichever
path, kernel or block produced them. Ranking and p-values then need no tolerance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Gaps(NamedTuple):
    """Each scheme's statistic as a fraction: whole numbers in float64, (schemes, columns)."""

    numerator: np.ndarray
    denominator: np.ndarray  # May have one column, which then serves all.
    missing: np.ndarray | None = None  # Each column's missing values, if counted on the way.

    @classmethod
    def zeros(cls, schemes: int, columns: int) -> "Gaps":
        return cls(np.zeros((schemes, columns)), np.ones((schemes, columns)))

    def put(self, columns: slice | np.ndarray, other: "Gaps") -> None:
        self.numerator[:, columns] = other.numerator
        self.denominator[:, columns] = other.denominator

    def values(self) -> np.ndarray:
        return self.numerator / self.denominator


class Ceilings(NamedTuple):
    """For each column, a number that its score cannot exceed; and its missing values."""

    scores: np.ndarray
    missing: np.ndarray


def gaps_between(found: np.ndarray, sizes: Sequence[np.ndarray]) -> Gaps:
    """The exact difference of two distribution functions known as rounded floats.

    `found` is (2, schemes, columns); `sizes` holds a (slices, 1 or columns) array for each scheme.
    """
    highest, lowest = found
    gaps = Gaps.zeros(*highest.shape)
    for scheme, slice_sizes in enumerate(sizes):
        options = np.unique(slice_sizes)[:, None] if slice_sizes.shape[1] == 1 else slice_sizes
        options = np.maximum(options, 1).astype(np.float64)
        high_count, high_size = _fraction(highest[scheme], options)
        low_count, low_size = _fraction(lowest[scheme], options)
        gaps.numerator[scheme] = high_count * low_size - low_count * high_size
        gaps.denominator[scheme] = high_size * low_size
    return gaps


def _fraction(value: np.ndarray, options: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Distinct fractions over sizes a and b differ by 1 / (a b) or more. Within the row limit that
    # is far above rounding error, so the nearest fraction is the true one.
    size = np.broadcast_to(options[0], value.shape)
    error = np.abs(np.rint(value * size) / size - value)
    for option in options[1:]:
        other = np.abs(np.rint(value * option) / option - value)
        size = np.where(other < error, option, size)
        np.minimum(error, other, out=error)
    return np.rint(value * size), size


def fuse(gaps: Gaps) -> np.ndarray:
    """The sum over the schemes, carried in twice float64's precision and rounded at the end."""
    if gaps.denominator.shape[1] == 1:  # One denominator for all columns: add whole numbers.
        common = math.lcm(*gaps.denominator[:, 0].astype(int).tolist())
        if common * len(gaps.numerator) < 2**53:
            return (gaps.numerator * (common / gaps.denominator)).sum(axis=0) / common
    total = np.zeros(gaps.numerator.shape[1])
    carry = np.zeros_like(total)
    for numerator, denominator in zip(gaps.numerator, gaps.denominator, strict=True):
        quotient = numerator / denominator
        # Products of halves are exact (Dekker), which gives the division's remainder exactly.
        (q_high, q_low), (d_high, d_low) = _halves(quotient), _halves(denominator)
        product = quotient * denominator
        lost = q_high * d_high - product + q_high * d_low + q_low * d_high + q_low * d_low
        carry += (numerator - product - lost) / denominator
        # Knuth's two-sum gives what the addition rounds away.
        previous, total = total, total + quotient
        added = total - previous
        carry += (previous - (total - added)) + (quotient - added)
    return total + carry


def _halves(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high


def widest(highest: np.ndarray, lowest: np.ndarray, axis: int) -> np.ndarray:
    """The pair (highest, lowest) where the two lie furthest apart along `axis`."""
    at = np.expand_dims((highest - lowest).argmax(axis), axis)
    return np.stack([np.take_along_axis(f, at, axis).squeeze(axis) for f in (highest, lowest)])


def envelopes(counts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest and lowest of `counts / sizes` along axis 0, skipping slices of size 0."""
    weights = 1 / np.maximum(sizes, 1)
    functions = counts * (weights.astype(np.float32) if counts.dtype == np.float32 else weights)
    highest = functions.max(axis=0)
    if sizes.all():
        return highest, functions.min(axis=0)
    return highest, np.minimum(highest, (functions + (sizes == 0)).min(axis=0))


def scaled_envelopes(
    counts: np.ndarray, sizes: np.ndarray, scale: int
) -> tuple[np.ndarray, np.ndarray]:
    """`scale` times the same, in whole numbers. Slices of one size compare as plain counts."""
    dtype = np.min_scalar_type(scale)
    found: list[np.ndarray] = []
    for size in (distinct := set(sizes.tolist())):
        first, *others = np.flatnonzero(sizes == size).tolist()
        most = least = counts[first]
        for other in others:
            most, least = np.maximum(most, counts[other]), np.minimum(least, counts[other])
        if len(distinct) > 1:
            most, least = most.astype(dtype), least.astype(dtype)
            most *= scale // size
            least *= scale // size
        if found:
            most, least = (
                np.maximum(found[0], most, out=most),
                np.minimum(found[1], least, out=least),
            )
        found = [most, least]
    return found[0], found[1]
