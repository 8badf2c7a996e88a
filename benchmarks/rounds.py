"""Rounds: what they find, what they lose, and what a forest gains."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy.stats import sem
from sklearn import datasets
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from benchmarks.measure import table
from fkf_dask.operations.models import MODELS

N, P, ROUNDS, REPLICATES, SPLITS, NOISE = 200, 2000, 4, 200, 20, 2000
TECATOR = Path(__file__).parents[1] / "examples" / "data" / "tecator" / "tecator.csv"

Drawn = tuple[np.ndarray, np.ndarray, Any]  # X, y and the true columns.


def _hidden(form: str, seed: int) -> Drawn:
    """Fan and Lv's (2008): x4 is uncorrelated with y."""
    rng = np.random.default_rng(seed)
    common, error, fifth = rng.normal(size=(3, N))
    X = (common[:, None] + rng.normal(size=(N, P))) * 0.5**0.5
    X[:, 3] = common
    y = 5 * X[:, :3].sum(axis=1) - 15 * 0.5**0.5 * common + error
    if form == "fifth":
        X[:, 4] = fifth
        return X, y + fifth, range(5)
    return (X, y > 0, range(4)) if form == "sign" else (np.exp(2 * X), np.sinh(y / 3), range(4))


def _additive(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P))
    a, b, c, d, e = X.T[:5]
    y = 3 * a + 2 * b**2 + 2 * np.sin(2 * c) + 0.8 * d + 1.2 * abs(e)
    return X, y + 0.5 * rng.normal(size=N), range(5)


def _genotypes(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)
    X = rng.binomial(2, 0.3, (N, P))
    return X, X[:, :4] @ [2, 2, 0.8, 0.8] + 0.5 * rng.normal(size=N), range(4)


def _shares(draw: Callable[[int], Drawn], **options: Any) -> list[float]:
    """Of the replicates in which every true column is kept: without rounds, and with them."""
    found = []
    for X, y, true in map(draw, range(REPLICATES)):
        last = X.shape[1] - 1 - np.array(true)  # Reversed, the true columns lose their ties.
        run = partial(fkf.screen, X[:, ::-1], y, kernel="numba", **options)
        with dask.config.set(scheduler="sync"):
            found.append([np.isin(last, run(rounds=own).selected).all() for own in (1, ROUNDS)])
    return np.mean(found, axis=0).tolist()


def _simulated(model: str, p: int, seed: int) -> Drawn:
    return fkf.simulate(model, p=p, seed=seed)


def recovery(folder: Path) -> None:
    models: dict[str, Callable[[int], Drawn]] = {
        "Hidden, transformed": partial(_hidden, "transformed"),
        "Hidden, with x5": partial(_hidden, "fifth"),
        "Hidden, sign of y": partial(_hidden, "sign"),
        "Additive": _additive,
        "Genotypes": _genotypes,
        "The paper's model 5": partial(_simulated, "5", P),
    }
    table(["Model", "Plain", "Rounds"], ([name, *_shares(draw)] for name, draw in models.items()))


def losses(folder: Path) -> None:
    """The variants b and c of the paper's models 1 and 2 are transforms, so they change nothing."""
    rows = (
        [name, *_shares(partial(_simulated, name, 5000), response_type=model.kind)]
        for name, model in MODELS.items()
        if name[-1] not in "bc"
    )
    table(["The paper's model", "Plain", "Rounds"], rows)


def _held_out(X: np.ndarray, y: np.ndarray, classes: bool, seed: int) -> list[float]:
    noise = np.random.default_rng(seed).normal(size=(len(y), NOISE))
    X, X_test, y, y_test = train_test_split(np.c_[noise, X], y, test_size=0.25, random_state=seed)
    kind = RandomForestClassifier if classes else partial(RandomForestRegressor, max_features=1 / 3)
    errors = []
    for count in (1, ROUNDS):
        kinds = "categorical" if classes else "continuous"
        selector = fkf.FusedKolmogorovFilter(20, rounds=count, response_type=kinds)
        predicted = make_pipeline(selector, kind(random_state=seed)).fit(X, y).predict(X_test)
        wrong = predicted != y_test if classes else (predicted - y_test) ** 2 / y.var()
        errors.append(float(wrong.mean()))
    return [*errors, errors[1] - errors[0]]


def forests(folder: Path) -> None:
    meat = pd.read_csv(TECATOR)
    data = {
        "Tecator's fat": (meat.iloc[:, :100].to_numpy(), meat["fat"].to_numpy(), False),
        "Diabetes": (*datasets.load_diabetes(return_X_y=True), False),
        "Breast cancer": (*datasets.load_breast_cancer(return_X_y=True), True),
        "Wine": (*datasets.load_wine(return_X_y=True), True),
        "Digits": (*datasets.load_digits(return_X_y=True), True),
    }

    def rows() -> Iterator[list[Any]]:
        for name, own in data.items():
            errors = [_held_out(*own, seed) for seed in range(SPLITS)]
            pairs = zip(np.mean(errors, axis=0), sem(errors), strict=True)
            yield [name, *(f"{mean:.3f} ({error:.3f})" for mean, error in pairs)]

    table(["Data", "Plain", "Rounds", "Difference"], rows())
