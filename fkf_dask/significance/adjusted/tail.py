"""Turn the moments at a column's thresholds into the chance of its widest gap at any of them."""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.ranking import rounded
from fkf_dask.significance.adjusted.range_law import RangeLaw
from fkf_dask.significance.gaussian import hazard, log_tail, quantile
from fkf_dask.significance.two_groups import SMALLEST

_LEAST_SKEWNESS = 1e-3  # Less would lose the digits of the saddlepoint, and changes nothing.
_MOST_CORRELATION = 0.999
_MANTISSA_BITS = 20


class Moments(NamedTuple):
    """The null of the sums at some thresholds, in arrays whose first axis is the threshold.

    A column that has fewer thresholds than others has a `spread` of 0 for the rest.
    """

    gap: np.ndarray  # What was observed.
    spread: np.ndarray  # The standard deviation of the gap's leading direction.
    #: The third cumulant over the second, for the probe that varies most. If a rare value meets a
    #: rare class, this is what one such row adds.
    jump: np.ndarray
    #: 1 where that probe's jumps are alone, and 0 where another's are as likely.
    asymmetry: np.ndarray
    step: np.ndarray  # The spacing of the values that the gap can take.
    correlation: np.ndarray  # With the sums at the threshold before.


def pvalues_from(moments: Moments, law: RangeLaw, one_sided: bool) -> np.ndarray:
    """Return the chance that some threshold has a gap as wide as the widest that was observed.

    With `one_sided`, only gaps in the direction of a positive `jump` count.
    """
    widest = moments.gap.max(axis=0)
    chances = _chances_at_each(widest, moments, law, one_sided)
    correlations = np.clip(moments.correlation, 0, _MOST_CORRELATION)
    pvalues = np.where(widest > 0, _chance_at_any(chances, correlations, law), 1)
    # Rounded, so that the last digits of a sum, which may differ between blocks, do not show.
    return np.clip(rounded(pvalues, _MANTISSA_BITS), SMALLEST, 1)


def _chances_at_each(
    widest: np.ndarray, moments: Moments, law: RangeLaw, one_sided: bool
) -> np.ndarray:
    """Return the chance of a gap of `widest` at each threshold by itself."""
    exists = moments.spread > 0
    spread = np.where(exists, moments.spread, 1)
    size = widest / spread
    skewness = np.maximum(np.abs(moments.jump) / spread, _LEAST_SKEWNESS)
    light = size - _for_continuity(moments.step / spread)
    corrected = np.minimum(light, size - _for_continuity(skewness))
    heavy = np.minimum(_size_if_gaussian(corrected, skewness, moments.asymmetry), light)
    heavy_share = moments.jump > 0 if one_sided else 1 - moments.asymmetry / 2
    chances = heavy_share * np.exp(law.log_tail(heavy))
    chances += (1 - heavy_share) * np.exp(law.log_tail(light))
    return np.minimum(chances, 1 - 1e-9) * exists


def _for_continuity(step: np.ndarray) -> np.ndarray:
    """Return half a step where a few steps make the spread, and ever less where many do."""
    return step * np.minimum(step, 1) / 2


def _size_if_gaussian(size: np.ndarray, jump: np.ndarray, asymmetry: np.ndarray) -> np.ndarray:
    """Return the normal quantile of the chance that a difference of Poisson counts reaches `size`.

    The difference has a mean of 0 and a variance of 1, and each count adds or takes one `jump`.
    This is Barndorff-Nielsen's form of the saddlepoint tail, for values on a lattice.
    """
    excess = np.maximum(size, 0.1) / jump
    rising = (1 + asymmetry) / (2 * jump**2)
    falling = (1 - asymmetry) / (2 * jump**2)
    net = excess + rising - falling
    curvature = np.sqrt(net**2 + 4 * rising * falling)
    tilt = np.log((net + curvature) / (2 * rising))
    root = np.sqrt(2 * (tilt * net - rising * np.expm1(tilt) - falling * np.expm1(-tilt)))
    return root + np.log(2 * np.sinh(tilt / 2) * np.sqrt(curvature) / root) / root


def _chance_at_any(chances: np.ndarray, correlations: np.ndarray, law: RangeLaw) -> np.ndarray:
    """Return the chance that at least one threshold reaches the gap, given each one's chance.

    Each threshold is taken to depend on the one before it alone. Two reach it together with the
    chance of the rarer, times that of the other given the rarer.
    """
    log_chances = np.log(np.maximum(chances, SMALLEST))
    quantiles = quantile(log_chances)
    log_rarer = np.minimum(log_chances[1:], log_chances[:-1])
    higher = np.maximum(quantiles[1:], quantiles[:-1])
    lower = np.minimum(quantiles[1:], quantiles[:-1])
    # The widest of many gaps forgets its past sooner than a single one does.
    correlation = correlations[1:] ** law.steepness(higher)
    mean = hazard(higher, log_rarer)
    variance = 1 - correlation**2 * np.clip(mean * (mean - higher), 0, 1)
    both = np.exp(log_rarer + log_tail((lower - correlation * mean) / np.sqrt(variance)))
    first_here = np.clip((chances[1:] - both) / (1 - chances[:-1]), 0, 1 - 1e-9)
    return -np.expm1(np.log1p(-chances[0]) + np.log1p(-first_here).sum(axis=0))
