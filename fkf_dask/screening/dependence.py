"""The step that warns where p-values are too small, because the rows are not independent.

P-values take every order of the rows to be as likely. That fails if both the response and the
features are alike in related rows: neighbours in time or space, or cells of one donor. The checks
look at a small sample of the columns, and change no result.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import names_at
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.residuals import by_average_rank
from fkf_dask.screening.run import Ranking, Step
from fkf_dask.screening.target_encoding import text_features
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.target import Target

#: The sample is a few stretches of neighbouring columns, so that it touches few chunks.
_STRETCHES = 4
_COLUMNS_IN_A_STRETCH = 8
_MOST_VALUES_READ = 2**23
_MOST_ROWS = 20_000  # Of those, the check of neighbouring rows looks at the first so many.
_FEWEST_ROWS = 40
_MOST_LAGS = 50
_MOST_CLASSES = 10  # The largest classes stand for a categorical response.
_MOST_TEXT_FEATURES = 20
#: A warning needs the variance of a statistic to grow by this factor, and by more than chance.
_LEAST_INFLATION = 1.5
_STANDARD_ERRORS = 4


class DependentRows(Step):
    """Warns, for each response, if its rows come in clusters or resemble their neighbours."""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.select.needs_pvalues

    def __call__(self, rankings: Iterable[Ranking]) -> Iterable[Ranking]:
        run = self.run
        sample = _sample_ranks(run.work.copy or run.dataset.matrix)
        labels = list(_label_columns(run.dataset))
        for indexes, target in run.targets.by_response():
            if target.slicing.n_rows < _FEWEST_ROWS:
                continue
            message = _about_clusters(target, labels, sample) or _about_neighbours(target, sample)
            if message:
                for index in indexes:
                    run.targets.messages.warn(index, message, topic="dependence")
        run.targets.messages.flush()
        return rankings


def _sample_ranks(matrix: Matrix) -> np.ndarray:
    """Return the ranks of a few columns from across the matrix, with a missing value lowest."""
    n, p = matrix.shape
    width = int(np.clip(_MOST_VALUES_READ // n // _STRETCHES, 1, _COLUMNS_IN_A_STRETCH))
    starts = np.arange(_STRETCHES) * p // _STRETCHES
    positions = np.unique(np.minimum(starts[:, None] + np.arange(width), p - 1))
    return by_average_rank(as_numbers(matrix.columns(positions)), np.arange(2, 2 * n + 1) / 2).T


def _label_columns(dataset: Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each column that may label clusters of rows, and each row's code or -1."""
    positions = text_features(dataset)[:_MOST_TEXT_FEATURES]
    features = zip(
        names_at(dataset.feature_names, positions), dataset.features(positions), strict=True
    )
    for name, column in (*dataset.sample_columns.items(), *features):
        with suppress(TypeError):  # Its cells cannot be hashed.
            codes, levels = pd.factorize(column)
            is_measured = column.dtype.kind == "f" and (levels % 1 != 0).any()
            if 2 < len(levels) <= len(codes) / 2 and not is_measured:
                yield name, codes


def _about_clusters(
    target: Target, labels: list[tuple[str, np.ndarray]], sample: np.ndarray
) -> str | None:
    """Return a warning if the response is a property of clusters whose features differ too."""
    used = target.slicing.used
    values = pd.factorize(target.response.values[used])[0]
    n_values = values.max() + 1
    for name, codes in labels:
        if name == target.key or (codes[used] < 0).any():
            continue
        clusters = pd.factorize(codes[used])[0]
        n_clusters = clusters.max() + 1
        value_of_cluster = np.empty(n_clusters, int)
        value_of_cluster[clusters] = values
        if 2 * n_clusters > len(clusters) or (value_of_cluster[clusters] != values).any():
            continue
        # With one cluster for each class, or for each of a few doses, it only names the response.
        if n_clusters == n_values and target.slicing.classes is not None:
            continue
        if _clusters_differ(sample[used], clusters, target.slicing.cells[used], values):
            return (
                f"The response is constant within each of the {n_clusters:,} values of {name!r}, "
                f"and the features differ between those. P-values count all {len(clusters):,} rows "
                f"as independent, and so are far too small. Average the rows of each {name!r} "
                "first (for cells, a pseudobulk), or select by d and ignore the p-values."
            )
    return None


def _clusters_differ(
    sample: np.ndarray, clusters: np.ndarray, cells: np.ndarray, values: np.ndarray
) -> bool:
    """Return whether the columns vary between clusters beyond what the response explains.

    It is an analysis of variance, averaged over the columns. A response with a value for each
    cluster would explain all that variation, so a few broad bands of it stand in for its `values`.
    """
    n_clusters = clusters.max() + 1
    bands = values
    if 2 * (values.max() + 1) > n_clusters:
        cell_of_cluster = np.empty(n_clusters, int)
        cell_of_cluster[clusters] = cells
        order = np.argsort(np.argsort(cell_of_cluster, kind="stable"))
        bands = (order * max(1, n_clusters // 3) // n_clusters)[clusters]
    within_bands = (_centred_within(sample, bands) ** 2).sum(axis=0)
    within_clusters = (_centred_within(sample, clusters) ** 2).sum(axis=0)
    varies = within_bands > 0
    if not varies.any():
        return False
    freedom = n_clusters - (bands.max() + 1)
    between = (within_bands - within_clusters)[varies] / freedom
    ratio = np.mean(between / (within_bands[varies] / (len(clusters) - bands.max() - 1)))
    by_chance = math.sqrt(2 / freedom / _independent_columns(_centred_within(sample, clusters)))
    return bool(ratio > max(_LEAST_INFLATION, 1 + _STANDARD_ERRORS * by_chance))


def _about_neighbours(target: Target, sample: np.ndarray) -> str | None:
    """Return a warning if neighbouring rows are alike both in the response and in the features.

    A statistic's variance then grows by 1 + 2 Σ r(k) s(k), over the lags k, where r and s are the
    two autocorrelations. The features' is taken beyond what the response explains, so independent
    rows that are merely sorted by the response show none.
    """
    rows = target.slicing.used & (target.slicing.used.cumsum() <= _MOST_ROWS)
    response = target.response.values[rows]
    n = len(response)
    ranks = pd.Series(response).rank().to_numpy()
    if target.slicing.classes is None:
        variables = ranks[:, None]
        bands = np.unique((ranks - 1) * math.isqrt(n) // n, return_inverse=True)[1]
    else:
        _, bands, counts = np.unique(response, return_inverse=True, return_counts=True)
        variables = 1.0 * (bands[:, None] == np.argsort(-counts)[:_MOST_CLASSES])
    columns = sample[rows]
    if target.covariates:
        try:
            basis = Basis(target.covariates, rows)
        except InputError:  # These rows alone are too few for the fit.
            return None
        variables = basis.residuals(variables.T).T
        columns = basis.residuals(columns.T).T
    n_lags = min(_MOST_LAGS, n // 10)
    of_response = _autocorrelations(variables - variables.mean(axis=0), n_lags)
    if of_response[0] < _STANDARD_ERRORS / math.sqrt(n):
        return None
    residuals = _beyond_trend(columns, bands, ranks)
    of_features = _autocorrelations(residuals, n_lags)
    # Taking out a trend makes far lags negative, so the sum stops before the first such one.
    lags = np.logical_and.accumulate(of_features > 0)
    excess = 2 * of_features[lags] @ of_response[lags]
    n_values = n * _independent_columns(residuals)
    by_chance = 2 * np.linalg.norm(of_response[lags]) / math.sqrt(n_values)
    if excess < max(_LEAST_INFLATION - 1, _STANDARD_ERRORS * by_chance):
        return None
    return (
        f"Neighbouring rows are alike, in the response (a correlation of {of_response[0]:.2f}) and "
        f"in the features ({of_features[0]:.2f}), as in a time series or in rows grouped by "
        "subject. P-values count the rows as independent, and so are too small. Difference or "
        "thin out a series, or average each subject's rows; or select by d and ignore the p-values."
    )


def _centred_within(columns: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Subtract from each row the mean of the rows with its label. Labels count from 0."""
    sums = np.transpose([np.bincount(labels, column) for column in columns.T])
    return columns - (sums / np.bincount(labels)[:, None])[labels]


def _beyond_trend(columns: np.ndarray, bands: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the columns' residuals from a straight line in the response's `ranks` in each band."""
    columns = _centred_within(columns, bands)
    trend = _centred_within(ranks[:, None], bands)
    squares = np.bincount(bands, trend[:, 0] ** 2)
    products = np.transpose([np.bincount(bands, column) for column in (columns * trend).T])
    slopes = products / np.where(squares > 0, squares, 1)[:, None]
    return columns - slopes[bands] * trend


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    """Scale centred columns to length 1, and drop those that hold only rounding errors."""
    lengths = np.linalg.norm(columns, axis=0)
    varies = lengths > 1e-6
    return columns[:, varies] / lengths[varies]


def _autocorrelations(columns: np.ndarray, n_lags: int) -> np.ndarray:
    """Return the centred columns' mean autocorrelation at each lag from 1 to `n_lags`."""
    unit = np.ascontiguousarray(_unit_columns(columns))
    sums = [np.vdot(unit[lag:], unit[:-lag]) for lag in range(1, n_lags + 1)]
    return np.array(sums) / max(1, unit.shape[1])


def _independent_columns(columns: np.ndarray) -> float:
    """Return how many independent columns these centred, perhaps correlated, ones are worth."""
    unit = _unit_columns(columns)
    return unit.shape[1] ** 2 / ((unit.T @ unit) ** 2).sum() if unit.size else 1.0
