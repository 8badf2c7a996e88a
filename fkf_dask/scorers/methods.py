"""The table of methods: for each value of the option `method`, how to make a target's scorer."""

from collections.abc import Callable

from fkf_dask.base.options import METHODS, ScoreOptions
from fkf_dask.scorers import rivals
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.groups import GroupScorer, OneGroupScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.scorers.marked import AdjustedGroupScorer, MarksScorer, WeightedGroupScorer
from fkf_dask.scorers.smooth.scorer import SmoothScorer
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.target import Target

#: Makes the scorer of one target, given the options and the kernel that was chosen.
MakeScorer = Callable[[Target, ScoreOptions, str], BlockScorer]


def _filter_scorer(target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
    slicing = target.slicing
    if target.marks is not None:
        return MarksScorer(
            slicing.layout, target.marks, slicing.used, options, kernel, slicing.alternative
        )
    if slicing.alternative != "both":
        return OneGroupScorer(slicing, options, kernel)
    return KolmogorovScorer(slicing.layout, slicing.used, options, kernel)


def filter_group_scorer(grouping: Grouping, options: ScoreOptions, kernel: str) -> GroupScorer:
    """Return the filter's scorer for all groups at once."""
    if grouping.slicing.weights is not None:
        return WeightedGroupScorer(grouping, options, kernel)
    kind = AdjustedGroupScorer if grouping.covariates else GroupScorer
    return kind(grouping, options, kernel)


def _rival_scorer(target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
    return rivals.scorer_for(options, target.response, target.slicing)


SCORERS: dict[str, MakeScorer] = dict.fromkeys(METHODS, _rival_scorer) | {
    "fkf": _filter_scorer,
    "smooth": SmoothScorer,
}


def add_method(name: str, description: str, make_scorer: MakeScorer) -> None:
    """Make `method=name` work in every function. A report calls the method `description`."""
    METHODS[name] = description
    SCORERS[name] = make_scorer


def scorer_for(target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
    """Return the scorer that the method in `options` has for one target."""
    return SCORERS[options.method](target, options, kernel)
