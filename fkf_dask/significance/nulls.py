"""Null distributions: the ways in which a target's scores become p-values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fkf_dask.base.options import ScoreOptions, SelectOptions, Settings
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.scorers.methods import filter_group_scorer, scorer_for
from fkf_dask.significance import permutations, tails
from fkf_dask.significance.adjusted.scorers import AdjustedGroupPValueScorer, MarksPValueScorer
from fkf_dask.significance.draws import SharedDraws
from fkf_dask.significance.scorers import GroupPValueScorer, PatternScorer, TwoSampleScorer
from fkf_dask.significance.smooth.scorer import SmoothPValueScorer
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.target import Target

_USUAL_LEVEL = 0.05

Fields = Mapping[str, np.ndarray]


class PValues(NamedTuple):
    """Every column's p-value for one target, and how they were found."""

    values: np.ndarray
    method: str
    permutations: int = 0


class Null(ABC):
    """The distribution of a target's scores where a feature does not depend on it.

    Parameters
    ----------
    options : SelectOptions
        They give the level at which p-values must be accurate, and any count of permutations.
    """

    def __init__(self, options: SelectOptions) -> None:
        self.level = options.fdr or _USUAL_LEVEL
        self.count = options.permutations or 0
        self.seed = options.seed

    def check(self, p: int) -> None:  # noqa: B027
        """Warn or raise, before any scoring, if this null cannot serve `p` columns."""

    def scorer_for(self, target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
        """Return a scorer for one target that also records what `pvalues` needs."""
        return scorer_for(target, options, kernel)

    def group_scorer(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> GroupScorer:
        """Return a scorer for all groups that also records what `pvalues` needs."""
        return filter_group_scorer(grouping, options, kernel)

    @abstractmethod
    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        """Return the chance of a score at least as high as each column's.

        Parameters
        ----------
        fields : mapping of str to array of shape (p,)
            The fields of every column's record for this target, such as `score`.
        target : Target
        draws : SharedDraws
            Makes random draws on the engine, for a null that needs them.

        Returns
        -------
        PValues
            Its `values` have the shape (p,).
        """


class PlainPermutations(Null):
    """Compares each score with those of the number of random orders that the user asked for."""

    def check(self, p: int) -> None:
        permutations.check_permutation_count(self.count, p, self.level)

    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        own = draws.of(target.slicing.layout)
        null = own.permutations(self.count, quick=False, marks=target.marks)
        return PValues(permutations.pvalues_of(fields["score"], null), "permutations", self.count)


class TwoSamples(Null):
    """The two-sample KS test, ties included. The workers find each p-value as they score."""

    def group_scorer(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> GroupScorer:
        return GroupPValueScorer(grouping, options, kernel)

    def scorer_for(self, target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
        return TwoSampleScorer(target.slicing.layout, target.slicing.used, options, kernel)

    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        signed = fields["pvalue"]  # A negative one was approximated.
        method = "exact" if signed.min() > 0 else "near-exact"
        return PValues(np.abs(signed, out=signed), method)


class SampledTails(Null):
    """For three slices or more: permutations, and importance sampling for each pattern of ties."""

    def scorer_for(self, target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
        return PatternScorer(target.slicing.layout, target.slicing.used, options, kernel)

    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        values, count = tails.estimate_pvalues(
            fields["score"], fields["ties"], target.slicing.layout, draws, self.level
        )
        return PValues(values, "importance sampling", count)


class AdjustedSums(Null):
    """For marks: the law of their sums at a few thresholds. The workers find each p-value."""

    def scorer_for(self, target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
        return MarksPValueScorer(target, options, kernel, self.seed)

    def group_scorer(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> GroupScorer:
        return AdjustedGroupPValueScorer(grouping, options, kernel, self.seed)

    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        return PValues(fields["pvalue"], "asymptotic")


class ChiSquaredSums(Null):
    """For the smooth statistic: its limit law, corrected where values are rare."""

    def scorer_for(self, target: Target, options: ScoreOptions, kernel: str) -> BlockScorer:
        return SmoothPValueScorer(target, options, kernel)

    def pvalues(self, fields: Fields, target: Target, draws: SharedDraws) -> PValues:
        return PValues(fields["pvalue"], "saddlepoint")


def null_for(target: Target, settings: Settings) -> Null:
    """Return the null distribution that suits a target, unless the user asked for permutations."""
    options = settings.select
    if settings.score.method == "smooth":
        return ChiSquaredSums(options)
    if options.permutations:
        return PlainPermutations(options)
    if target.marks is not None:
        return AdjustedSums(options)
    return TwoSamples(options) if target.slicing.layout.n_cells == 2 else SampledTails(options)
