"""The statistics, computed slowly and obviously. The plain one is SciPy on every pair of slices."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy.stats import ks_2samp, norm, rankdata

import fkf_dask as fkf
from fkf_dask.slicing.basis import Basis, Covariate
from fkf_dask.slicing.covariates import extended_basis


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


def literal_basis(covariates, terms=()):
    """The cubics and dummies, and the hinges and steps among a slicing's extra `terms`."""
    basis = [np.ones(len(covariates))]
    for _, column in covariates.items():
        if column.dtype.kind in "if":
            basis += [normal_scores(column) ** power for power in (1, 2, 3)]
        else:
            basis += [column == level for level in column.unique()]
    for kind, place, number in terms:
        if kind != "index":
            z = normal_scores(covariates.iloc[:, place])
        if kind == "step":
            basis.append(rankdata(z, "max") <= number)
        if kind == "hinges":
            knots = np.linspace(*np.sort(z)[[3, -4]].clip(-3.2, 3.2), number + 2)[1:-1]
            basis += [np.maximum(z - knot, 0) for knot in knots]
    return np.array(basis, float).T


def literal_residuals(values, basis):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=1e-10)[0]


def literal_marks(y, covariates, ordered):
    """Each scheme's, by row and slice, straight from the definition with no extra terms."""
    if ordered:
        residuals = literal_residuals(normal_scores(y), literal_basis(covariates))
        y = residuals.round(10)
    slicing = fkf.slice_response(y, response_type="continuous" if ordered else "categorical")
    return marks_of_slicing(slicing, covariates)


def whole_basis(slicing, covariates):
    """The basis with all a slicing's terms. Only an index's columns are the product's own."""
    basis = literal_basis(covariates, slicing.extra_terms)
    if any(kind == "index" for kind, _, _ in slicing.extra_terms):
        given = [
            Covariate(n, x.to_numpy(), x.dtype.kind not in "if") for n, x in covariates.items()
        ]
        basis = np.c_[basis, extended_basis(Basis(given, slicing.used), slicing).blocks[-1].T]
    return basis


def marks_of_slicing(slicing, covariates):
    """The marks of a result's slices and terms."""
    basis = whole_basis(slicing, covariates)
    schemes = map(slicing.labels, range(len(slicing.sizes)))
    dummies = [(labels[:, None] == np.unique(labels)) * 1.0 for labels in schemes]
    return [literal_residuals(each, basis) / each.sum(axis=0) for each in dummies]


def literal_sums(x, marks):
    places = np.where(np.isnan(x), -np.inf, x)
    return (places <= np.unique(places)[:, None]) @ marks


def literal_scores(X, marks):
    return [sum(np.ptp(literal_sums(x, own), axis=1).max() for own in marks) for x in X.T]
