"""The false discovery rate and power of `fdr=0.05`, by simulation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import sem

import fkf_dask as fkf
from benchmarks.measure import table

N, P, TRUE, REPLICATES = 200, 1000, 50, 200


def _columns(rng: np.random.Generator, kind: str) -> tuple[np.ndarray, np.ndarray]:
    y, X = rng.normal(size=N), rng.normal(size=(N, P))
    if kind.startswith("correlated"):
        X = 0.7**0.5 * np.repeat(rng.normal(size=(N, P // 25)), 25, axis=1) + 0.3**0.5 * X
    X[:, :TRUE] += 0.35 * y[:, None]
    return X.round() if kind.startswith("rounded") else X, y


def simulate(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for kind in (
            "independent",
            "correlated (0.7, in blocks of 25)",
            "rounded to whole numbers",
        ):
            figures = []
            for seed in range(REPLICATES):
                X, y = _columns(np.random.default_rng(seed), kind)
                result = fkf.screen(X, y, fdr=0.05, seed=seed, permutations=40_000, kernel="numba")
                false, nulls = np.sum(result.selected >= TRUE), result.pvalues[TRUE:]
                found = len(result.selected)
                figures.append(
                    [
                        false / max(1, found),
                        (found - false) / TRUE,
                        np.mean(nulls <= 0.05),
                        np.mean(nulls <= 0.001),
                    ]
                )
            pairs = zip(np.mean(figures, axis=0), sem(figures), strict=True)
            yield [kind, *(f"{mean:.4f} ({error:.4f})" for mean, error in pairs)]

    table(["Columns", "False discovery rate", "Power", "Null p ≤ 0.05", "Null p ≤ 0.001"], rows())
