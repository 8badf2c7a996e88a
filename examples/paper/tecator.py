"""Tables 2 and 3: the Tecator spectra among 4,900 Cauchy columns."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import fkf_dask as fkf

DATA = Path(__file__).parents[1] / "data" / "tecator" / "tecator.csv"
CHANNELS = 100
FORESTS = {"K-RF": "fkf", "DCS-RF": "dcs", "NIS-RF": "nis"}


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def split(seed: int, centred: bool = False) -> Split:
    """The noise comes first, so that it wins any tie."""
    table = pd.read_csv(DATA).drop(index=[102, 104])  # The paper's outliers, samples 103 and 105.
    rng = np.random.default_rng(seed)
    spectra = table.iloc[:, :CHANNELS].to_numpy()
    spectra = spectra - centred * spectra.mean(axis=1, keepdims=True)
    X = np.c_[rng.standard_cauchy((len(table), 4900)), spectra]
    y = (table["fat"] / table["fat"].std()).to_numpy()
    test, train = np.split(rng.permutation(len(y)), [41])
    return Split(X[train], y[train], X[test], y[test])


def kept(data: Split, method: str, **options: Any) -> np.ndarray:
    return fkf.screen(data.X, data.y, CHANNELS, method=method, **options).selected


def _real(chosen: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: int(np.count_nonzero(columns >= 4900)) for name, columns in chosen.items()}


def channels(seed: int, slow: bool) -> dict[str, float]:
    data = split(seed)
    if slow:
        return _real({f"QA {level}": kept(data, "qa", quantile=level) for level in (0.5, 0.75)})
    rivals = {method.upper(): kept(data, method) for method in ("dcs", "nis", "sis", "els")}
    return _real({"Kolmogorov": kept(data, "fkf")} | rivals)


def linear_splines(seed: int) -> dict[str, float]:
    linear = partial(kept, split(seed), spline_degree=1)
    quantiles = {f"QA {level}, linear": linear("qa", quantile=level) for level in (0.5, 0.75)}
    return _real({"NIS, linear": linear("nis")} | quantiles)


def centred_channels(seed: int) -> dict[str, float]:
    data, methods = split(seed, centred=True), {"Kolmogorov": "fkf", "DCS": "dcs", "NIS": "nis"}
    return _real({f"{name}, centred spectra": kept(data, own) for name, own in methods.items()})


def _forest_errors(data: Split, method: str, seed: int) -> list[float]:
    """On the held-out rows, and on the forest's own."""
    columns = np.sort(kept(data, method))
    # Close to the defaults of R's randomForest.
    forest = RandomForestRegressor(500, max_features=1 / 3, min_samples_split=6, random_state=seed)
    forest.fit(data.X[:, columns], data.y)
    sides = ((data.X_test, data.y_test), (data.X, data.y))
    return [float(np.mean((forest.predict(X[:, columns]) - y) ** 2)) for X, y in sides]


def forests(seed: int) -> dict[str, float]:
    return {name: _forest_errors(split(seed), method, seed)[0] for name, method in FORESTS.items()}


def leads(seed: int) -> dict[str, float]:
    """Two ways in which the paper may have come by its forests' errors."""
    return {
        f"{name}, {lead}": _forest_errors(split(seed, centred), method, seed)[not centred]
        for lead, centred in (("on its training rows", False), ("centred spectra", True))
        for name, method in FORESTS.items()
    }


def group_lassos(seed: int) -> dict[str, float]:
    from additive import AdditiveLasso, iterate

    data = split(seed)
    first = AdditiveLasso(data.X, data.y, kept(data, "nis"))
    fits = {"NIS-GroupLasso": first, "INIS-GroupLasso": iterate(data.X, data.y, first)}
    return {
        name: float(np.mean((fit.predict(data.X_test) - data.y_test) ** 2))
        for name, fit in fits.items()
    }
