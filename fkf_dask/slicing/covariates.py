"""Take out of the response what covariates explain, and turn its slices into marks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import deferred_messages
from fkf_dask.base.options import SliceOptions
from fkf_dask.kernels.marks import Marks
from fkf_dask.kernels.residuals import normal_quantiles
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing, make_slicing

_ROUNDING = 1e-9  # Smaller differences and norms count as none.
_LEAST_FREEDOM = 5
_MOST_BASIS_VALUES = 2**28
_POWERS = (1, 2, 3)


class Covariate(NamedTuple):
    """A column whose effect on the response is not to count, with a value for each row."""

    name: str
    values: np.ndarray  # Numbers in its order, or codes of its levels.
    categorical: bool


class CompleteRows(NamedTuple):
    """A response and its covariates, with the rows that lack any of them marked as missing."""

    response: Response
    covariates: list[Covariate]
    #: The rows that a warning has counted already, so that slicing need not count them again.
    already_reported: np.ndarray


def normal_scores(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return the normal quantile at each value's average rank in its column, as (columns, rows)."""
    ranks = np.array([pd.Series(column).rank() for column in columns])
    return normal_quantiles(ranks, ranks.shape[-1])


class Basis:
    """A least-squares fit on the covariates, over the rows that `used` marks.

    Its terms are an intercept, a dummy for each level of a categorical covariate, and a cubic in
    the normal scores of a numeric one. The covariate with the most levels is taken out by its
    means, and so needs no dummies.
    """

    def __init__(self, covariates: Sequence[Covariate], used: np.ndarray) -> None:
        self.used = used
        self._names = listed(covariate.name for covariate in covariates)
        n = int(used.sum())
        factors = [pd.factorize(c.values[used])[0] for c in covariates if c.categorical]
        factors = sorted(factors, key=np.max, reverse=True) or [np.zeros(n, np.intp)]
        self._levels, *other_factors = factors
        self._level_sizes = np.bincount(self._levels)
        scores = normal_scores([c.values[used] for c in covariates if not c.categorical])
        width = len(_POWERS) * len(scores) + sum(int(codes.max()) for codes in other_factors)
        if n * width > _MOST_BASIS_VALUES:
            raise InputError(
                f"The covariates {self._names} make {width:,} columns of {n:,} rows, which is too "
                "many to fit. Use fewer, or join those of many levels into one."
            )
        terms = [z**power for z in scores for power in _POWERS]
        terms += [codes == level for codes in other_factors for level in range(1, codes.max() + 1)]
        self._vectors = np.empty((0, n))
        if terms:
            centred = [self._centre(term / (np.linalg.norm(term) or 1)) for term in terms]
            vectors, singular_values, _ = np.linalg.svd(np.transpose(centred), full_matrices=False)
            self._vectors = np.ascontiguousarray(vectors.T[singular_values > _ROUNDING])
        rank = len(self._level_sizes) + len(self._vectors)
        self.degrees_of_freedom = n - rank
        if self.degrees_of_freedom < _LEAST_FREEDOM:
            raise InputError(
                f"The covariates {self._names} take {rank:,} degrees of freedom of "
                f"{counted(n, 'row')}, and must leave {_LEAST_FREEDOM}. Use fewer covariates, or "
                "fewer levels."
            )

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each row the mean of its level of the covariate with the most levels."""
        if len(self._level_sizes) == 1:
            return values - values.mean()
        return values - (np.bincount(self._levels, values) / self._level_sizes)[self._levels]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the fit leaves of several variables, given as (variables, used rows)."""
        centred = np.array([self._centre(variable) for variable in values])
        centred -= centred @ self._vectors.T @ self._vectors
        return centred

    def check_undetermined(self, residuals: np.ndarray, values: np.ndarray, what: str) -> None:
        """Raise an `InputError` about `what` if the fit left nothing of `values` but rounding."""
        if np.linalg.norm(residuals) <= _ROUNDING * np.linalg.norm(values):
            raise InputError(
                f"The covariates {self._names} determine {what}, so nothing is left to screen "
                "against. Drop the one that does."
            )

    def marks(self, slicing: Slicing, what: str = "the response") -> Marks:
        """Return the marks of a slicing of the used rows: the residuals of its slices' weights.

        A row's weight is 1 over its slice's size, so that sums of weights are distribution
        functions. An error calls the sliced variable `what`.
        """
        schemes = []
        for scheme in range(len(slicing.sizes)):
            labels = slicing.labels(scheme)[self.used]
            sizes = np.bincount(labels)
            first = (labels == 0) / sizes[0]
            weights = (labels == np.arange(1, len(sizes))[:, None]) * (1 / sizes[1:, None]) - first
            schemes.append(self.residuals(weights))
            self.check_undetermined(schemes[-1], weights, what)
        return Marks.of(schemes)


def adjusted_slicing(
    response: Response,
    covariates: Sequence[Covariate],
    options: SliceOptions,
    already_reported: np.ndarray,
) -> tuple[Slicing, Marks]:
    """Slice a response that has covariates, and return the slicing with its marks.

    Classes stay as they are, and an ordered response gives way to its residual.
    `already_reported` marks the rows without a response or a covariate that a warning has counted.
    """
    with deferred_messages():
        is_ordered = make_slicing(response, options, sliced=False).classes is None
    if is_ordered:
        basis = Basis(covariates, ~response.missing)
        scores = normal_scores([response.values[basis.used]])
        (residuals,) = basis.residuals(scores)
        basis.check_undetermined(residuals, scores, "the response")
        values = np.zeros(len(basis.used))
        values[basis.used] = _tie_near_equals(residuals)
        continuous = replace(options, response_type="continuous")
        slicing = make_slicing(Response(values, response.missing), continuous, already_reported)
    else:
        slicing = make_slicing(response, options, already_reported)
        basis = Basis(covariates, slicing.used)
    slicing = replace(slicing, adjusted_for=tuple(covariate.name for covariate in covariates))
    return slicing, basis.marks(slicing)


def residual_variance(
    response: Response, covariates: Sequence[Covariate], slicing: Slicing
) -> float:
    """Return the variance that covariates leave of a response's normal scores or classes."""
    used = slicing.used
    basis = Basis(covariates, used)
    if slicing.classes is None:
        values = normal_scores([response.values[used]])
    else:
        values = 1.0 * (slicing.labels(0)[used] == np.arange(len(slicing.classes))[:, None])
    return float((basis.residuals(values) ** 2).sum() / basis.degrees_of_freedom)


def _tie_near_equals(values: np.ndarray) -> np.ndarray:
    """Give values that agree but for rounding the lowest of them, so that they tie."""
    distinct, inverse = np.unique(values, return_inverse=True)
    starts_tie = np.diff(distinct, prepend=-np.inf) > _ROUNDING
    return distinct[starts_tie][starts_tie.cumsum() - 1][inverse]
