"""Benjamini and Hochberg's q-values."""

import numpy as np

from fkf_dask.kernels.ranking import top


def qvalues_of(pvalues: np.ndarray) -> np.ndarray:
    """Return the Benjamini-Hochberg q-value of each p-value, in the same order."""
    distinct, places, counts = np.unique(pvalues, return_inverse=True, return_counts=True)
    bounds = distinct * len(pvalues) / counts.cumsum()
    qvalues = np.minimum.accumulate(bounds[::-1])[::-1]
    return qvalues[places]


def discoveries(scores: np.ndarray, qvalues: np.ndarray, fdr: float) -> np.ndarray:
    """Return the positions of the columns whose q-value is at most `fdr`, highest score first."""
    passed = np.flatnonzero(qvalues <= fdr)
    return passed[top(scores[passed], len(passed))]
