"""Cross-fitted target encoding of text features, for `label_order="response"`.

A row's label is replaced by that label's mean response among the rows of four other folds. A row's
own response never counts, so a column of many meaningless labels still scores as noise.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fkf_dask.base.options import Settings
from fkf_dask.base.refusals import check_combinations
from fkf_dask.data.dataset import Dataset
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.scorers.base import BlockScorer, by_target
from fkf_dask.screening.targets import Targets
from fkf_dask.slicing.schemes import Slicing

_FOLDS = 5
_BYTES_AT_ONCE = 2**24


def text_features(dataset: Dataset) -> np.ndarray:
    """Return the sorted positions of the features that hold labels without an order."""
    positions = (position for position, levels in dataset.levels.items() if levels.kind == "text")
    return np.array(sorted(positions), int)


def features_to_encode(dataset: Dataset, settings: Settings) -> np.ndarray:
    """Return the positions of the features that the settings ask to encode.

    It raises an `InputError` if encoding them would spoil the run's p-values.
    """
    positions = text_features(dataset)
    has_many_labels = any(len(dataset.levels[position].values) > 2 for position in positions)
    check_combinations(settings.for_refusals(has_many_labels=has_many_labels))
    # Beside p-values, then, each has two labels at most, and encoding would leave it as it is.
    if settings.score.label_order != "response" or settings.select.needs_pvalues:
        return positions[:0]
    return positions


def encode(codes: np.ndarray, slicing: Slicing, seed: int) -> np.ndarray:
    """Replace one feature's codes by numbers in the response's order. Two labels need no order."""
    labels, distinct = pd.factorize(codes)
    if len(distinct) <= 2:
        return codes
    response = np.where(slicing.used, slicing.cells - slicing.cells[slicing.used].mean(), 0)
    # Each slice is dealt evenly among the folds, so that no fold's means lean to one side.
    order = np.lexsort((np.random.default_rng(seed).random(len(codes)), slicing.cells))
    folds = np.empty(len(codes), int)
    folds[order] = np.arange(len(codes)) % _FOLDS
    slots = (labels + 1) * _FOLDS + folds
    n_slots = (len(distinct) + 1) * _FOLDS
    sums = np.bincount(slots, response, n_slots).reshape(-1, _FOLDS)
    counts = np.bincount(slots, slicing.used, n_slots).reshape(-1, _FOLDS)
    means = (sums.sum(1, keepdims=True) - sums) / (counts.sum(1, keepdims=True) - counts + 1)
    return np.where(labels < 0, np.nan, means.reshape(-1)[slots])


def score_encoded(targets: Targets, index: int, positions: np.ndarray) -> np.ndarray:
    """Return one target's records for these text features, scored by their encoded values."""
    return encoded_records(targets, index, positions, targets.scorer_of(index))[:, 0]


def encoded_records(
    targets: Targets, index: int, positions: np.ndarray, scorer: BlockScorer
) -> np.ndarray:
    """Encode text features for one target, and return any scorer's records of them, a row each."""
    slicing = targets[index].slicing
    seed = targets.settings.select.seed
    records = [
        scorer(np.array([encode(column, slicing, seed) for column in codes.T]).T)
        for codes in _read_codes(targets, positions)
    ]
    return by_target(np.concatenate(records))


def score_sorted(targets: Targets, index: int, positions: np.ndarray) -> np.ndarray:
    """Return one target's records for these text features, with their labels in sorted order."""
    records = list(map(targets.scorer_of(index), _read_codes(targets, positions)))
    return by_target(np.concatenate(records))[:, 0]


def _read_codes(targets: Targets, positions: np.ndarray) -> Iterator[np.ndarray]:
    """Yield these features' codes, a bounded number of columns at a time."""
    step = max(1, _BYTES_AT_ONCE // (8 * targets.matrix.shape[0]))
    for start in range(0, len(positions), step):
        yield targets.matrix.columns(positions[start : start + step]).astype(float)


def values_as_scored(targets: Targets, index: int, positions: np.ndarray) -> np.ndarray:
    """Read these features as float64, with any text encoded as it was for one target's scores."""
    values = as_numbers(targets.matrix.columns(positions)).astype(np.float64)
    settings = targets.settings
    if settings.score.label_order == "response":
        slicing = targets[index].slicing
        is_text = np.isin(positions, text_features(targets.paired(index).dataset))
        for column in np.flatnonzero(is_text):
            values[:, column] = encode(values[:, column], slicing, settings.select.seed)
    return values
