"""Made-up studies in which every column is independent of the response, given the covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

Rng = np.random.Generator


class Study(NamedTuple):
    y: np.ndarray
    covariates: Any
    columns: Callable[[int], np.ndarray]  # Draws so many more.
    groups: dict[str, Any] | None = None  # Options for `screen_groups`, if that is to be used.


def _noise(rng: Rng, shape: Any) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def _genotypes(rng: Rng, chances: Any, shape: Any) -> np.ndarray:
    copies = (rng.random(shape, np.float32) < chances for _ in range(2))
    return next(copies).view(np.int8) + next(copies)


#: Columns with the means m, on some scale.
KINDS: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "normal": lambda rng, m: m + _noise(rng, m.shape),
    "counts": lambda rng, m: rng.poisson(np.exp(m - 0.5)).astype(np.int16),
    "genotypes": lambda rng, m: _genotypes(rng, expit(m - 1), m.shape),
}
#: Responses, from what the covariates contribute and the noise.
RESPONSES: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "continuous": lambda rng, m: m + rng.normal(size=len(m)),
    "two classes": lambda rng, m: m - m.mean() + rng.normal(size=len(m)) > 0,
    "rare cases": lambda rng, m: rng.random(len(m)) < expit(m - m.mean() - 3.2),
    "three classes": lambda rng, m: _classes(rng, m, [0, 0, 0]),
    "a rare class": lambda rng, m: _classes(rng, m, [3, 2, 1.5, 0]),
    "20 classes": lambda rng, m: _classes(rng, m, np.zeros(20)),
    "counts": lambda rng, m: rng.poisson(np.exp(0.5 * m)),
    "Likert": lambda rng, m: np.digitize(m - m.mean() + rng.normal(size=len(m)), [-2, -1, 0, 1.5]),
    "zero-inflated": lambda rng, m: (
        (rng.random(len(m)) < expit(m - m.mean() - 1)) * rng.lognormal(size=len(m))
    ),
    "spread": lambda rng, m: m + np.exp(0.8 * m) * rng.normal(size=len(m)),
}


def _classes(rng: Rng, m: np.ndarray, log_shares: Any) -> np.ndarray:
    slopes = np.linspace(-1, 1, len(log_shares))
    utilities = np.outer(m - m.mean(), slopes) + log_shares
    return (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1).astype(str)


def batches(response: str, kind: str, n: int, rng: Rng, **groups: Any) -> Study:
    """Four batches. `kind` is one of `KINDS`, "rare alleles" or "nothing"."""
    batch = rng.integers(4, size=n)
    if response == "two classes":
        y = rng.random(n) < 0.2 * (batch + 1)
    else:
        y = RESPONSES[response](rng, batch / 2)

    def columns(p: int) -> np.ndarray:
        if kind == "nothing":
            return _noise(rng, (n, p))
        if kind == "rare alleles":  # In one batch.
            return _genotypes(rng, 0.05 * (batch[:, None] == rng.integers(4, size=p)), (n, p))
        if kind == "very rare alleles":  # 1 to 20 copies, in any batch.
            return _genotypes(rng, rng.uniform(0.5, 10, p) / n, (n, p))
        return KINDS[kind](rng, _noise(rng, (4, p))[batch])

    return Study(y, pd.Categorical(batch), columns, groups or None)


def number(response: str, shape: str, n: int, rng: Rng, kind: str = "normal") -> Study:
    """One numeric covariate, which acts in this `shape`, and on each column with its own slope."""
    z = rng.normal(size=n)
    effect = np.sign(np.sin(3 * z)) if shape == "jumps" else z
    measured = z + 0.5 * rng.normal(size=n) if shape == "with error" else z
    slopes = effect.astype(np.float32)[:, None]
    y = RESPONSES[response](rng, effect)
    scale = 1 if kind == "normal" else 0.5
    return Study(y, measured, lambda p: KINDS[kind](rng, slopes * scale * _noise(rng, p)))


#: Responses that defeat a cubic, when every column is z + 0.5 e.
STIFF: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "70% zeros": lambda rng, z: (rng.random(len(z)) > 0.7) * rng.lognormal(size=len(z)),
    "Poisson": lambda rng, z: rng.poisson(np.exp(0.3 * z - 0.7)),
    "logistic(3 z)": lambda rng, z: rng.random(len(z)) < expit(3 * z),
}


def near_copies(response: str, n: int, rng: Rng) -> Study:
    z = _noise(rng, n)
    return Study(STIFF[response](rng, z), z, lambda p: z[:, None] + 0.5 * _noise(rng, (n, p)))


def pairs(response: str, n: int, rng: Rng) -> Study:
    """Rows in pairs, within which the columns are centred already."""
    pair = np.arange(n) // 2
    y = RESPONSES[response](rng, rng.normal(size=n // 2)[pair])
    signs = np.float32(-1) ** np.arange(n)[:, None]
    return Study(y, pd.Categorical(pair), lambda p: _noise(rng, (n // 2, p))[pair] * signs)


def components(response: str, kind: str, n: int, rng: Rng) -> Study:
    """Ten covariates. Three of them add up to the response, and the columns go with all ten."""
    Z = _noise(rng, (n, 10))
    y = RESPONSES[response](rng, Z[:, :3] @ [1, 0.7, 0.5])
    loadings = np.r_[1, 0.7, 0.5, np.zeros(7)].astype(np.float32)[:, None]
    return Study(
        y, Z, lambda p: KINDS[kind](rng, Z @ (0.3 * (loadings + _noise(rng, (10, p)) / 2)))
    )
