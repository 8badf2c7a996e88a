"""A check that data is the one a result came from, where its scores cannot be found again.

That is so if covariates were passed as values, since a result does not keep those.
"""

from typing import Any

import numpy as np

from fkf_dask.data.dataset import Dataset
from fkf_dask.kernels.arrays import as_numbers, order_keys
from fkf_dask.storage.digests import digest

_MOST_COLUMNS = 8


def order_digest(values: np.ndarray) -> str:
    """Return a hash of how each column orders the rows, which is all that a score depends on."""
    ranks = (np.unique(order_keys(x), return_inverse=True)[1] for x in as_numbers(values).T)
    return digest(*(rank.astype("<i8") for rank in ranks))


def fingerprint_of(dataset: Dataset, best: np.ndarray) -> dict[str, Any]:
    """Return the first few of the `best` features' positions, with their `order_digest`."""
    # A text feature's codes depend on how it was read.
    positions = best[~np.isin(best, list(dataset.levels))][:_MOST_COLUMNS]
    return {
        "features": positions.tolist(),
        "digest": order_digest(dataset.matrix.columns(positions)),
    }
