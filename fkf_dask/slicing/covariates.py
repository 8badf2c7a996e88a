"""Take out of the response what covariates explain, and turn its slices into marks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fkf_dask.base.messages import deferred_messages
from fkf_dask.base.options import SliceOptions
from fkf_dask.kernels.marks import Marks
from fkf_dask.slicing.basis import ROUNDING, Basis, Covariate, normal_scores
from fkf_dask.slicing.extra_terms import Term, choose_terms, extend
from fkf_dask.slicing.lack_of_fit import warn_of_lack_of_fit
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing, make_slicing

_MOST_INDICATORS = 12
_MOST_INDICATOR_VALUES = 2**21


class CompleteRows(NamedTuple):
    """A response and its covariates, with the rows that lack any of them marked as missing."""

    response: Response
    covariates: list[Covariate]
    #: The rows that a warning has counted already, so that slicing need not count them again.
    already_reported: np.ndarray


def adjusted_slicing(
    rows: CompleteRows, options: SliceOptions, memory: float = math.inf
) -> tuple[Slicing, Marks]:
    """Slice a response that has covariates, within `memory` bytes, and return that with its marks.

    An ordered response gives way to its residual, unless it is heavily tied. Classes stay.
    """
    response, covariates, already_reported = rows
    with deferred_messages():
        is_ordered = make_slicing(response, options, sliced=False).classes is None
    # Inside a tie, the residual depends on the covariates alone, and so would its slices.
    as_is = is_ordered and any(c.flexible for c in covariates) and _is_heavily_tied(response)
    terms: tuple[Term, ...] = ()
    if is_ordered and not as_is:
        cubic = Basis(covariates, ~response.missing, memory)
        residual, terms = _residual_response(response, cubic)
        continuous = replace(options, response_type="continuous")
        slicing = make_slicing(residual, continuous, already_reported)
    else:
        slicing = make_slicing(response, options, already_reported)
        cubic = Basis(covariates, slicing.used, memory)
    slicing = replace(
        slicing,
        adjusted_for=tuple(covariate.name for covariate in covariates),
        sliced_as_is=as_is,
        extra_terms=choose_terms(cubic, indicators_of(slicing), terms),
    )
    basis = extended_basis(cubic, slicing)
    marks = marks_of(slicing, basis)
    if all(covariate.flexible for covariate in covariates):  # A later round's would go unheard.
        warn_of_lack_of_fit(basis, indicators_of(slicing))
    return slicing, marks


def _is_heavily_tied(response: Response) -> bool:
    """Return whether one value of a response fills more than the square root of its rows."""
    counts = np.unique(response.values[~response.missing], return_counts=True)[1]
    return bool(counts.max() > math.sqrt(counts.sum()))


def _residual_response(response: Response, cubic: Basis) -> tuple[Response, tuple[Term, ...]]:
    """Return what the covariates leave of a response's normal scores, and the terms it took."""
    scores = normal_scores(response.values[cubic.used])[None]
    cubic.check_undetermined(cubic.residuals(scores), scores, "the response")
    terms = choose_terms(cubic, scores)
    (residuals,) = extend(cubic, terms, scores).residuals(scores)
    cubic.check_undetermined(residuals, scores, "the response")
    values = np.zeros(len(cubic.used))
    values[cubic.used] = _tie_near_equals(residuals)
    return Response(values, response.missing), terms


def indicators_of(slicing: Slicing) -> np.ndarray:
    """Return a few variables of 0s and 1s that stand for a slicing, as (variables, used rows).

    They mark the largest classes, or the rows below some cuts of the scheme with the most slices.
    """
    scheme = max(range(len(slicing.sizes)), key=lambda scheme: len(slicing.sizes[scheme]))
    sizes = np.array(slicing.sizes[scheme])
    labels = slicing.labels(scheme)[slicing.used]
    most = int(np.clip(_MOST_INDICATOR_VALUES // len(labels), 3, _MOST_INDICATORS))
    if slicing.classes is not None and len(sizes) > 2:
        return 1.0 * (labels == np.argsort(-sizes, kind="stable")[:most, None])
    cuts = np.unique(np.linspace(0, len(sizes) - 2, most).round())
    return 1.0 * (labels <= cuts[:, None])


def extended_basis(cubic: Basis, slicing: Slicing) -> Basis:
    """Return the basis of a slicing's marks: the `cubic` one, with the slicing's extra terms."""
    if not slicing.extra_terms:
        return cubic
    return extend(cubic, slicing.extra_terms, indicators_of(slicing))


def marks_of(slicing: Slicing, basis: Basis, what: str = "the response") -> Marks:
    """Return the marks of a slicing of the basis's rows: the residuals of its slices' weights.

    A row's weight is 1 over its slice's size, so that sums of weights are distribution functions.
    An error calls the sliced variable `what`.
    """
    schemes = []
    for scheme in range(len(slicing.sizes)):
        labels = slicing.labels(scheme)[basis.used]
        sizes = np.bincount(labels)
        first = (labels == 0) / sizes[0]
        weights = (labels == np.arange(1, len(sizes))[:, None]) * (1 / sizes[1:, None]) - first
        schemes.append(basis.residuals(weights))
        basis.check_undetermined(schemes[-1], weights, what)
    return Marks.of(schemes)


def residual_variance(
    response: Response, covariates: Sequence[Covariate], slicing: Slicing
) -> float:
    """Return the variance that a cubic basis leaves of a response's normal scores or classes."""
    used = slicing.used
    basis = Basis(covariates, used)
    if slicing.classes is None:
        values = normal_scores(response.values[used])[None]
    else:
        values = 1.0 * (slicing.labels(0)[used] == np.arange(len(slicing.classes))[:, None])
    return float((basis.residuals(values) ** 2).sum() / basis.degrees_of_freedom)


def _tie_near_equals(values: np.ndarray) -> np.ndarray:
    """Give values that agree but for rounding the lowest of them, so that they tie."""
    distinct, inverse = np.unique(values, return_inverse=True)
    starts_tie = np.diff(distinct, prepend=-np.inf) > ROUNDING
    return distinct[starts_tie][starts_tie.cumsum() - 1][inverse]
