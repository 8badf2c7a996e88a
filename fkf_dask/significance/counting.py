"""Binomial and hypergeometric probabilities, computed from log factorials without SciPy."""

import math
from functools import cache
from typing import Any

import numpy as np

_TABLED = 2**16  # Whole counts below this are looked up.


@cache
def _log_factorial_table() -> np.ndarray:
    """Return a table with log(k!) at index k + 1, and infinity at index 0 for negative counts."""
    return np.array([math.inf, *map(math.lgamma, range(1, _TABLED + 1))])


def log_factorial(count: Any) -> np.ndarray:
    """Return log(count!) for each whole count, or infinity for a negative one."""
    count = np.asarray(count)
    tabled = _log_factorial_table().take(count + 1, mode="clip")
    if count.max(initial=0) < _TABLED:
        return tabled
    return np.where(count < _TABLED, tabled, _stirling(np.maximum(count, 1.0)))


def _stirling(x: np.ndarray) -> np.ndarray:
    """Approximate log(x!) by Stirling's series."""
    inverse = 1 / x
    rest = (1 / 12 - 1 / 360 * inverse * inverse) * inverse + math.log(2 * math.pi) / 2
    return (x + 0.5) * np.log(x) - x + rest


def log_choose(total: Any, count: Any) -> np.ndarray:
    """Return the log of the binomial coefficient, `total` choose `count`, for `total` >= 0."""
    return log_factorial(total) - log_factorial(count) - log_factorial(total - count)


def binomial(total: Any, count: Any, share: np.ndarray) -> np.ndarray:
    """Return the probability of `count` successes in `total` trials, each with chance `share`."""
    log_odds = np.log(share / (1 - share))
    return np.exp(log_choose(total, count) + count * log_odds + total * np.log1p(-share))


def log_hypergeometric(n: int, marked: int, drawn: Any, count: Any) -> np.ndarray:
    """Return the log probability that `drawn` random rows of `n` hold `count` of the `marked`."""
    return log_choose(marked, count) + log_choose(n - marked, drawn - count) - log_choose(n, drawn)
