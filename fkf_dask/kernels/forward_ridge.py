"""Forward ridge regression on normal scores: enter the column that adds most, again and again.

Let N hold the columns and Y the response's variables, each of length 1. The products C = YᵀN and
the variances v = 1 are updated as each column enters, by one step of a Cholesky factorisation of
NᵀN + λI. A column's *gain*, ‖C‖² / (v + λ), is how much it would lower the ridge loss. The
columns stay in memory as rank codes, and become normal scores a few at a time.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fkf_dask.kernels.ranking import top
from fkf_dask.kernels.residuals import normal_quantiles

RIDGE = 0.5
_VALUES_AT_ONCE = 2**17
_LOOKED_AHEAD = 16  # Columns whose products with all others are found in one sweep.
_ROUNDING = 1e-9


class NormalScores:
    """Columns as normal scores, with any covariates taken out, and scaled to length 1.

    Parameters
    ----------
    codes : array of shape (columns, rows)
        Their rank codes.
    residuals : callable
        Takes the mean, and any covariates, out of an array of shape (variables, rows).
    """

    def __init__(self, codes: np.ndarray, residuals: Callable[[np.ndarray], np.ndarray]) -> None:
        self.width, n = codes.shape
        self._codes = codes
        self._residuals = residuals
        self._by_code = normal_quantiles(np.arange(2, 2 * n + 1) / 2, n)
        self._scales = np.concatenate([_scales(residuals(part)) for part in self._parts()])

    def _parts(self) -> Iterator[np.ndarray]:
        step = max(1, _VALUES_AT_ONCE // self._codes.shape[1])
        for start in range(0, self.width, step):
            yield self._by_code.take(self._codes[start : start + step])

    def correlations_with(self, variables: np.ndarray) -> np.ndarray:
        """Return each variable's correlation with each column, given the covariates.

        `variables` is (variables, rows), and the result is (variables, columns).
        """
        units = self._residuals(variables)
        units *= _scales(units)[:, None]
        # The covariates are out of one side, which takes them out of the product.
        return np.hstack([units @ part.T for part in self._parts()]) * self._scales

    def correlations_of(self, columns: Sequence[int]) -> np.ndarray:
        """Return the correlation of each of these columns with every column."""
        return self.correlations_with(self._by_code.take(self._codes[list(columns)]))


def _scales(residuals: np.ndarray) -> np.ndarray:
    """Return what brings each variable to length 1; or 0, if nothing but rounding is left of it."""
    lengths = np.linalg.norm(residuals, axis=1)
    is_left = lengths > _ROUNDING * residuals.shape[1]
    return np.divide(1, lengths, out=np.zeros(len(lengths)), where=is_left)


def forward_ridge(
    columns: NormalScores, response: np.ndarray, entered: Sequence[int], count: int
) -> list[int]:
    """Return the columns `entered`, and then those with the highest gain in turn, up to `count`.

    `response` is (variables, rows). Among equal gains, the earlier column wins.
    """
    order = list(entered)
    products = columns.correlations_with(response)
    variances = np.ones(columns.width)
    factor = np.empty((count, columns.width))
    known: dict[int, np.ndarray] = {}
    for turn in range(count):
        if turn < len(entered):
            upcoming = order[turn : turn + _LOOKED_AHEAD]
        else:
            gains = (products**2).sum(axis=0) / (variances + RIDGE)
            gains[order] = -1
            order.append(int(np.argmax(gains >= gains.max() * (1 - _ROUNDING))))
            upcoming = [order[turn], *top(gains, _LOOKED_AHEAD).tolist()]
        column = order[turn]
        if column not in known:
            known = dict(zip(upcoming, columns.correlations_of(upcoming), strict=True))
        root = np.sqrt(variances[column] + RIDGE)
        factor[turn] = (known[column] - factor[:turn, column] @ factor[:turn]) / root
        products -= np.outer(products[:, column] / root, factor[turn])
        variances -= factor[turn] ** 2
    return order


def forward_ridge_bytes(n: int, width: int, n_variables: int, count: int) -> int:
    """Return the memory that choosing `count` of `width` columns takes, besides their codes."""
    n_vectors = count + 3 * (n_variables + _LOOKED_AHEAD)
    return 8 * n_vectors * (width + 2 * n) + 40 * _VALUES_AT_ONCE
