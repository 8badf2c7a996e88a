"""A cubic B-spline basis for many columns at once, each with knots at its own tertiles."""

import numpy as np

from fkf_dask.rivals.base import standardized

_DEGREE = 3


def orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """(columns, rows, 6): the constant and five more functions. Ties leave some of them zero."""
    x = standardized(columns)
    levels = [0] * (_DEGREE + 1) + [1 / 3, 2 / 3] + [1] * (_DEGREE + 1)
    knots = np.quantile(x, levels, axis=1)[:, :, None]
    # De Boor's recurrence. The last interval that is not empty also holds its right end.
    basis = (knots[:-1] <= x) & (x < knots[1:])
    basis |= (x == knots[-1]) & (knots[:-1] < knots[1:]) & (knots[1:] == knots[-1])
    values = basis.astype(float)
    for degree in range(1, _DEGREE + 1):
        spans = knots[degree:] - knots[:-degree]
        rising = values * ((x - knots[:-degree]) / np.where(spans > 0, spans, 1))
        values = rising[:-1] + values[1:] - rising[1:]
    norms = np.sqrt((values * values).sum(axis=2, keepdims=True))
    values /= np.where(norms > 0, norms, 1)
    vectors, sizes, _ = np.linalg.svd(values.transpose(1, 2, 0), full_matrices=False)
    return vectors * (sizes > 1e-10)[:, None]
