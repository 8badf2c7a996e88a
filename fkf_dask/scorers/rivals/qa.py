"""Quantile-adaptive screening (He, Wang and Hong 2013).

The score is the mean squared distance of a spline fit of the response's conditional quantile from
its plain quantile.
"""

from typing import NamedTuple

import numpy as np

from fkf_dask.scorers.rivals.splines import SplineRival, orthonormal_basis

_MOST_ITERATIONS = 100
_GAP_TOLERANCE = 1e-9  # A fit has converged once its mean duality gap is no more than this.
_RIDGE = 1e-15  # Relative to the trace of the normal equations.
_STEP_FRACTION = 0.9995  # How much of the way to the boundary a step may go.


class _Iterate(NamedTuple):
    """The variables of the interior-point method after a step, each of shape (columns, rows)."""

    a: np.ndarray
    slack: np.ndarray
    under: np.ndarray
    over: np.ndarray


class Scorer(SplineRival):
    """Scores each column by how far a spline quantile regression on it departs from a constant."""

    most_classes = 0

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        level = self.options.quantile or 0.5
        y = self.y.astype(float)
        y -= np.quantile(y, level)
        scale = np.median(np.abs(y[y != 0]))
        fitted = _quantile_fit(
            orthonormal_basis(columns, self.options.spline_degree), y / scale, level
        )
        return (fitted**2).mean(axis=1) * scale**2


def _quantile_fit(basis: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """Return the fitted values of a regression of the `level` quantile of `y` on each basis.

    `basis` is (columns, rows, functions), and the result (columns, rows). The method is the
    primal-dual interior-point one of Portnoy and Koenker (1997). A linear-programming library takes
    milliseconds for each column; this steps them all together.

    The dual weights `a` lie in (0, 1), `slack` is 1 - a, and `over - under` is the residual. A name
    that begins with `d_` is that variable's direction of change.
    """
    width, n, n_functions = basis.shape
    a, slack = np.full((width, n), 1 - level), np.full((width, n), level)
    margin = np.abs(y).mean()
    over, under = (np.tile(np.maximum(sign * y, 0) + margin, (width, 1)) for sign in (1, -1))
    fitted = np.empty((width, n))
    active = np.arange(width)  # The columns that have not converged.
    for _ in range(_MOST_ITERATIONS):
        gap = (a * under + slack * over).mean(axis=1, keepdims=True)
        fitted[active] = y - over + under
        unconverged = gap[:, 0] > _GAP_TOLERANCE
        if not unconverged.all():
            active, basis, a, slack, over, under, gap = (
                array[unconverged] for array in (active, basis, a, slack, over, under, gap)
            )
            if not len(active):
                break
        weights = 1 / (under / a + over / slack)
        weighted = basis.transpose(0, 2, 1) * weights[:, None]
        normal = weighted @ basis
        # A function that ties made zero, or that only fitted points support, adds nothing.
        normal += np.eye(n_functions) * _RIDGE * np.trace(normal, axis1=1, axis2=2)[:, None, None]
        target_under = target_over = np.zeros((1, 1))
        for predicting in (True, False):  # Mehrotra's predictor, then his corrector.
            pull = over - under + target_under / a - target_over / slack
            shift = basis @ np.linalg.solve(normal, weighted @ pull[:, :, None])
            d_a = weights * (pull - shift[:, :, 0])
            d_under = (target_under - under * d_a) / a - under
            d_over = (target_over + over * d_a) / slack - over
            primal_step = _step_length(d_a / a, -d_a / slack)
            dual_step = _step_length(d_under / under, d_over / over)
            trial = _Iterate(
                a + primal_step * d_a,
                slack - primal_step * d_a,
                under + dual_step * d_under,
                over + dual_step * d_over,
            )
            if predicting:
                predicted_gap = (trial.a * trial.under + trial.slack * trial.over).mean(
                    axis=1, keepdims=True
                )
                target = (predicted_gap / gap) ** 3 * gap / 2
                target_under, target_over = target - d_a * d_under, target + d_a * d_over
        a, slack, under, over = trial
    return fitted


def _step_length(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each row's longest step, up to 1, that keeps two arrays of variables positive.

    `first` and `second` are the arrays' relative changes in a full step. The step stops just short
    of where a variable would reach 0. The result is (rows, 1).
    """
    steepest = -np.minimum(first.min(axis=1), second.min(axis=1))
    return (_STEP_FRACTION / np.maximum(steepest, _STEP_FRACTION))[:, None]
