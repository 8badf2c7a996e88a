"""Sure independence screening (Fan and Lv 2008), and its likelihood form (Fan and Song 2010).

The score is the absolute Pearson correlation for a continuous response. For counts and classes it
is the drop in deviance of a Poisson or multinomial regression on the column.
"""

from collections.abc import Callable

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.scorers.rivals.base import Rival, standardized
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing

# From columns and their parameters to log-likelihoods, gradients and information matrices.
Likelihood = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


class Scorer(Rival):
    most_classes = 100

    def __init__(self, options: ScoreOptions, response: Response, slicing: Slicing) -> None:
        super().__init__(options, response, slicing)
        self.copies = 8 + 10 * self.n_classes + 16 * self.n_classes**2 // self.n_rows

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        x = standardized(columns)
        if self.kind == "continuous":
            return np.abs((x * standardized(self.y)).mean(axis=1))
        if self.kind == "count":
            return 2 * float(self.y.sum(dtype=float)) * _gain(self._poisson, x, np.zeros(1))
        log_odds = np.log(np.bincount(self.y)[1:] / np.bincount(self.y)[0])
        return 2 * self.n_rows * _gain(self._multinomial, x, np.r_[log_odds, 0 * log_odds])

    def _poisson(self, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, ...]:
        # With the intercept at its optimum, the fitted means share the total count by a softmax.
        shares, log_total = _softmax(slope * x, axis=1)
        observed, fitted = (x * (self.y / self.y.sum(dtype=float))).sum(1), (shares * x).sum(1)
        spread = (shares * (x - fitted[:, None]) ** 2).sum(1)
        return (
            slope[:, 0] * observed - log_total,
            (observed - fitted)[:, None],
            spread[:, None, None],
        )

    def _multinomial(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, ...]:
        k, n = self.n_classes - 1, self.n_rows
        logits = np.zeros((len(x), k + 1, n))
        logits[:, 1:] = beta[:, :k, None] + beta[:, k:, None] * x[:, None]
        chances, log_total = _softmax(logits, axis=1)
        residual = (self.y == np.arange(1, k + 1)[:, None]) - chances[:, 1:]
        weighted = np.concatenate([chances[:, 1:], chances[:, 1:] * x[:, None]], axis=1)
        information = -weighted @ weighted.transpose(0, 2, 1)
        each = np.arange(k)
        for row, column, power in ((0, 0, 0), (0, k, 1), (k, 0, 1), (k, k, 2)):
            information[:, row + each, column + each] += (chances[:, 1:] * x[:, None] ** power).sum(
                2
            )
        gradient = np.c_[residual.sum(2), (residual * x[:, None]).sum(2)]
        return (logits[:, self.y, np.arange(n)] - log_total).mean(1), gradient / n, information / n


def _softmax(logits: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    peak = logits.max(axis, keepdims=True)
    weights = np.exp(logits - peak)
    total = weights.sum(axis, keepdims=True)
    return weights / total, (peak + np.log(total)).squeeze(axis)


def _gain(likelihood: Likelihood, x: np.ndarray, null: np.ndarray) -> np.ndarray:
    """How far Newton's method, halving steps that fail, raises the likelihood above the null's."""
    beta = np.tile(null, (len(x), 1))
    best, gradient, information = likelihood(x, beta)
    start, length, going = best.copy(), np.ones(len(x)), np.arange(len(x))
    for _ in range(200):
        ridged = information[going] + 1e-14 * np.eye(len(null))
        step = np.linalg.solve(ridged, gradient[going, :, None])[:, :, 0] * length[going, None]
        worthwhile = (step * gradient[going]).sum(1) > 1e-13
        if not len(going := going[worthwhile]):
            break
        trial = beta[going] + step[worthwhile]
        value, new_gradient, new_information = likelihood(x[going], trial)
        better = value > best[going]
        moved = going[better]
        beta[moved], best[moved] = trial[better], value[better]
        gradient[moved], information[moved] = new_gradient[better], new_information[better]
        length[going] = np.where(better, 1, length[going] / 2)
    return best - start
