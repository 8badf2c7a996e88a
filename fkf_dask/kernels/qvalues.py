"""Benjamini and Hochberg's q-values."""

import numpy as np


def qvalues_of(pvalues: np.ndarray) -> np.ndarray:
    """Return the Benjamini-Hochberg q-value of each p-value, in the same order."""
    distinct, counts = np.unique(pvalues, return_counts=True)
    bounds = distinct * len(pvalues) / counts.cumsum()
    qvalues = np.minimum.accumulate(bounds[::-1])[::-1]
    return qvalues[np.searchsorted(distinct, pvalues)]
