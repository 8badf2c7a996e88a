"""Distance correlation screening (Li, Zhong and Zhu 2012). Classes count as dummy variables.

No n-by-n matrix is formed: every sum of distances comes from a sort and a cumulative sum.
"""

import numpy as np

from fkf_dask.scorers.rivals.base import Rival, standardized


class Scorer(Rival):
    """Scores each column by its distance correlation with the response."""

    most_classes = np.inf
    panel_copies = 12

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        n = self.n_rows
        order = np.argsort(self.y, kind="stable")
        x = standardized(columns[:, order])
        x_sums = _distance_sums(x)
        if self.n_classes:
            # Dummies lie at one distance from each other, and its size cancels.
            sizes = np.bincount(self.y)
            y_sums = (n - np.repeat(sizes, sizes)).astype(float)
            classes = np.split(x, sizes.cumsum()[:-1], axis=1)
            products = x_sums.sum(1) - sum(_distance_sums(part).sum(1) for part in classes)
            y_squares = y_sums.sum()
        else:
            y = standardized(self.y[order])
            y_sums = _distance_sums(y)
            y_squares = 2.0 * n**2  # The sum of squared distances of any standardized values.
            # In order of y, |y_i - y_j| is y_i - y_j for earlier rows j, and the reverse for later.
            products = 2 * ((2 * _distance_sums_to_earlier(x) - x_sums) * y).sum(1)

        def centred(total: np.ndarray | float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """Return the inner product of two distance matrices after double centring.

            `total` is their inner product before it, and `first` and `second` their row sums.
            """
            return total - 2 * (first * second).sum(-1) / n + first.sum(-1) * second.sum(-1) / n**2

        variances = centred(2.0 * n**2, x_sums, x_sums) * centred(y_squares, y_sums, y_sums)
        return np.sqrt(np.maximum(centred(products, x_sums, y_sums), 0) / np.sqrt(variances))


def _distance_sums(values: np.ndarray) -> np.ndarray:
    """Return each value's total distance to all the others along the last axis."""
    n = values.shape[-1]
    order = values.argsort(axis=-1)
    ordered = np.take_along_axis(values, order, -1)
    running = ordered.cumsum(-1)
    sums = np.empty_like(values)
    np.put_along_axis(
        sums, order, (2 * np.arange(1, n + 1) - n) * ordered + running[..., -1:] - 2 * running, -1
    )
    return sums


def _distance_sums_to_earlier(x: np.ndarray) -> np.ndarray:
    """Return each value's total distance to the values before it along axis 1.

    It merges groups of doubling size, as a merge sort does.
    """
    width, n = x.shape
    earlier = np.zeros_like(x)
    within = np.zeros_like(x)  # Each value's total distance to the others in its group.
    size = 1
    while size < n:
        n_paired = n - n % (2 * size)
        merged = np.empty_like(x)
        merged[:, :n_paired] = _distance_sums(x[:, :n_paired].reshape(width, -1, 2 * size)).reshape(
            width, n_paired
        )
        merged[:, n_paired:] = _distance_sums(x[:, n_paired:])
        # The second group of each pair gains its distances to the first.
        earlier += (merged - within) * (np.arange(n) // size % 2)
        within, size = merged, 2 * size
    return earlier
