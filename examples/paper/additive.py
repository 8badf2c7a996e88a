"""Sparse additive models for Table 3: B-splines under skglm's group lasso."""

import numpy as np
from skglm import GroupLasso
from sklearn.model_selection import KFold
from sklearn.preprocessing import SplineTransformer

import fkf_dask as fkf

BASIS = 5
MOST_ROUNDS = 10


class AdditiveLasso:
    """The penalty is the largest within one standard error of the best, by 5-fold validation."""

    def __init__(self, X: np.ndarray, y: np.ndarray, columns: np.ndarray) -> None:
        self.columns = np.sort(columns)
        self.splines = SplineTransformer(n_knots=4, knots="quantile", include_bias=False)
        design = self.splines.fit_transform(X[:, self.columns])
        self.centre = design.mean(axis=0)
        design -= self.centre
        pulls = np.linalg.norm((design.T @ (y - y.mean())).reshape(-1, BASIS), axis=1) / len(y)
        penalties = pulls.max() * np.geomspace(1, 0.001, 20)
        errors = np.empty((5, len(penalties)))
        for fold, (train, test) in enumerate(KFold(5).split(design)):
            model = self._lasso()
            for at, penalty in enumerate(penalties):
                model.set_params(alpha=penalty).fit(design[train], y[train])
                errors[fold, at] = np.mean((model.predict(design[test]) - y[test]) ** 2)
        mean = errors.mean(axis=0)
        allowed = mean.min() + errors[:, mean.argmin()].std(ddof=1) / np.sqrt(5)
        self.model = self._lasso()
        for penalty in penalties[: np.argmax(mean <= allowed) + 1]:
            self.model.set_params(alpha=penalty).fit(design, y)
        self.active = self.columns[self.model.coef_.reshape(-1, BASIS).any(axis=1)]

    @staticmethod
    def _lasso() -> GroupLasso:
        return GroupLasso(BASIS, warm_start=True, tol=1e-4)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.model.predict(self.splines.transform(X[:, self.columns]) - self.centre)


def iterate(X: np.ndarray, y: np.ndarray, fit: AdditiveLasso) -> AdditiveLasso:
    """Add the column that best explains the residual, let the lasso delete, until it settles."""
    for _ in range(MOST_ROUNDS):
        scores = fkf.screen(X, y - fit.predict(X), method="nis").scores
        scores[fit.active] = -1
        previous, fit = fit, AdditiveLasso(X, y, np.r_[fit.active, scores.argmax()])
        if np.array_equal(fit.active, previous.active):
            break
    return fit
