"""Say how a column matters: the sign of its trend, and the statistic's parts."""

import numpy as np

from fkf_dask.slicing.smooth_marks import SmoothMarks

#: The fields of a record that describe a feature's shape, and their types. The table shows them.
SHAPES = {"trend_sign": "i1", "trend_share": "<f8", "curvature_share": "<f8", "rest_share": "<f8"}


def shapes_of(products: np.ndarray, marks: SmoothMarks) -> dict[str, np.ndarray]:
    """Return the `SHAPES` of columns with these products, of shape (columns, scores, marks).

    For an ordered response, the trend is the first score with the first mark, and curvature or
    spread is the other pairs of the first two. For classes, they are the first and second scores.
    """
    squares = products**2
    if marks.is_ordered:
        slope = products[:, 0, 0]
        trend = squares[:, 0, 0]
        curvature = squares[:, 1, :2].sum(axis=1) + squares[:, 0, 1]
    else:
        slope = (products[:, 0] / marks.class_scales) @ np.arange(1, marks.width + 1)
        trend, curvature = squares[:, :2].sum(axis=2).T
    totals = squares.sum(axis=(1, 2))
    parts = np.array([trend, curvature, totals - trend - curvature])
    shares = (parts / np.where(totals > 0, totals, np.nan)).round(9) + 0.0
    signs = np.sign(slope) * (shares[0] > 0)
    return dict(zip(SHAPES, [signs.astype(np.int8), *shares], strict=True))
