"""A B-spline basis for many columns at once, each with knots at its own tertiles."""

from typing import Any

import numpy as np

from fkf_dask.scorers.rivals.base import Rival, standardized


class SplineRival(Rival):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.copies = 8 * (max(3, self.options.spline_degree) + 3)

    def identity(self) -> tuple[Any, ...]:
        """Cubics go unnamed, as in the checkpoints of the first release."""
        degree = self.options.spline_degree
        return (*super().identity(), *([] if degree == 3 else [degree]))


def orthonormal_basis(columns: np.ndarray, degree: int) -> np.ndarray:
    """(columns, rows, degree + 3), the constant included. Ties leave some functions zero."""
    x = standardized(columns)
    levels = [0] * (degree + 1) + [1 / 3, 2 / 3] + [1] * (degree + 1)
    knots = np.quantile(x, levels, axis=1)[:, :, None]
    # De Boor's recurrence. The last interval that is not empty also holds its right end.
    basis = (knots[:-1] <= x) & (x < knots[1:])
    basis |= (x == knots[-1]) & (knots[:-1] < knots[1:]) & (knots[1:] == knots[-1])
    values = basis.astype(float)
    for step in range(1, degree + 1):
        spans = knots[step:] - knots[:-step]
        rising = values * ((x - knots[:-step]) / np.where(spans > 0, spans, 1))
        values = rising[:-1] + values[1:] - rising[1:]
    norms = np.sqrt((values * values).sum(axis=2, keepdims=True))
    values /= np.where(norms > 0, norms, 1)
    vectors, sizes, _ = np.linalg.svd(values.transpose(1, 2, 0), full_matrices=False)
    return vectors * (sizes > 1e-10)[:, None]
