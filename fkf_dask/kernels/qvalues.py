"""Benjamini and Hochberg's q-values."""

import numpy as np


def qvalues_of(pvalues: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(pvalues, return_counts=True)
    bounds = distinct * len(pvalues) / counts.cumsum()
    return np.minimum.accumulate(bounds[::-1])[::-1][np.searchsorted(distinct, pvalues)]
