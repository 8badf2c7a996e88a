"""The standard normal tail and its inverse, for arrays, without SciPy."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

#: The tail is about 1e-300 here. Larger arguments count as this one.
HIGHEST = 37.2
_LOWEST = -8.0
_STEP = 1 / 128


class Table:
    """A smooth function, interpolated between its `values` at even steps from `low` to `high`."""

    def __init__(self, low: float, high: float, values: np.ndarray) -> None:
        self._low = low
        self._high = high
        self._per_unit = (len(values) - 1) / (high - low)
        self.values = values
        self._slopes = np.diff(values, append=values[-1])

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> "Table":
        """Tabulate a function of arrays."""
        return cls(low, high, function(np.linspace(low, high, round((high - low) / _STEP) + 1)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the function at `x`, or at the nearer end for an `x` outside the table."""
        places = (np.clip(x, self._low, self._high) - self._low) * self._per_unit
        indexes = places.astype(np.intp)
        return self.values[indexes] + (places - indexes) * self._slopes[indexes]


def _exact_log_tail(z: np.ndarray) -> np.ndarray:
    return np.log([math.erfc(value / math.sqrt(2)) / 2 for value in z.tolist()])


@cache
def _log_tails() -> Table:
    return Table.of(_exact_log_tail, _LOWEST, HIGHEST)


@cache
def _quantiles() -> Table:
    """Return z as a function of sqrt(-2 log tail), which is nearly a straight line."""
    z = np.arange(_LOWEST, HIGHEST, _STEP)
    roots = np.sqrt(-2 * _exact_log_tail(z))
    return Table.of(lambda root: np.interp(root, roots, z), 0, roots[-1])


def log_tail(z: np.ndarray) -> np.ndarray:
    """Return the log of the chance that a standard normal variable exceeds `z`, to within 1e-5."""
    return _log_tails()(z)


def quantile(log_chance: np.ndarray) -> np.ndarray:
    """Return the `z` that has this `log_tail`."""
    return _quantiles()(np.sqrt(-2 * np.minimum(log_chance, 0)))


def hazard(z: np.ndarray, log_chance: np.ndarray) -> np.ndarray:
    """Return the density at `z` over its tail, which is also the mean of the values beyond it."""
    return np.exp(-(z**2) / 2 - log_chance) / math.sqrt(2 * math.pi)
