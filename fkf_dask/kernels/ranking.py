"""Order columns by score: higher first, and the lower position among equals."""

import math

import numpy as np


def default_d(n: float) -> int:
    """Return how many features to keep by default for `n` rows: n / log(n), rounded up."""
    return math.ceil(n / math.log(n))


def top(scores: np.ndarray, d: int) -> np.ndarray:
    """Return the positions of the `d` highest scores, best first. Ties go to the lower position."""
    if d == 0:
        return np.empty(0, np.intp)
    if d >= len(scores):
        return np.argsort(-scores, kind="stable")
    cutoff = np.partition(scores, -d)[-d]
    above = np.flatnonzero(scores > cutoff)
    tied = np.flatnonzero(scores == cutoff)[: d - len(above)]
    return np.concatenate([above[np.argsort(-scores[above], kind="stable")], tied])


def ranks_of(scores: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the ranks, among all the scores, of those at `positions`. The highest has rank 1."""
    ahead = np.flatnonzero(scores >= scores[positions].min(initial=np.inf))
    ranks = np.empty(len(ahead), np.int64)
    ranks[top(scores[ahead], len(ahead))] = np.arange(1, len(ahead) + 1)
    return ranks[np.searchsorted(ahead, positions)]


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """Round to so many significant bits, so that values which differ by rounding errors tie."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(mantissas * 2.0**bits), exponents - bits)
