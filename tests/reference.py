"""The statistic, computed slowly and obviously: SciPy on every pair of slices."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy.stats import ks_2samp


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
