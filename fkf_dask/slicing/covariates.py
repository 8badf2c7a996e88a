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
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing, make_slicing

_ROUNDING = 1e-9  # Smaller differences and norms count as none.
_LEAST_FREEDOM = 5
_MOST_BASIS_VALUES = 2**28


class Covariate(NamedTuple):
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
    ranks = np.array([pd.Series(own).rank() for own in columns])
    return normal_quantiles(ranks, ranks.shape[-1])


class Basis:
    """On the rows `used`: an intercept, each level's dummy, and cubics in the normal scores.

    The covariate of most levels is taken out by its means, and so needs no dummies.
    """

    def __init__(self, covariates: Sequence[Covariate], used: np.ndarray) -> None:
        self.used, self._names, n = used, listed(own.name for own in covariates), int(used.sum())
        codes = [pd.factorize(own.values[used])[0] for own in covariates if own.categorical]
        self._codes, *others = sorted(codes, key=np.max, reverse=True) or [np.zeros(n, np.intp)]
        scores = normal_scores([own.values[used] for own in covariates if not own.categorical])
        width = 3 * len(scores) + sum(int(own.max()) for own in others)
        if n * width > _MOST_BASIS_VALUES:
            raise InputError(
                f"The covariates {self._names} make {width:,} columns of {n:,} rows, which is too "
                "many to fit. Use fewer, or join those of many levels into one."
            )
        columns = [z**power for z in scores for power in (1, 2, 3)]
        columns += [own == level for own in others for level in range(1, own.max() + 1)]
        self._sizes, self._vectors = np.bincount(self._codes), np.empty((0, n))
        if columns:
            left = [self._centred(own / (np.linalg.norm(own) or 1)) for own in columns]
            vectors, sizes, _ = np.linalg.svd(np.transpose(left), full_matrices=False)
            self._vectors = np.ascontiguousarray(vectors.T[sizes > _ROUNDING])
        self.freedom = n - (rank := len(self._sizes) + len(self._vectors))
        if self.freedom < _LEAST_FREEDOM:
            raise InputError(
                f"The covariates {self._names} take {rank:,} degrees of freedom of "
                f"{counted(n, 'row')}, and must leave {_LEAST_FREEDOM}. Use fewer covariates, or "
                "fewer levels."
            )

    def _centred(self, values: np.ndarray) -> np.ndarray:
        if len(self._sizes) == 1:
            return values - values.mean()
        return values - (np.bincount(self._codes, values) / self._sizes)[self._codes]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of each row of `values`."""
        centred = np.array([self._centred(own) for own in values])
        centred -= centred @ self._vectors.T @ self._vectors
        return centred

    def check_left(self, residuals: np.ndarray, values: np.ndarray, what: str) -> None:
        if np.linalg.norm(residuals) <= _ROUNDING * np.linalg.norm(values):
            raise InputError(
                f"The covariates {self._names} determine {what}, so nothing is left to screen "
                "against. Drop the one that does."
            )

    def marks(self, schemes: Sequence[np.ndarray], what: str = "the response") -> Marks:
        """`schemes` have each used row's slice."""
        found = []
        for labels in schemes:
            sizes = np.bincount(labels)
            first = (labels == 0) / sizes[0]
            plain = (labels == np.arange(1, len(sizes))[:, None]) * (1 / sizes[1:, None]) - first
            found.append(self.residuals(plain))
            self.check_left(found[-1], plain, what)
        return Marks.of(found)


def adjusted_slicing(
    response: Response,
    covariates: Sequence[Covariate],
    options: SliceOptions,
    already_reported: np.ndarray,
) -> tuple[Slicing, Marks]:
    """Classes stay as they are, and an ordered response gives way to its residual.

    `already_reported` marks the rows without a response or a covariate that a warning has counted.
    """
    with deferred_messages():
        ordered = make_slicing(response, options, fused=False).classes is None
    if ordered:
        basis = Basis(covariates, ~response.missing)
        (residuals,) = basis.residuals(scores := normal_scores([response.values[basis.used]]))
        basis.check_left(residuals, scores, "the response")
        values = np.zeros(len(basis.used))
        values[basis.used] = _tied(residuals)
        continuous = replace(options, response_type="continuous")
        slicing = make_slicing(Response(values, response.missing), continuous, already_reported)
    else:
        slicing = make_slicing(response, options, already_reported)
        basis = Basis(covariates, slicing.used)
    schemes = [slicing.labels(at)[basis.used] for at in range(len(slicing.sizes))]
    return slicing, basis.marks(schemes)


def variance_left(response: Response, covariates: Sequence[Covariate], slicing: Slicing) -> float:
    """Of an ordered response's normal scores, or of the classes' indicators."""
    basis = Basis(covariates, used := slicing.used)
    if slicing.classes is None:
        values = normal_scores([response.values[used]])
    else:
        values = 1.0 * (slicing.labels(0)[used] == np.arange(len(slicing.classes))[:, None])
    return float((basis.residuals(values) ** 2).sum() / basis.freedom)


def marks_of_groups(grouping: Grouping, covariates: Sequence[Covariate]) -> list[Marks]:
    """Each group's, fitted on its own rows and those that it is compared with."""
    found, basis = [], None
    for at, key in enumerate(grouping.keys):
        used = (sides := grouping.sides(at)) >= 0
        if basis is None or grouping.reference is not None:
            basis = Basis(covariates, used)
        found.append(basis.marks([sides[used]], f"the group {key!r}").expand_rows(used))
    return found


def _tied(values: np.ndarray) -> np.ndarray:
    """Those that agree but for rounding all take the lowest of them."""
    distinct, places = np.unique(values, return_inverse=True)
    apart = np.diff(distinct, prepend=-np.inf) > _ROUNDING
    return distinct[apart][apart.cumsum() - 1][places]
