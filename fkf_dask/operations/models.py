"""The simulation models of Mai and Zou (2015, section 4.1), drawn a block of columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]
_LARGEST_LOG_MEAN = 30.0  # Model 6: beyond this, a Poisson draw soon overflows 64 bits.
_CLASSES = 4  # Model 7: the paper's text says five, but its table has eight columns and G = 4.
# The independent streams of random numbers that one seed gives.
_COLUMN_STREAM = 0
_AUXILIARY_STREAM = 1
_RESPONSE_STREAM = 2


def _identity(values: np.ndarray) -> np.ndarray:
    return values


def _times(factor: float) -> Transform:
    """Return a function that multiplies an array by `factor`."""
    return lambda values: factor * values


@dataclass(frozen=True)
class Model:
    """One simulation model: how its columns are drawn, and how the response depends on them.

    *Latent* columns are drawn first, and X is `observed` of those. The *index* is the sum of the
    `terms`, each applied to its latent column. A continuous response is
    ``response(link(index) + noise)``, and a count is Poisson with mean ``exp(index)``. A class is
    drawn first, and then changes the values of two columns in its rows.
    """

    #: Of the latent columns: normal with equal correlations ("cs", for compound symmetry), normal
    #: and autoregressive ("ar"), or independent "cauchy", "uniform" or "t2".
    distribution: str
    terms: dict[int, Transform]  # What each column, by position, adds to the index.
    rho: float = 0  # The correlation, for "cs" and "ar".
    log_scale: tuple[int, ...] = ()  # Columns whose sum is the log of the noise's scale.
    link: Transform = _identity  # Applied to the index, before noise.
    response: Transform = _identity  # Applied after noise.
    observed: Transform = _identity  # Applied to the latent columns.
    kind: str = "continuous"  # Of the response: "continuous", "count" or "categorical".

    @property
    def active(self) -> list[int]:
        """The positions of the columns on which the response depends."""
        return [*self.terms, *self.log_scale]


_MODEL_1_TERMS = {0: _times(2.8), 1: _times(-2.8)}
_MODEL_2_TERMS = dict.fromkeys(range(10), _times(0.8))


def _ninth_power(values: np.ndarray) -> np.ndarray:
    cube = values * values * values
    return cube * cube * cube


MODELS = {
    "1a": Model("cs", _MODEL_1_TERMS, 0.7),
    "1b": Model("cs", _MODEL_1_TERMS, 0.7, observed=_ninth_power),
    "1c": Model("cs", _MODEL_1_TERMS, 0.7, response=_ninth_power),
    "2a": Model("ar", _MODEL_2_TERMS, 0.7),
    "2b": Model("ar", _MODEL_2_TERMS, 0.7, observed=lambda x: np.exp(2 * x)),
    "2c": Model("ar", _MODEL_2_TERMS, 0.7, response=np.exp),
    "3": Model("cauchy", {0: _identity, 1: _identity}, link=lambda index: (index + 1) ** 3),
    "4": Model(
        "uniform", {0: _times(4), 1: lambda x: 2 * np.tan(np.pi * x / 2), 2: lambda x: 5 * x**2}
    ),
    "5": Model("ar", {j: _times(2 - 0.4 * j) for j in range(5)}, 0.8, log_scale=(19, 20, 21)),
    "6": Model("t2", {0: _times(0.8), 1: _times(-0.8)}, kind="count"),
    "7": Model("cauchy", dict.fromkeys(range(2 * _CLASSES), _identity), kind="categorical"),
}


def _generator(seed: int, stream: int) -> np.random.Generator:
    """Return the random generator for one of a seed's independent, numbered streams."""
    return np.random.default_rng([seed, stream])


def latent_blocks(model: Model, n: int, p: int, seed: int, width: int) -> Iterator[np.ndarray]:
    """Draw a model's `p` columns, and yield them `width` at a time, with shape (columns, n).

    They are latent: `model.observed` has yet to be applied. `width` does not affect the values.
    """
    rng = _generator(seed, _COLUMN_STREAM)
    auxiliary = _generator(seed, _AUXILIARY_STREAM)
    carried = auxiliary.standard_normal(n)  # The common factor ("cs"), or the last column ("ar").
    for start in range(0, p, width):
        shape = (min(width, p - start), n)
        if model.distribution == "cs":
            block = rng.standard_normal(shape)
            block *= (1 - model.rho) ** 0.5
            block += model.rho**0.5 * carried
        elif model.distribution == "ar":
            block = rng.standard_normal(shape)
            block *= (1 - model.rho**2) ** 0.5
            for column in block:
                column += model.rho * carried
                carried = column
            carried = carried.copy()
        elif model.distribution == "t2":
            block = rng.standard_t(2, shape)
        else:
            block = rng.random(shape)
            if model.distribution == "cauchy":
                block -= 0.5
                block *= np.pi
                np.tan(block, out=block)
        if model.kind == "categorical":
            # Each class has two columns, whose values in its rows lie near -3 or 3.
            for j in range(start, min(start + len(block), 2 * _CLASSES)):
                rows = np.flatnonzero(draw_response(model, n, seed) == j // 2 + 1)
                block[j - start, rows] = auxiliary.normal(auxiliary.choice([-3, 3], len(rows)), 0.3)
        yield block


def draw_response(model: Model, n: int, seed: int) -> np.ndarray:
    """Draw the response, of shape (n,), that goes with the model's columns for the same `seed`."""
    rng = _generator(seed, _RESPONSE_STREAM)
    if model.kind == "categorical":
        return rng.integers(1, _CLASSES + 1, n)
    index = np.zeros(n)
    log_scale = np.zeros(n)
    for j, (column,) in enumerate(latent_blocks(model, n, max(model.active) + 1, seed, 1)):
        if j in model.terms:
            index += model.terms[j](column)
        if j in model.log_scale:
            log_scale += column
    if model.kind == "count":
        return rng.poisson(np.exp(np.minimum(index, _LARGEST_LOG_MEAN)))
    return model.response(model.link(index) + np.exp(log_scale) * rng.standard_normal(n))
