"""The statistics, computed slowly and obviously. The plain one is SciPy on every pair of slices."""

from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np
from scipy.stats import ks_2samp, norm, rankdata

import fkf_dask as fkf


def ranks_of(column):
    """Dense ranks by Python's exact comparisons, with 0 for NaN."""
    values = column.tolist()
    order = {v: rank for rank, v in enumerate(sorted({v for v in values if v == v}), 1)}
    return np.array([order[v] if v == v else 0 for v in values])


def column_statistics(column, slicing, missing="lowest"):
    ranks = ranks_of(column)
    seen = ranks > 0 if missing == "omit" else np.ones(len(ranks), bool)
    statistics = []
    for scheme, sizes in enumerate(slicing.sizes):
        labels = slicing.labels(scheme)
        groups = [ranks[(labels == label) & seen] for label in range(len(sizes))]
        pairs = combinations([group for group in groups if len(group)], 2)
        statistics.append(max((_distance(a, b) for a, b in pairs), default=Fraction(0)))
    return statistics


def _distance(a, b):
    with np.errstate(all="ignore"):
        statistic = ks_2samp(a, b, method="asymp").statistic
    return Fraction(round(statistic * len(a) * len(b)), len(a) * len(b))


def reference_scores(X, slicing, missing="lowest"):
    """Each column's exact fused score, rounded once."""
    return np.array([float(sum(column_statistics(c, slicing, missing))) for c in X.T])


def counted_scores(X, slicing, missing="lowest"):
    """The same by cumulative counts, for sizes at which the pairs take too long."""
    scores = np.zeros(X.shape[1])
    for j, column in enumerate(X.T):
        ranks = ranks_of(column)
        for scheme, sizes in enumerate(slicing.sizes):
            labels = slicing.labels(scheme)
            keep = (labels >= 0) & ((ranks > 0) | (missing != "omit"))
            counts = np.zeros((len(sizes), ranks.max() + 1))
            np.add.at(counts, (labels[keep], ranks[keep]), 1)
            counts = counts[counts.sum(axis=1) > 0].cumsum(axis=1)
            if len(counts):
                scores[j] += np.ptp(counts / counts[:, -1:], axis=0).max()
    return scores


def normal_scores(values):
    return norm.ppf(rankdata(values) / (len(values) + 1))


def literal_basis(covariates):
    basis = [np.ones(len(covariates))]
    for _, column in covariates.items():
        if column.dtype.kind in "if":
            basis += [normal_scores(column) ** power for power in (1, 2, 3)]
        else:
            basis += [column == level for level in column.unique()]
    return np.array(basis, float).T


def literal_residuals(values, basis):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=1e-10)[0]


def literal_marks(y, covariates, ordered):
    """Each scheme's, by row and slice, straight from the definition."""
    residuals = partial(literal_residuals, basis=literal_basis(covariates))
    if ordered:
        slicing = fkf.slice_response(
            residuals(normal_scores(y)).round(10), response_type="continuous"
        )
        schemes = [slicing.labels(at) for at in range(len(slicing.sizes))]
    else:
        schemes = [y]
    dummies = [(labels[:, None] == np.unique(labels)) * 1.0 for labels in schemes]
    return [residuals(own) / own.sum(axis=0) for own in dummies]


def literal_sums(x, marks):
    places = np.where(np.isnan(x), -np.inf, x)
    return (places <= np.unique(places)[:, None]) @ marks


def literal_scores(X, marks):
    return [sum(np.ptp(literal_sums(x, own), axis=1).max() for own in marks) for x in X.T]
