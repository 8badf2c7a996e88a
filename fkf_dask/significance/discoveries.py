"""P-values for a run's scores, and the discoveries that Benjamini and Hochberg's rule makes."""

from dataclasses import dataclass

import numpy as np

from fkf_dask.execution.collecting import Collector, EveryScore, Kept
from fkf_dask.execution.runtime import Runtime
from fkf_dask.grouping import Grouping
from fkf_dask.kernels.groups import GroupScorer
from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.layout import Layout
from fkf_dask.options import Settings
from fkf_dask.significance import permutations, tails
from fkf_dask.significance.draws import Draws
from fkf_dask.significance.qvalues import qvalues_of
from fkf_dask.significance.scorers import PatternScorer, TestedGroupScorer, TwoGroupScorer

_USUAL_LEVEL = 0.05


@dataclass(frozen=True)
class Significance:
    pvalues: np.ndarray | None = None
    qvalues: np.ndarray | None = None
    method: str | None = None
    permutations: int = 0
    #: The columns that pass the false discovery rate, if one was given.
    discoveries: Kept | None = None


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
        if count := self._settings.select.permutations:
            null = draws.permutations(count, quick=False)
            return permutations.pvalues_of(found.scores, null), "permutations", count
        pvalues, count = tails.estimated(found.scores, found.fields["ties"], draws, self._level)
        return pvalues, "importance sampling", count


class GroupTests:
    """The same for groups."""

    def __init__(self, grouping: Grouping, p: int, settings: Settings) -> None:
        self._sizes, self._settings, select = grouping.sizes, settings, settings.select
        if select.permutations:
            permutations.check_count(select.permutations, p, select.fdr or _USUAL_LEVEL)
        self.scorer = TestedGroupScorer if select.tests and not select.permutations else GroupScorer

    def run(self, arrays: dict[str, np.ndarray], runtime: Runtime) -> str | None:
        """Leave any p-values in `arrays`, by feature and group, and return their method."""
        if (signed := arrays.get("pvalue")) is not None:
            method = _exactness(signed)
            np.abs(signed, out=signed)
            return method
        if not (count := self._settings.select.permutations):
            return None
        arrays["pvalue"] = np.empty(arrays["score"].shape)
        for pair in dict.fromkeys(self._sizes):
            layout = Layout(np.repeat([0, 1], pair[::-1]), [np.arange(3)])
            null = Draws(layout, self._settings, runtime).permutations(count, quick=False)
            alike = [at for at, own in enumerate(self._sizes) if own == pair]
            arrays["pvalue"][:, alike] = permutations.pvalues_of(arrays["score"][:, alike], null)
        return "permutations"


def _exactness(signed: np.ndarray) -> str:
    """The method of two groups' p-values, which are negative where they were approximated."""
    return "exact" if signed.min() > 0 else "near-exact"
