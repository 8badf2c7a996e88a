"""The simulation models of Mai and Zou (2015, section 4.1), drawn a block of columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]
_LARGEST_LOG_MEAN = 30.0  # Model 6: beyond this, a Poisson draw soon overflows 64 bits.
_CLASSES = 4  # Model 7: the paper's text says five, but its table has eight columns and G = 4.


def _same(values: np.ndarray) -> np.ndarray:
    return values


def _times(factor: float) -> Transform:
    return lambda values: factor * values


@dataclass(frozen=True)
class Model:
    covariates: str  # The distribution before `shown`: "cs", "ar", "cauchy", "uniform" or "t2".
    terms: dict[int, Transform]  # What each column adds to the response's index.
    rho: float = 0
    log_scale: tuple[int, ...] = ()  # Columns whose sum is the log of the noise's scale.
    link: Transform = _same  # Applied to the index, before noise.
    response: Transform = _same  # Applied after noise.
    shown: Transform = _same  # Applied to the covariates.
    kind: str = "continuous"

    @property
    def active(self) -> list[int]:
        return [*self.terms, *self.log_scale]


_PAIR = {0: _times(2.8), 1: _times(-2.8)}
_TEN = dict.fromkeys(range(10), _times(0.8))


def _ninth_power(values: np.ndarray) -> np.ndarray:
    cube = values * values * values
    return cube * cube * cube


MODELS = {
    "1a": Model("cs", _PAIR, 0.7),
    "1b": Model("cs", _PAIR, 0.7, shown=_ninth_power),
    "1c": Model("cs", _PAIR, 0.7, response=_ninth_power),
    "2a": Model("ar", _TEN, 0.7),
    "2b": Model("ar", _TEN, 0.7, shown=lambda x: np.exp(2 * x)),
    "2c": Model("ar", _TEN, 0.7, response=np.exp),
    "3": Model("cauchy", {0: _same, 1: _same}, link=lambda index: (index + 1) ** 3),
    "4": Model(
        "uniform", {0: _times(4), 1: lambda x: 2 * np.tan(np.pi * x / 2), 2: lambda x: 5 * x**2}
    ),
    "5": Model("ar", {j: _times(2 - 0.4 * j) for j in range(5)}, 0.8, log_scale=(19, 20, 21)),
    "6": Model("t2", {0: _times(0.8), 1: _times(-0.8)}, kind="count"),
    "7": Model("cauchy", dict.fromkeys(range(2 * _CLASSES), _same), kind="categorical"),
}


def _stream(seed: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng([seed, purpose])


def latent_blocks(model: Model, n: int, p: int, seed: int, width: int) -> Iterator[np.ndarray]:
    """The covariates before `shown`, as (columns, n) blocks. `width` does not affect the values."""
    rng, other = _stream(seed, 0), _stream(seed, 1)
    carried = other.standard_normal(n)  # The common factor, or the previous column.
    for start in range(0, p, width):
        shape = (min(width, p - start), n)
        if model.covariates == "cs":
            block = rng.standard_normal(shape)
            block *= (1 - model.rho) ** 0.5
            block += model.rho**0.5 * carried
        elif model.covariates == "ar":
            block = rng.standard_normal(shape)
            block *= (1 - model.rho**2) ** 0.5
            for column in block:
                column += model.rho * carried
                carried = column
            carried = carried.copy()
        elif model.covariates == "t2":
            block = rng.standard_t(2, shape)
        else:
            block = rng.random(shape)
            if model.covariates == "cauchy":
                block -= 0.5
                block *= np.pi
                np.tan(block, out=block)
        for j in (
            range(start, min(start + len(block), 2 * _CLASSES))
            if model.kind == "categorical"
            else ()
        ):
            rows = np.flatnonzero(response(model, n, seed) == j // 2 + 1)
            block[j - start, rows] = other.normal(other.choice([-3, 3], len(rows)), 0.3)
        yield block


def response(model: Model, n: int, seed: int) -> np.ndarray:
    rng = _stream(seed, 2)
    if model.kind == "categorical":
        return rng.integers(1, _CLASSES + 1, n)
    index, log_scale = np.zeros(n), np.zeros(n)
    for j, (column,) in enumerate(latent_blocks(model, n, max(model.active) + 1, seed, 1)):
        if j in model.terms:
            index += model.terms[j](column)
        if j in model.log_scale:
            log_scale += column
    if model.kind == "count":
        return rng.poisson(np.exp(np.minimum(index, _LARGEST_LOG_MEAN)))
    return model.response(model.link(index) + np.exp(log_scale) * rng.standard_normal(n))
