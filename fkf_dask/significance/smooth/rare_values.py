"""Correct the chi-squared tail where a few rows can make much of the statistic.

Take the statistic in its observed direction. That is a sum over the rows, to which a row adds an
amount that depends on its value and on its response. If each row draws a response at random, or
each response a row, that sum's exact cumulant function says how rare the observed one is. Where it
is less rare than a Gaussian sum would be, the statistic is shrunk to match.

With covariates, a row draws from its own stratum.
"""

from typing import NamedTuple

import numpy as np

_ITERATIONS = 4
_TINY = 1e-300


class Correction(NamedTuple):
    """What the exact cumulants say of some columns' statistics."""

    factors: np.ndarray  # By which to multiply them, for the chi-squared tail.
    floors: np.ndarray  # The chance of the observed value alone, which no p-value can be under.


def correction_for(
    amounts: np.ndarray, row_counts: np.ndarray, response_counts: np.ndarray, sizes: np.ndarray
) -> Correction:
    """Return the correction for sums that lie `sizes` standard deviations above their means.

    Parameters
    ----------
    amounts : array of shape (m, strata, bins of values, bins of the response)
        What a row adds to the sum.
    row_counts : array of shape (m, strata, bins of values)
    response_counts : array of shape (m or 1, strata, bins of the response)
    sizes : array of shape (m,)
    """
    response_counts = np.broadcast_to(response_counts, (len(sizes), *response_counts.shape[1:]))
    shares = _shares(response_counts)
    amounts = amounts - (amounts * shares).sum(axis=-1, keepdims=True)
    first = _drawing_for(amounts, row_counts, shares, sizes)
    # Drawing with replacement overstates the tail, and most if the side that is drawn is rare.
    turned = np.ascontiguousarray(amounts.mT)
    second = _drawing_for(turned, response_counts, _shares(row_counts), sizes)
    factors = np.maximum(first.factors, second.factors)
    return Correction(factors, np.minimum(first.floors, second.floors))


def _shares(counts: np.ndarray) -> np.ndarray:
    return (counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1))[:, :, None]


def _drawing_for(
    amounts: np.ndarray, row_counts: np.ndarray, shares: np.ndarray, sizes: np.ndarray
) -> Correction:
    """Return the correction where each row draws one of the last axis's centred `amounts`."""
    amounts = amounts * ((row_counts[..., None] > 0) & (shares > 0))

    def over_rows(values: np.ndarray) -> np.ndarray:
        return (row_counts * values).sum(axis=(1, 2))

    spreads = np.sqrt(over_rows((amounts**2 * shares).sum(axis=-1)))
    amounts /= np.maximum(spreads, _TINY)[:, None, None, None]
    highest = amounts.max(axis=-1)
    jumps = np.maximum((highest - amounts.min(axis=-1)).max(axis=(1, 2)), 1e-9)
    reachable = np.clip(over_rows(highest), 1e-9, sizes)
    below_highest = amounts - highest[..., None]
    # A Poisson count of the largest jumps would need less of a tilt, so start from that.
    tilts = np.log1p(reachable * jumps) / jumps
    for iteration in range(_ITERATIONS + 1):
        weights = np.exp(tilts[:, None, None, None] * below_highest) * shares
        totals = np.maximum(weights.sum(axis=-1), _TINY)
        weights *= amounts
        means = weights.sum(axis=-1) / totals
        slopes = np.maximum(over_rows(means), 1e-9)
        curvatures = np.maximum(
            over_rows((weights * amounts).sum(axis=-1) / totals - means**2), 1e-9
        )
        if iteration < _ITERATIONS:
            steps = np.log(reachable / slopes) * slopes / curvatures
            tilts = tilts + np.clip(steps, -tilts / 2, 2 * tilts)
    exponents = tilts * (reachable - over_rows(highest)) - over_rows(np.log(totals))
    exponents = np.maximum(exponents, 0)
    floors = np.exp(-exponents) * np.minimum(1, jumps / np.sqrt(2 * np.pi * curvatures))
    return Correction(np.minimum(1, 2 * exponents / sizes**2), floors)
