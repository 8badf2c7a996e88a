"""P-values for a run's scores, and the discoveries that Benjamini and Hochberg's rule makes."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from fkf_dask.base.options import Settings
from fkf_dask.execution.collectors import Collector, EveryScore, Selection
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.qvalues import qvalues_of
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.scorers.marked import AdjustedGroupScorer, MarksScorer
from fkf_dask.significance import permutations, tails
from fkf_dask.significance.draws import Draws
from fkf_dask.significance.limits import bridge_pvalues
from fkf_dask.significance.scorers import PatternScorer, TestedGroupScorer, TwoGroupScorer
from fkf_dask.slicing.groups import Grouping

_USUAL_LEVEL = 0.05


@dataclass(frozen=True)
class Significance:
    pvalues: np.ndarray | None = None
    qvalues: np.ndarray | None = None
    method: str | None = None
    permutations: int = 0
    #: The columns that pass the false discovery rate, if one was given.
    discoveries: Selection | None = None


class Tests:
    """The tests that the settings ask for, if any. Made before scoring, to refuse or warn early."""

    def __init__(self, layout: Layout, p: int, settings: Settings) -> None:
        self._layout, self._settings, select = layout, settings, settings.select
        self._level = select.fdr or _USUAL_LEVEL
        if select.permutations:
            permutations.check_count(select.permutations, p, self._level)
        #: The kind of scorer that records what the tests need.
        self.scorer: type[KolmogorovScorer] = KolmogorovScorer
        if select.tests and not select.permutations:
            self.scorer = TwoGroupScorer if layout.n_cells == 2 else PatternScorer

    def run(self, found: Collector, runtime: Runtime, draws: Draws | None = None) -> Significance:
        """Responses whose slices have the same sizes can share their `draws`."""
        if not self._settings.select.tests:
            return Significance()
        assert isinstance(found, EveryScore)  # The options allow no tests beside top_only.
        draws = draws or Draws(self._layout, self._settings, runtime)
        pvalues, method, count = self._pvalues(found, draws)
        qvalues, fdr = qvalues_of(pvalues), self._settings.select.fdr
        passed = None if fdr is None else found.only(np.flatnonzero(qvalues <= fdr))
        return Significance(pvalues, qvalues, method, count, passed)

    def _pvalues(self, found: EveryScore, draws: Draws) -> tuple[np.ndarray, str, int]:
        if (signed := found.fields.get("pvalue")) is not None:
            return np.abs(signed), _exactness(signed), 0
        scores = found.scores
        marks = found.scorer.marks if isinstance(found.scorer, MarksScorer) else None
        if count := self._settings.select.permutations:
            null = draws.permutations(count, quick=False, marks=marks)
            return permutations.pvalues_of(scores, null), "permutations", count
        if marks is None:
            pvalues, count = tails.estimated(scores, found.fields["ties"], draws, self._level)
        elif self._layout.n_cells == 2:  # Every scheme then makes the same cut.
            return bridge_pvalues(scores / len(marks.schemes), marks, marks.n), "asymptotic", 0
        else:
            pvalues, count = tails.adjusted(scores, marks, draws, self._level)
        return pvalues, "importance sampling", count


class GroupTests:
    """The same for groups."""

    def __init__(self, grouping: Grouping, p: int, settings: Settings) -> None:
        self._grouping, self._settings, select = grouping, settings, settings.select
        if select.permutations:
            permutations.check_count(select.permutations, p, select.fdr or _USUAL_LEVEL)
        self.scorer = TestedGroupScorer if select.tests and not select.permutations else GroupScorer

    def run(
        self, arrays: dict[str, np.ndarray], scorer: GroupScorer, runtime: Runtime
    ) -> str | None:
        """Leave any p-values in `arrays`, by feature and group, and return their method."""
        if not (select := self._settings.select).tests:
            return None
        if (signed := arrays.get("pvalue")) is not None:
            method = _exactness(signed)
            np.abs(signed, out=signed)
            return method
        arrays["pvalue"] = found = np.empty((scores := arrays["score"]).shape)
        marks = scorer.marks if isinstance(scorer, AdjustedGroupScorer) else None
        sharing: dict[tuple[int, int], Draws] = {}
        for at, pair in sorted(enumerate(self._grouping.sizes), key=itemgetter(1)):
            if marks and not select.permutations:
                both = scorer.direction == "both"
                found[:, at] = bridge_pvalues(scores[:, at], marks[at], sum(pair), both)
                continue
            if pair not in sharing:
                layout = Layout(np.repeat([0, 1], pair[::-1]), [np.arange(3)])
                sharing = {pair: Draws(layout, self._settings, runtime)}
            own = marks[at].only(self._grouping.sides(at) >= 0) if marks else None
            null = sharing[pair].permutations(select.permutations or 0, False, own)
            found[:, at] = permutations.pvalues_of(scores[:, at], null)
        return "permutations" if select.permutations else "asymptotic"


def _exactness(signed: np.ndarray) -> str:
    """The method of two groups' p-values, which are negative where they were approximated."""
    return "exact" if signed.min() > 0 else "near-exact"
