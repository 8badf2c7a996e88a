"""Binomial and hypergeometric probabilities, as logarithms, without SciPy."""

import math
from functools import cache
from typing import Any

import numpy as np

_TABLED = 2**16


@cache
def _table() -> np.ndarray:
    return np.array([math.inf, *map(math.lgamma, range(1, _TABLED + 1))])


def log_factorial(count: Any) -> np.ndarray:
    """Infinite for a negative count. A float may be any real number from 0 up."""
    count = np.asarray(count)
    if count.dtype.kind == "f":
        found, small = _stirling(np.maximum(count, 4)), count < 4
        x = np.maximum(count[small], 0)
        raised = _stirling(x + 4) - np.log((x + 1) * (x + 2) * (x + 3) * (x + 4))
        found[small] = np.where(count[small] < 0, np.inf, raised)
        return found
    tabled = _table().take(count + 1, mode="clip")
    if count.max(initial=0) < _TABLED:
        return tabled
    return np.where(count < _TABLED, tabled, _stirling(np.maximum(count, 1.0)))


def _stirling(x: np.ndarray) -> np.ndarray:
    inverse = 1 / x
    rest = (1 / 12 - 1 / 360 * inverse * inverse) * inverse + math.log(2 * math.pi) / 2
    return (x + 0.5) * np.log(x) - x + rest


def log_choose(total: Any, count: Any) -> np.ndarray:
    """`total` is never negative."""
    return log_factorial(total) - log_factorial(count) - log_factorial(total - count)


def binomial(total: Any, count: Any, share: np.ndarray) -> np.ndarray:
    odds = np.log(share / (1 - share))
    return np.exp(log_choose(total, count) + count * odds + total * np.log1p(-share))


def log_hypergeometric(n: int, marked: int, drawn: Any, count: Any) -> np.ndarray:
    """That `count` of the `marked` rows are among `drawn` of `n`."""
    return log_choose(marked, count) + log_choose(n - marked, drawn - count) - log_choose(n, drawn)
