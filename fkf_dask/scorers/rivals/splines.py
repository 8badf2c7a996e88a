"""A B-spline basis for many columns at once, each with knots at its own tertiles."""

from typing import Any

import numpy as np

from fkf_dask.scorers.rivals.base import Rival, standardized

_RANK_TOLERANCE = 1e-10  # A singular value up to this counts as 0.


class SplineRival(Rival):
    """Base class of the rival methods that regress the response on a spline of each column.

    It takes the parameters of `Rival`, and leaves `statistic` to its subclasses.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.panel_copies = 8 * (max(3, self.options.spline_degree) + 3)

    def identity(self) -> tuple[Any, ...]:
        """Return the values that determine the scores, with the spline's degree unless it is 3.

        Cubics go unnamed, as in the checkpoints of the first release.
        """
        degree = self.options.spline_degree
        if degree == 3:
            return super().identity()
        return (*super().identity(), degree)


def orthonormal_basis(columns: np.ndarray, degree: int) -> np.ndarray:
    """Return an orthonormal basis of each column's splines, with inner knots at its tertiles.

    `columns` is (columns, rows), and the result (columns, rows, degree + 3). The basis spans the
    constant too. Ties leave some of its functions zero.
    """
    x = standardized(columns)
    levels = [0] * (degree + 1) + [1 / 3, 2 / 3] + [1] * (degree + 1)
    knots = np.quantile(x, levels, axis=1)[:, :, None]
    # De Boor's recurrence. The last interval that is not empty also holds its right end.
    in_interval = (knots[:-1] <= x) & (x < knots[1:])
    in_interval |= (x == knots[-1]) & (knots[:-1] < knots[1:]) & (knots[1:] == knots[-1])
    values = in_interval.astype(float)
    for step in range(1, degree + 1):
        spans = knots[step:] - knots[:-step]
        rising = values * ((x - knots[:-step]) / np.where(spans > 0, spans, 1))
        values = rising[:-1] + values[1:] - rising[1:]
    norms = np.sqrt((values * values).sum(axis=2, keepdims=True))
    values /= np.where(norms > 0, norms, 1)
    vectors, singular_values, _ = np.linalg.svd(values.transpose(1, 2, 0), full_matrices=False)
    return vectors * (singular_values > _RANK_TOLERANCE)[:, None]
