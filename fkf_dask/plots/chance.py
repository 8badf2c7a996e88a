"""Estimate the best score that chance alone would give, by scoring columns of noise."""

import math
from dataclasses import replace

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.result.single import ScreeningResult
from fkf_dask.scorers.methods import scorer_for
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.slicing.target import rebuild_target

_VALUES = 2**21
_COLUMN_LIMITS = (200, 8000)
_MOST_VALUES = 2**25
_ENOUGH_ROWS = 1000  # Beyond these, only the scale of the filter's null changes...
_ENOUGH_IN_A_SLICE = 40  # ...if each slice keeps so many.
_TAIL = 40  # The best scores, from which the tail is carried on.


def best_by_chance(result: ScreeningResult) -> float | None:
    """Return about the median of the best score among as many independent, untied null features.

    Covariates are ignored. None for a rival method, whose null depends on the features' values; and
    where the rows are unknown, or too many to try.
    """
    method = result.options.get("method")
    if method not in ("fkf", "smooth") or not len(result.slicing.cells):
        return None
    slicing = _thinned(result.slicing)
    n = len(slicing.cells)
    count = int(np.clip(_VALUES // n, *_COLUMN_LIMITS))
    if n * count > _MOST_VALUES:
        return None
    ranks = Response(slicing.cells.argsort(kind="stable").argsort(), ~slicing.used)
    scorer = scorer_for(rebuild_target(slicing, ranks), ScoreOptions(method=method), "numpy")
    scores = np.sort(scorer(np.random.default_rng(0).random((count, n), np.float32).T)["score"])
    # The chance of a higher score falls as exp(-s²) for the filter, and as exp(-s) for smooth.
    power = 2 if method == "fkf" else 1
    best = _upper_quantile(scores**power, 1 - 0.5 ** (1 / result.n_features)) ** (1 / power)
    if method == "smooth":
        return best
    return min(best * math.sqrt(slicing.n_rows / result.slicing.n_rows), len(slicing.sizes))


def _upper_quantile(ordered: np.ndarray, chance: float) -> float:
    """Return the value that is exceeded with this `chance`, taking the tail as exponential."""
    if chance * len(ordered) >= _TAIL:
        return float(np.quantile(ordered, 1 - chance))
    start = ordered[-_TAIL - 1]
    mean_excess = ordered[-_TAIL:].mean() - start
    return float(start + mean_excess * math.log(_TAIL / len(ordered) / chance))


def _thinned(slicing: Slicing) -> Slicing:
    """Return a tall slicing with fewer rows, in the same proportions; and any other as it is."""
    factor = min(slicing.n_rows / _ENOUGH_ROWS, slicing.layout.smallest_slice / _ENOUGH_IN_A_SLICE)
    if factor <= 1 or slicing.weights is not None or slicing.events is not None:
        return slicing
    in_order = np.flatnonzero(slicing.used)[slicing.layout.rows_in_order]
    rows = in_order[np.arange(factor / 2, len(in_order), factor).astype(int)]
    schemes = range(len(slicing.sizes))
    sizes = tuple(tuple(np.bincount(slicing.labels(scheme)[rows]).tolist()) for scheme in schemes)
    cells = np.unique(slicing.cells[rows], return_inverse=True)[1]
    return replace(slicing, sizes=sizes, cells=cells)
