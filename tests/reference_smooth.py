"""The smooth statistic, computed slowly and obviously."""

import numpy as np
from numpy.polynomial import Legendre

from tests.reference import literal_residuals, whole_basis


def rank_scores(values, count=6):
    """The mean of each orthonormal Legendre polynomial over each row's stretch, over sqrt(k)."""
    values = np.where(np.isnan(values), -np.inf, values)
    ordered = np.sort(values)
    low, high = (np.searchsorted(ordered, values, side) / len(values) for side in ("left", "right"))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    points = (low + high)[:, None] / 2 + np.outer((high - low) / 2, nodes)
    polynomials = (
        Legendre.basis(k, [0, 1]) * ((2 * k + 1) / k) ** 0.5 for k in range(1, count + 1)
    )
    return np.transpose([polynomial(points) @ weights / 2 for polynomial in polynomials])


def literal_marks(y, basis):
    if y.dtype.kind == "f":
        marks = rank_scores(y, 4)
    else:
        marks = 1.0 * (y[:, None] == np.unique(y))
        marks /= np.sqrt(marks.mean(axis=0))
    left, singular_values, _ = np.linalg.svd(literal_residuals(marks, basis), full_matrices=False)
    return left * singular_values / singular_values[0]


def literal_statistic(x, marks, basis, is_adjusted):
    """T, and the eigenvalues of the scores and of the marks."""
    scores, marks = rank_scores(x), marks - marks.mean(axis=0)
    covariance = scores.T @ scores / (len(x) - 1)
    if is_adjusted:
        leverages = (np.linalg.pinv(basis, 1e-10).T * basis).sum(axis=1)
        squares = (marks**2).sum(axis=1) / (1 - leverages)
        weights = np.maximum(squares - literal_residuals(squares, basis), squares.mean() / 10)
        residuals = literal_residuals(scores, basis)
        covariance = residuals.T * weights @ residuals / (marks**2).sum()
    total = ((scores.T @ marks) ** 2).sum()
    return total, np.linalg.eigvalsh(covariance), np.linalg.eigvalsh(marks.T @ marks)


def literal_smooth(X, y, omit=False, covariates=None, slicing=None):
    basis = np.ones((len(y), 1)) if covariates is None else whole_basis(slicing, covariates)
    marks = literal_marks(y, basis)
    scores = np.zeros(X.shape[1])
    for j, x in enumerate(X.T):
        rows = ~(np.isnan(x) & omit)
        if len(np.unique(x[rows])) > 1:
            total, of_x, of_y = literal_statistic(
                x[rows], marks[rows], basis, covariates is not None
            )
            scores[j] = np.logaddexp(0, (total - of_x.sum() * of_y.sum()) / of_x.max())
    return scores
