"""Text features in an order that the response gives their labels, in place of their spelling.

A row's label is replaced by that label's mean response among the rows of four other folds. A row's
own response never counts, so a column of many meaningless labels still scores as noise.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset
from fkf_dask.execution.collectors import Collector
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.slicing.schemes import Slicing

_FOLDS = 5
_BYTES_AT_ONCE = 2**24


def text_features(dataset: Dataset) -> np.ndarray:
    return np.array(
        sorted(at for at, levels in dataset.levels.items() if levels.kind == "text"), int
    )


def reordered(codes: np.ndarray, slicing: Slicing, seed: int) -> np.ndarray:
    """One feature's codes as numbers in the response's order. Two labels need no order."""
    labels, distinct = pd.factorize(codes)
    if len(distinct) <= 2:
        return codes
    target = np.where(slicing.used, slicing.cells - slicing.cells[slicing.used].mean(), 0)
    # Each slice is dealt evenly among the folds, so that no fold's means lean to one side.
    order = np.lexsort((np.random.default_rng(seed).random(len(codes)), slicing.cells))
    folds = np.empty(len(codes), int)
    folds[order] = np.arange(len(codes)) % _FOLDS
    slots, size = (labels + 1) * _FOLDS + folds, (len(distinct) + 1) * _FOLDS
    sums, counts = (
        np.bincount(slots, weights, size).reshape(-1, _FOLDS) for weights in (target, slicing.used)
    )
    means = (sums.sum(1, keepdims=True) - sums) / (counts.sum(1, keepdims=True) - counts + 1)
    return np.where(labels < 0, np.nan, means.reshape(-1)[slots])


def rescored(
    dataset: Dataset, positions: np.ndarray, slicing: Slicing, scorer: BlockScorer, seed: int
) -> Iterator[tuple[int, np.ndarray]]:
    """The position and the new record of each of these features."""
    for group, codes in _in_groups(dataset, positions):
        records = scorer(np.array([reordered(column, slicing, seed) for column in codes.T]).T)
        yield from zip(group.tolist(), records[:, None], strict=True)


def as_sorted(dataset: Dataset, positions: np.ndarray, scorer: BlockScorer) -> Iterator[float]:
    """These features' scores with their labels as they are."""
    for _, codes in _in_groups(dataset, positions):
        yield from scorer(codes)["score"].tolist()


def _in_groups(dataset: Dataset, positions: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A bounded few of these features at a time: their positions, and their codes."""
    step = max(1, _BYTES_AT_ONCE // (8 * dataset.matrix.shape[0]))
    for start in range(0, len(positions), step):
        group = positions[start : start + step]
        yield group, dataset.matrix.columns(group).astype(float)


def apply(
    dataset: Dataset, slicing: Slicing, scorer: BlockScorer, found: Collector, settings: Settings
) -> None:
    """If the settings ask for it, give the text features the scores of their new order."""
    positions = reordered_features(dataset, settings)
    for at, record in rescored(dataset, positions, slicing, scorer, settings.select.seed):
        found.keep(at, record)


def reordered_features(dataset: Dataset, settings: Settings) -> np.ndarray:
    return text_features(dataset)[: None if settings.score.label_order == "response" else 0]
