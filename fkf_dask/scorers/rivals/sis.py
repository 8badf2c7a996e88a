"""Sure independence screening (Fan and Lv 2008), and its likelihood form (Fan and Song 2010).

The score is the absolute Pearson correlation for a continuous response. For counts and classes it
is the drop in deviance of a Poisson or multinomial regression on the column.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.scorers.rivals.base import Rival, standardized
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing

_MOST_ITERATIONS = 200
_RIDGE = 1e-14  # Added to the information's diagonal, so that it can be solved.
_TOLERANCE = 1e-13  # Newton's method stops once a step promises no more gain than this.


class _Evaluation(NamedTuple):
    """The log-likelihood of each column's regression at given parameters, with its derivatives."""

    log_likelihood: np.ndarray  # (columns,)
    gradient: np.ndarray  # (columns, parameters)
    information: np.ndarray  # Minus the Hessian: (columns, parameters, parameters).


#: Evaluates a model on (columns, rows) of data at (columns, parameters).
Likelihood = Callable[[np.ndarray, np.ndarray], _Evaluation]


class Scorer(Rival):
    """Scores each column by Pearson correlation, or by drop in deviance for counts and classes."""

    most_classes = 100

    def __init__(self, options: ScoreOptions, response: Response, slicing: Slicing) -> None:
        super().__init__(options, response, slicing)
        self.panel_copies = 8 + 10 * self.n_classes + 16 * self.n_classes**2 // self.n_rows

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        x = standardized(columns)
        if self.response_type == "continuous":
            return np.abs((x * standardized(self.y)).mean(axis=1))
        if self.response_type == "count":
            total_count = float(self.y.sum(dtype=float))
            return 2 * total_count * _likelihood_gain(self._poisson, x, np.zeros(1))
        log_odds = np.log(np.bincount(self.y)[1:] / np.bincount(self.y)[0])
        null = np.r_[log_odds, 0 * log_odds]  # The intercepts, and slopes of 0.
        return 2 * self.n_rows * _likelihood_gain(self._multinomial, x, null)

    def _poisson(self, x: np.ndarray, slope: np.ndarray) -> _Evaluation:
        """Evaluate the log-likelihood of a Poisson regression on each column, over the total count.

        `x` is (columns, rows) and `slope` (columns, 1). With the intercept at its optimum, the
        fitted means share the total count by a softmax. Constant terms are left out.
        """
        shares, log_total = _softmax(slope * x, axis=1)
        observed = (x * (self.y / self.y.sum(dtype=float))).sum(1)
        fitted = (shares * x).sum(1)
        variance = (shares * (x - fitted[:, None]) ** 2).sum(1)
        return _Evaluation(
            log_likelihood=slope[:, 0] * observed - log_total,
            gradient=(observed - fitted)[:, None],
            information=variance[:, None, None],
        )

    def _multinomial(self, x: np.ndarray, beta: np.ndarray) -> _Evaluation:
        """Evaluate the mean log-likelihood of a multinomial logistic regression on each column.

        `x` is (columns, rows). Each row of `beta` holds the intercepts, and then the slopes, of the
        k classes after the first.
        """
        k = self.n_classes - 1
        n = self.n_rows
        logits = np.zeros((len(x), k + 1, n))
        logits[:, 1:] = beta[:, :k, None] + beta[:, k:, None] * x[:, None]
        probabilities, log_total = _softmax(logits, axis=1)
        residual = (self.y == np.arange(1, k + 1)[:, None]) - probabilities[:, 1:]
        weighted = np.concatenate([probabilities[:, 1:], probabilities[:, 1:] * x[:, None]], axis=1)
        information = -weighted @ weighted.transpose(0, 2, 1)
        diagonal = np.arange(k)
        # Add to the diagonal of each of the four blocks that intercepts and slopes make.
        for row, column, power in ((0, 0, 0), (0, k, 1), (k, 0, 1), (k, k, 2)):
            moments = (probabilities[:, 1:] * x[:, None] ** power).sum(2)
            information[:, row + diagonal, column + diagonal] += moments
        gradient = np.c_[residual.sum(2), (residual * x[:, None]).sum(2)]
        log_likelihood = (logits[:, self.y, np.arange(n)] - log_total).mean(1)
        return _Evaluation(log_likelihood, gradient / n, information / n)


def _softmax(logits: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax of `logits` along `axis`, and their log-sum-exp without that axis."""
    peak = logits.max(axis, keepdims=True)
    weights = np.exp(logits - peak)
    total = weights.sum(axis, keepdims=True)
    return weights / total, (peak + np.log(total)).squeeze(axis)


def _likelihood_gain(likelihood: Likelihood, x: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return how far each column's maximum log-likelihood exceeds that at the parameters `null`.

    `x` is (columns, rows). Newton's method climbs from `null`, and halves a step that fails.
    """
    beta = np.tile(null, (len(x), 1))
    best, gradient, information = likelihood(x, beta)
    null_value = best.copy()
    step_length = np.ones(len(x))
    active = np.arange(len(x))  # The columns that have not converged.
    for _ in range(_MOST_ITERATIONS):
        ridged = information[active] + _RIDGE * np.eye(len(null))
        step = (
            np.linalg.solve(ridged, gradient[active, :, None])[:, :, 0] * step_length[active, None]
        )
        worthwhile = (step * gradient[active]).sum(1) > _TOLERANCE
        active = active[worthwhile]
        if not len(active):
            break
        trial = beta[active] + step[worthwhile]
        value, new_gradient, new_information = likelihood(x[active], trial)
        better = value > best[active]
        moved = active[better]
        beta[moved], best[moved] = trial[better], value[better]
        gradient[moved], information[moved] = new_gradient[better], new_information[better]
        step_length[active] = np.where(better, 1, step_length[active] / 2)
    return best - null_value
