"""Targets: what the features are scored against. A run has one for each ranking that it makes."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fkf_dask.base.options import SliceOptions
from fkf_dask.kernels.marks import Marks
from fkf_dask.slicing.basis import Basis, Covariate
from fkf_dask.slicing.covariates import CompleteRows, adjusted_slicing, extended_basis, marks_of
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing, make_slicing
from fkf_dask.slicing.shares import share_marks


@dataclass(frozen=True, eq=False)
class Target:
    """What one ranking is scored against: a response's slices, and any marks.

    Attributes
    ----------
    key : hashable
        The response's name, or the group's class.
    response : Response
        A value for each row of the data. For a group it is 1 inside, and 0 in the rows that the
        group is compared with.
    slicing : Slicing
        The rows that are used, and their slices.
    marks : Marks or None
        What each used row adds to each slice's function, if it has a weight or a censored time, or
        once the `covariates` are taken out. None stands for plain distribution functions.
    covariates : sequence of Covariate
    is_group : bool
    """

    key: Hashable
    response: Response
    slicing: Slicing
    marks: Marks | None = None
    covariates: Sequence[Covariate] = ()
    is_group: bool = False

    def adjusted_further(
        self, more: Sequence[Covariate], options: SliceOptions, memory: float
    ) -> "Target":
        """Return this target with `more` covariates taken out, beside those that it has."""
        rows = CompleteRows(self.response, [*self.covariates, *more], self.response.missing)
        target = make_target(self.key, rows, options, memory=memory)
        one_sided = replace(target.slicing, alternative=self.slicing.alternative)
        return replace(target, slicing=one_sided)


def make_target(
    key: Hashable,
    rows: CompleteRows,
    options: SliceOptions,
    sliced: bool = True,
    memory: float = math.inf,
) -> Target:
    """Slice a response, and take out its covariates if it has any.

    A method that is not `sliced` needs only the response's type and rows, so an ordered response
    then stays in one slice. The fit of the covariates may take `memory` bytes.
    """
    response, covariates, already_reported = rows
    if not covariates:
        slicing = make_slicing(response, options, already_reported, sliced)
        return Target(key, response, slicing, share_marks(slicing))
    slicing, marks = adjusted_slicing(rows, options, memory)
    return Target(key, response, slicing, marks, covariates)


def response_from_slices(slicing: Slicing) -> Response:
    """Return a response that numbers each row's class or cell, and is missing in unused rows."""
    return Response(np.maximum(slicing.cells, 0), ~slicing.used)


def rebuild_target(
    slicing: Slicing, response: Response | None = None, covariates: Sequence[Covariate] = ()
) -> Target:
    """Return the target that a result was scored against, from its slicing and its covariates.

    Only a method that reads the response's own values needs `response`, and only if it is ordered.
    """
    if response is None or slicing.classes is not None:
        response = response_from_slices(slicing)
    marks = share_marks(slicing)
    if covariates:
        marks = marks_of(slicing, extended_basis(Basis(covariates, slicing.used), slicing))
    return Target(None, response, slicing, marks, covariates)
