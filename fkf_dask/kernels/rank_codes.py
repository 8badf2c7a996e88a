"""Hold columns as their ranks, in two bytes a value, and find which columns are alike.

A *rank code* is twice a value's average rank in its column, less 2. So the codes of n rows run from
0 to 2n - 2, and equal values share one.
"""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import missing_counts
from fkf_dask.kernels.residuals import by_average_rank

CODE = np.dtype(np.uint16)
#: Two columns are near-copies if their correlation is this far from 0, or further.
NEAR_COPY = 0.9
_DECIMALS = 12  # Correlations that differ only by rounding errors tie.


def rank_codes(values: np.ndarray, omit: bool) -> np.ndarray:
    """Return the rank codes of a (rows, columns) array of under 32,768 rows, as (columns, rows).

    A missing value is the lowest. With `omit` it takes the middle rank instead, and the others are
    spread over the whole range.
    """
    n = len(values)
    codes = by_average_rank(values, np.arange(2 * n - 1))
    if omit and (n_missing := missing_counts(values)[:, None].astype(float)).any():
        shares = (codes / 2 + 1 - n_missing) / (n - n_missing + 1)
        codes = np.where(np.isnan(values.T), n - 1, np.rint(2 * shares * (n + 1) - 2))
    return codes.astype(CODE)


class Likeness(NamedTuple):
    """For each column, the earlier one that it is most like, and their rank correlation.

    The first column, and one that correlates with no earlier one, has -1 and NaN.
    """

    earlier: np.ndarray
    correlations: np.ndarray


def most_like_earlier(codes: np.ndarray) -> Likeness:
    """Compare each column's rank codes, of shape (columns, rows), with those before it."""
    centred = codes - codes.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1)
    correlations = np.tril(centred @ centred.T, -1).round(_DECIMALS)
    earlier = np.abs(correlations).argmax(axis=1)
    strongest = correlations[np.arange(len(codes)), earlier]
    return Likeness(np.where(strongest, earlier, -1), np.where(strongest, strongest, np.nan))
