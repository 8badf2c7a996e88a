"""Tables 2 and 3: the Tecator spectra among 4,900 Cauchy columns."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import fkf_dask as fkf

DATA = Path(__file__).parents[1] / "data" / "tecator" / "tecator.csv"
CHANNELS = 100


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def split(seed: int) -> Split:
    """The noise comes first, so that it wins any tie."""
    table = pd.read_csv(DATA).drop(index=[102, 104])  # The paper's outliers, samples 103 and 105.
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_cauchy((len(table), 4900)), table.iloc[:, :CHANNELS]]
    y = (table["fat"] / table["fat"].std()).to_numpy()
    test, train = np.split(rng.permutation(len(y)), [41])
    return Split(X[train], y[train], X[test], y[test])


def kept(data: Split, method: str, quantile: float | None = None) -> np.ndarray:
    return fkf.screen(data.X, data.y, CHANNELS, method=method, quantile=quantile).selected


def channels(seed: int, slow: bool) -> dict[str, float]:
    data = split(seed)
    if slow:
        chosen = {f"QA {level}": kept(data, "qa", level) for level in (0.5, 0.75)}
    else:
        chosen = {"Kolmogorov": kept(data, "fkf")}
        chosen |= {method.upper(): kept(data, method) for method in ("dcs", "nis", "sis", "els")}
    return {name: int(np.count_nonzero(columns >= 4900)) for name, columns in chosen.items()}


def forests(seed: int) -> dict[str, float]:
    data, errors = split(seed), {}
    for name, method in (("K-RF", "fkf"), ("DCS-RF", "dcs"), ("NIS-RF", "nis")):
        columns = np.sort(kept(data, method))
        # Close to the defaults of R's randomForest.
        forest = RandomForestRegressor(
            500, max_features=1 / 3, min_samples_split=6, random_state=seed
        )
        predicted = forest.fit(data.X[:, columns], data.y).predict(data.X_test[:, columns])
        errors[name] = float(np.mean((predicted - data.y_test) ** 2))
    return errors


def group_lassos(seed: int) -> dict[str, float]:
    from additive import AdditiveLasso, iterate

    data = split(seed)
    first = AdditiveLasso(data.X, data.y, kept(data, "nis"))
    fits = {"NIS-GroupLasso": first, "INIS-GroupLasso": iterate(data.X, data.y, first)}
    return {
        name: float(np.mean((fit.predict(data.X_test) - data.y_test) ** 2))
        for name, fit in fits.items()
    }
