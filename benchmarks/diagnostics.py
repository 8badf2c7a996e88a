"""How often the warnings about rare classes and dependent rows fire, rightly and wrongly."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fkf_dask as fkf
from benchmarks.measure import table
from benchmarks.rounds import TECATOR
from fkf_dask.operations.models import MODELS

_REPLICATES = 20
_WARNINGS = {"Rare class": "so chance alone", "Dependent rows": "P-values count"}


def _paper(model: str, is_sorted: bool, seed: int) -> tuple[Any, Any]:
    X, y, _ = fkf.simulate(model, 200, 1000, seed=seed)
    order = np.argsort(y) if is_sorted else slice(None)
    return X[order], y[order]


def _sorted_with_strong_signals(seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    y = np.sort(rng.normal(size=1000))
    return np.sin(np.outer(y, rng.uniform(0, 3, 100))) + 0.3 * rng.normal(size=(1000, 100)), y


def _imbalanced(seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    y = rng.choice(list("abcd"), 2000, p=[0.6, 0.25, 0.12, 0.03])
    return rng.normal(size=(2000, 300)) + 0.25 * np.outer(y == "b", np.arange(300) < 10), y


def _series(memory: float, seed: int) -> tuple[Any, Any]:
    values = lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(500, 201)), axis=0)
    return values[:, 1:], values[:, 0]


def _donors(effect: float, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    donor = rng.integers(20, size=1000)
    X = rng.normal(size=(1000, 200)) + effect * rng.normal(size=(20, 200))[donor]
    obs = pd.DataFrame({"donor": donor, "case": donor < 10}).rename(index=str)
    return anndata.AnnData(X, obs), "case"


def _cases() -> Iterator[tuple[str, list[Callable[[], tuple[Any, Any]]]]]:
    seeds = range(_REPLICATES)
    for name, is_sorted in (("The paper's models", False), ("The same, sorted by y", True)):
        yield name, [partial(_paper, model, is_sorted, seed) for model in MODELS for seed in seeds]
    meat = pd.read_csv(TECATOR)
    responses = [meat[name] for name in ("fat", "water", "protein")]
    yield "Tecator", [lambda y=y: (meat.iloc[:, :100], y) for y in responses]
    generators = {
        "Sorted by y, on which every column depends": _sorted_with_strong_signals,
        "20 donors who do not differ": partial(_donors, 0),
        "Classes of 60, 25, 12 and 3%": _imbalanced,
        "AR(0.9) series": partial(_series, 0.9),
        "AR(0.6) series": partial(_series, 0.6),
        "20 donors who differ by 0.2 standard deviations": partial(_donors, 0.2),
    }
    for name, generator in generators.items():
        yield name, [partial(generator, seed) for seed in seeds]


def firing_rates(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, runs in _cases():
            options = {"d": 10, "pvalues": True, "permutations": 1, "kernel": "numpy"}
            messages = [" ".join(fkf.screen(*run(), **options).warnings) for run in runs]
            counts = (sum(words in text for text in messages) for words in _WARNINGS.values())
            yield [name, len(runs), *counts]

    table(["Data", "Runs", *_WARNINGS], rows())
