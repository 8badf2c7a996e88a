"""Quantile-adaptive screening (He, Wang and Hong 2013).

The score is the mean squared distance of a spline fit of the response's conditional quantile from
its plain quantile.
"""

import numpy as np

from fkf_dask.scorers.rivals.splines import SplineRival, orthonormal_basis


class Scorer(SplineRival):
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
    """Quantile regressions by a primal-dual interior-point method (Portnoy and Koenker 1997).

    A linear-programming library takes milliseconds for each column; this steps them all together.
    The dual weights `a` lie in (0, 1), and `over - under` is the residual.
    """
    width, n, k = basis.shape
    a, rest = np.full((width, n), 1 - level), np.full((width, n), level)
    margin = np.abs(y).mean()
    over, under = (np.tile(np.maximum(sign * y, 0) + margin, (width, 1)) for sign in (1, -1))
    fitted, going = np.empty((width, n)), np.arange(width)
    for _ in range(100):
        gap = (a * under + rest * over).mean(axis=1, keepdims=True)
        fitted[going] = y - over + under
        if not (unsettled := gap[:, 0] > 1e-9).all():
            going, basis, a, rest, over, under, gap = (
                array[unsettled] for array in (going, basis, a, rest, over, under, gap)
            )
            if not len(going):
                break
        weights = 1 / (under / a + over / rest)
        weighted = basis.transpose(0, 2, 1) * weights[:, None]
        normal = weighted @ basis
        # A function that ties made zero, or that only fitted points support, adds nothing.
        normal += np.eye(k) * 1e-15 * np.trace(normal, axis1=1, axis2=2)[:, None, None]
        aim_under = aim_over = np.zeros((1, 1))
        for predicting in (True, False):  # Mehrotra's predictor, then his corrector.
            pull = over - under + aim_under / a - aim_over / rest
            shift = basis @ np.linalg.solve(normal, weighted @ pull[:, :, None])
            d_a = weights * (pull - shift[:, :, 0])
            d_under = (aim_under - under * d_a) / a - under
            d_over = (aim_over + over * d_a) / rest - over
            primal, dual = _reach(d_a / a, -d_a / rest), _reach(d_under / under, d_over / over)
            new = (
                a + primal * d_a,
                rest - primal * d_a,
                under + dual * d_under,
                over + dual * d_over,
            )
            if predicting:
                reached = (new[0] * new[2] + new[1] * new[3]).mean(axis=1, keepdims=True)
                aim = (reached / gap) ** 3 * gap / 2
                aim_under, aim_over = aim - d_a * d_under, aim + d_a * d_over
        a, rest, under, over = new
    return fitted


def _reach(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The longest step, up to 1, that keeps positive two arrays with these relative changes."""
    steepest = -np.minimum(first.min(axis=1), second.min(axis=1))
    return (0.9995 / np.maximum(steepest, 0.9995))[:, None]
