"""Adjusting for covariates: what it finds, how its p-values hold, and what it costs."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import expit
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks.measure import side_by_side, table

N, REPLICATES, SEEDS, NULLS = 600, 40, 4, 25_000
KINDS: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "Normal": lambda rng, m: m + rng.normal(size=m.shape),
    "Counts": lambda rng, m: rng.poisson(np.exp(m - 0.5)),
    "Genotypes": lambda rng, m: rng.binomial(2, expit(m - 1)),
}


def _batches(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    batch = rng.integers(4, size=N)
    return batch, rng.random(N) < 0.2 * (batch + 1)


def _found(kind: str, seed: int) -> list[int]:
    batch, y = _batches(rng := np.random.default_rng(seed))
    means = np.c_[np.outer(y, [0.6] * 20), rng.normal(size=(4, 500))[batch], np.zeros((N, 500))]
    X = KINDS[kind](rng, means)[:, ::-1]  # The true columns come last, and so lose their ties.
    centred = X - pd.DataFrame(X).groupby(batch).transform("mean").to_numpy()
    runs = ((X, None), (centred, None), (X, pd.Categorical(batch)))
    return [np.sum(fkf.screen(x, y, 20, adjust_for=z).selected >= 1000) for x, z in runs]


def recovery(folder: Path) -> None:
    found = [np.mean([_found(kind, seed) for seed in range(REPLICATES)], axis=0) for kind in KINDS]
    names = ("Not adjusted", "Columns residualised", "Marks")
    table(
        ["", *KINDS], ([name, *row] for name, row in zip(names, np.transpose(found), strict=True))
    )


def _nulls(case: str, rng: Any, batch: np.ndarray, z: np.ndarray) -> np.ndarray:
    if case == "no confounding":
        return rng.normal(size=(N, NULLS))
    if case == "rare alleles in one batch":
        return rng.binomial(2, 0.05 * (batch == 1)[:, None], (N, NULLS))
    if case.startswith("batch"):
        return KINDS[case.split(", ")[1].title()](rng, rng.normal(size=(4, NULLS))[batch])
    shapes = {"a number": z, "a number, far from cubic": np.sign(np.sin(3 * z))}
    return KINDS["Normal"](rng, np.outer(shapes.get(case, z), rng.normal(size=NULLS)))


def calibration(folder: Path) -> None:
    cases = ["no confounding", *(f"batch, {kind.lower()}" for kind in KINDS)]
    cases += ["rare alleles in one batch", "a number", "a number, far from cubic"]
    cases += ["a number, measured with error"]

    def shares(case: str, two: bool, seed: int) -> list[float]:
        batch, cases = _batches(rng := np.random.default_rng(seed))
        z, noise, error = rng.normal(size=(3, N))
        covariate, y = pd.Categorical(batch), cases if two else batch / 2 + noise
        if case.startswith("a number"):
            y = (np.sign(np.sin(3 * z)) if "cubic" in case else z) + noise
            covariate, y = z + 0.5 * error * ("error" in case), y > 0 if two else y
        X = _nulls(case, rng, batch, z)
        pvalues = fkf.screen(X, y, adjust_for=covariate, pvalues=True, seed=seed).pvalues
        return [np.mean(pvalues <= level) / level for level in (0.05, 1e-3)]

    def rows() -> Iterator[list[Any]]:
        for case in cases:
            found = [[shares(case, two, seed) for seed in range(SEEDS)] for two in (True, False)]
            yield [case, *np.mean(found, axis=1).reshape(-1)]

    table(["Columns depend on", "Two classes, 0.05", "0.001", "Continuous, 0.05", "0.001"], rows())


def cost(folder: Path) -> None:
    rng = np.random.default_rng(0)
    forms: list[tuple[int, str, Callable[[np.ndarray], Any]]] = [
        *((n, "float32", np.asarray) for n in (200, 2000, 50_000)),
        (2000, "int8 genotypes", lambda X: (X > 0.36).astype(np.int8) + (X > 1.75)),
        (50_000, "5% dense, CSC", lambda X: scipy.sparse.csc_array(np.maximum(X - 1.645, 0))),
    ]

    def rows() -> Iterator[list[Any]]:
        for n, name, form in forms:
            X, Z = (
                form(rng.standard_normal((n, 20_000_000 // n), np.float32)),
                rng.normal(size=(n, 3)),
            )
            y, row = Z[:, 0] + rng.normal(size=n), [f"{name}, n = {n:,}"]
            for kernel, response in ((k, own) for k in ("numba", "numpy") for own in (y > 0, y)):
                plain = partial(fkf.screen, X, response, kernel=kernel)
                with dask.config.set(scheduler="sync"), threadpool_limits(1):
                    times = side_by_side({"plain": plain, "with": partial(plain, adjust_for=Z)}, 2)
                row.append(times["with"] / times["plain"])
            yield row

    table(
        ["Columns", "numba, two classes", "continuous", "NumPy, two classes", "continuous"], rows()
    )
