"""Hold statistics as exact fractions, and add them up with a single rounding.

A *gap* is the highest of a scheme's distribution functions minus the lowest, at one value, and a
column's statistic is its widest gap. Every path through the kernels ends here, so equal scores are
equal to the last bit, whichever path, kernel or block produced them. Ranking and p-values then need
no tolerance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SPLITTER = 2.0**27 + 1  # Veltkamp's constant for float64.


class Gaps(NamedTuple):
    """The Kolmogorov statistic of each scheme and column, as an exact fraction.

    Both parts are whole numbers in float64, of shape (schemes, columns).
    """

    numerator: np.ndarray
    denominator: np.ndarray  # May have one column, which then serves all.
    missing: np.ndarray | None = None  # Each column's missing values, if counted on the way.

    @classmethod
    def zeros(cls, schemes: int, columns: int) -> "Gaps":
        """Return statistics of 0 / 1 for so many schemes and columns."""
        return cls(np.zeros((schemes, columns)), np.ones((schemes, columns)))

    def put(self, columns: slice | np.ndarray, other: "Gaps") -> None:
        """Overwrite the fractions of the given columns with those of `other`."""
        self.numerator[:, columns] = other.numerator
        self.denominator[:, columns] = other.denominator

    def values(self) -> np.ndarray:
        """Return the statistics as floats, of shape (schemes, columns)."""
        return self.numerator / self.denominator


class Ceilings(NamedTuple):
    """An upper bound on each column's score, and each column's count of missing values."""

    scores: np.ndarray
    missing: np.ndarray


def gaps_between(functions: np.ndarray, sizes: Sequence[np.ndarray]) -> Gaps:
    """Recover the exact difference of two distribution functions that are known as rounded floats.

    `functions` is (2, schemes, columns): the higher, then the lower. `sizes` holds the slices'
    sizes, which are the possible denominators: a (slices, 1 or columns) array for each scheme.
    """
    highest, lowest = functions
    gaps = Gaps.zeros(*highest.shape)
    for scheme, slice_sizes in enumerate(sizes):
        candidates = np.unique(slice_sizes)[:, None] if slice_sizes.shape[1] == 1 else slice_sizes
        candidates = np.maximum(candidates, 1).astype(np.float64)
        high_count, high_size = _nearest_fraction(highest[scheme], candidates)
        low_count, low_size = _nearest_fraction(lowest[scheme], candidates)
        gaps.numerator[scheme] = high_count * low_size - low_count * high_size
        gaps.denominator[scheme] = high_size * low_size
    return gaps


def _nearest_fraction(value: np.ndarray, denominators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and denominator of the fraction that is nearest each value.

    The rows of `denominators` are the candidates.
    """
    # Distinct fractions over sizes a and b differ by 1 / (a b) or more. Within the row limit that
    # is far above rounding error, so the nearest fraction is the true one.
    best = np.broadcast_to(denominators[0], value.shape)
    least_error = np.abs(np.rint(value * best) / best - value)
    for candidate in denominators[1:]:
        error = np.abs(np.rint(value * candidate) / candidate - value)
        best = np.where(error < least_error, candidate, best)
        np.minimum(least_error, error, out=least_error)
    return np.rint(value * best), best


def fuse(gaps: Gaps) -> np.ndarray:
    """Return each column's score: the sum of its statistics over the schemes.

    The sum is carried in twice float64's precision, and rounded at the end.
    """
    if gaps.denominator.shape[1] == 1:  # One denominator for all columns: add whole numbers.
        common = math.lcm(*gaps.denominator[:, 0].astype(int).tolist())
        if common * len(gaps.numerator) < 2**53:
            return (gaps.numerator * (common / gaps.denominator)).sum(axis=0) / common
    total = np.zeros(gaps.numerator.shape[1])
    carry = np.zeros_like(total)
    for numerator, denominator in zip(gaps.numerator, gaps.denominator, strict=True):
        quotient = numerator / denominator
        # Products of halves are exact (Dekker), which gives the division's remainder exactly.
        q_high, q_low = _split_float(quotient)
        d_high, d_low = _split_float(denominator)
        product = quotient * denominator
        lost = q_high * d_high - product + q_high * d_low + q_low * d_high + q_low * d_low
        carry += (numerator - product - lost) / denominator
        # Knuth's two-sum gives what the addition rounds away.
        previous, total = total, total + quotient
        added = total - previous
        carry += (previous - (total - added)) + (quotient - added)
    return total + carry


def _split_float(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each float64 into a high and a low half of its bits, which add up to it exactly."""
    scaled = value * _SPLITTER
    high = scaled - (scaled - value)
    return high, value - high


def widest(highest: np.ndarray, lowest: np.ndarray, axis: int) -> np.ndarray:
    """Return the values of `highest` and `lowest`, stacked, where they differ most along `axis`."""
    index = np.expand_dims((highest - lowest).argmax(axis), axis)
    return np.stack(
        [np.take_along_axis(envelope, index, axis).squeeze(axis) for envelope in (highest, lowest)]
    )


def envelopes(counts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the highest and the lowest of the slices' distribution functions, `counts / sizes`.

    The slices lie along axis 0, and those of size 0 are skipped.
    """
    weights = 1 / np.maximum(sizes, 1)
    functions = counts * (weights.astype(np.float32) if counts.dtype == np.float32 else weights)
    highest = functions.max(axis=0)
    if sizes.all():
        return highest, functions.min(axis=0)
    return highest, np.minimum(highest, (functions + (sizes == 0)).min(axis=0))


def scaled_envelopes(
    counts: np.ndarray, sizes: np.ndarray, scale: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the highest and the lowest of `scale * counts / sizes` over the slices, as integers.

    The slices lie along axis 0, and `scale` is the least common multiple of their sizes. Slices of
    one size compare as plain counts.
    """
    dtype = np.min_scalar_type(scale)
    distinct_sizes = set(sizes.tolist())
    extremes: list[np.ndarray] = []
    for size in distinct_sizes:
        first, *others = np.flatnonzero(sizes == size).tolist()
        most = least = counts[first]
        for other in others:
            most, least = np.maximum(most, counts[other]), np.minimum(least, counts[other])
        if len(distinct_sizes) > 1:
            most, least = most.astype(dtype), least.astype(dtype)
            most *= scale // size
            least *= scale // size
        if extremes:
            most = np.maximum(extremes[0], most, out=most)
            least = np.minimum(extremes[1], least, out=least)
        extremes = [most, least]
    return extremes[0], extremes[1]
