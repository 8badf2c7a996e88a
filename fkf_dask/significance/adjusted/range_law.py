"""The law of the summed gaps at one threshold, where the slices' sums of marks are Gaussian.

For two slices that is the normal law. For more it is tabulated by subset simulation: keep the
draws with the widest gaps, let them wander without falling back, and repeat.
"""

import math
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.gaussian import HIGHEST, Table, log_tail, quantile
from fkf_dask.slicing.schemes import Slicing

_DRAWS = 4096  # At each level.
_FIRST_ROUNDS = 8  # The first level has so many times as many.
_MOST_VALUES = 2**18  # Draws times slices, which limits the draws for many classes.
_FEWEST_DRAWS = 256
_KEPT = 4  # One draw in so many goes on to the next level.
_MOVES = 6  # For each draw and level.
_LAST_CHANCE = 1e-9  # Beyond this, the tail keeps its ratio to the normal one.
#: Marks whose covariances are this close to the plain slices' share the law of those.
_LIKE_PLAIN = 0.05


class RangeLaw(NamedTuple):
    """The tail of the summed gaps, by their size in spreads of the leading direction."""

    log_tail: Table
    #: The square of how fast the tail's normal quantile rises with the size, by that quantile.
    steepness: Table


def _law_from(sizes: np.ndarray, log_chances: np.ndarray) -> RangeLaw:
    """Interpolate a law between some of its points, through its ratio to the normal tail."""
    ratios = log_chances - log_tail(sizes)
    tails = Table.of(lambda z: np.minimum(log_tail(z) + np.interp(z, sizes, ratios), 0), 0, HIGHEST)
    z = np.arange(0.5, 10, 0.25)
    lower, upper = quantile(tails(z - 0.25)), quantile(tails(z + 0.25))
    slopes = np.maximum(2 * (upper - lower), 1)
    return RangeLaw(tails, Table.of(lambda x: np.interp(x, (lower + upper) / 2, slopes**2), -2, 8))


@cache
def _normal_law(n_sides: int) -> RangeLaw:
    return _law_from(np.zeros(1), np.log([n_sides / 2]))


def law_of(slicing: Slicing, marks: Marks, seed: int) -> tuple[RangeLaw, float]:
    """Return the law of a target's summed gaps, and the variance of their leading direction.

    A direction takes one pair of slices from each scheme. The variance is for a sum over all rows,
    each with its own random sign.
    """
    table = marks.by_slice
    covariance = table @ table.T / marks.scale**2
    if slicing.layout.n_cells == 2:
        return _normal_law(2 if slicing.alternative == "both" else 1), covariance.sum()
    weights = _weights_by_cell(slicing)
    plain = weights * slicing.layout.cell_sizes @ weights.T
    variance = _leading_variance(covariance, weights)
    plain /= _leading_variance(plain, weights)
    shape = covariance / variance
    is_plain = np.abs(shape - plain).max() <= _LIKE_PLAIN * plain.max()
    # Rounded, so that the last digits of a fit do not lead to other draws.
    peak = 2.0 ** math.ceil(math.log2(shape.max()))
    shape = plain if is_plain else (shape / peak).round(5) * peak
    return _simulated_law(shape.tobytes(), tuple(marks.firsts.tolist()), seed), variance


def _weights_by_cell(slicing: Slicing) -> np.ndarray:
    """Return the marks that a row of each cell has without covariates, as (slices, cells)."""
    schemes = []
    for sizes, slice_of in zip(slicing.sizes, slicing.layout.slices_of_cells, strict=True):
        weights = (slice_of == np.arange(len(sizes))[:, None]) / np.array(sizes)[:, None]
        schemes.append(weights[1:] - weights[0])
    return np.vstack(schemes)


def _leading_variance(covariance: np.ndarray, weights: np.ndarray) -> float:
    """Return the largest variance of the summed differences between the slices of two cells."""
    is_inside = 1.0 * (weights > 0)
    products = is_inside.T @ covariance @ is_inside
    squares = products.diagonal()
    return float((squares + squares[:, None] - 2 * products).max())


def summed_gaps(sums: np.ndarray, firsts: tuple[int, ...]) -> np.ndarray:
    """Add up each scheme's widest gap, given sums of marks whose first axis is the slice."""
    total = np.zeros_like(sums[0])
    for start, stop in pairwise(firsts):
        total += sums[start:stop].max(axis=0, initial=0) - sums[start:stop].min(axis=0, initial=0)
    return total


@lru_cache(maxsize=8)
def _simulated_law(covariance_bytes: bytes, firsts: tuple[int, ...], seed: int) -> RangeLaw:
    """Tabulate the law for sums with this covariance matrix, whose leading variance is 1."""
    covariance = np.frombuffer(covariance_bytes).reshape(firsts[-1], -1)
    eigenvalues, vectors = np.linalg.eigh(covariance)
    kept = eigenvalues > 1e-5 * eigenvalues[-1]
    root = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).astype(np.float32)
    rng = np.random.default_rng(seed)
    count = int(np.clip(_MOST_VALUES // len(root), _FEWEST_DRAWS, _DRAWS)) // _KEPT * _KEPT
    # Moves reuse these draws, at random offsets.
    pool = root @ rng.standard_normal((root.shape[1], _FIRST_ROUNDS * count), np.float32)
    gaps = summed_gaps(pool, firsts)
    chances = np.array([0.999, 0.99, 0.95, 0.85, 0.7, 0.5, 0.3, 1 / _FIRST_ROUNDS]).tolist()
    levels = np.quantile(gaps, 1 - np.array(chances)).tolist()
    best = np.argsort(gaps)[-count:]
    sums, gaps = pool[:, best], gaps[best]
    while chances[-1] > _LAST_CHANCE:
        best = np.argsort(gaps)[-(count // _KEPT) :].repeat(_KEPT)
        sums, gaps = sums[:, best], gaps[best]
        chances.append(chances[-1] / _KEPT)
        levels.append(float(gaps[0]))
        stride = min(0.8, 1.8 / levels[-1])
        for start in rng.integers(pool.shape[1] - count, size=_MOVES):
            moved = math.sqrt(1 - stride**2) * sums
            moved += stride * (-1) ** int(start) * pool[:, start : start + count]
            moved_gaps = summed_gaps(moved, firsts)
            stays_high = moved_gaps >= levels[-1]
            sums = np.where(stays_high, moved, sums)
            gaps = np.where(stays_high, moved_gaps, gaps)
    return _law_from(np.array([0, *levels]), np.log([1, *chances]))
