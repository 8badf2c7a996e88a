"""Select the columns that pass a false discovery rate."""

import numpy as np

from fkf_dask.kernels.ranking import top


def discoveries(scores: np.ndarray, qvalues: np.ndarray, fdr: float) -> np.ndarray:
    """Return the positions of the columns whose q-value is at most `fdr`, highest score first."""
    passed = np.flatnonzero(qvalues <= fdr)
    return passed[top(scores[passed], len(passed))]
