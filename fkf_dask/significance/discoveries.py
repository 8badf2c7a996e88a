"""P-values for a run's scores, and the discoveries that Benjamini and Hochberg's rule makes."""

from dataclasses import dataclass

import numpy as np

from fkf_dask.execution.collecting import Collector, EveryScore, Kept
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.layout import Layout
from fkf_dask.options import Settings
from fkf_dask.significance import permutations, tails
from fkf_dask.significance.draws import Draws
from fkf_dask.significance.scorers import PatternScorer, TwoGroupScorer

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

    def run(self, found: Collector, runtime: Runtime) -> Significance:
        if not self._settings.select.tests:
            return Significance()
        assert isinstance(found, EveryScore)  # The options allow no tests beside top_only.
        pvalues, method, count = self._pvalues(found, runtime)
        qvalues, fdr = qvalues_of(pvalues), self._settings.select.fdr
        passed = None if fdr is None else found.only(np.flatnonzero(qvalues <= fdr))
        return Significance(pvalues, qvalues, method, count, passed)

    def _pvalues(self, found: EveryScore, runtime: Runtime) -> tuple[np.ndarray, str, int]:
        if (signed := found.fields.get("pvalue")) is not None:
            return np.abs(signed), "exact" if signed.min() > 0 else "near-exact", 0
        draws = Draws(self._layout, self._settings, runtime)
        if count := self._settings.select.permutations:
            null = draws.permutations(count, quick=False)
            return permutations.pvalues_of(found.scores, null), "permutations", count
        pvalues, count = tails.estimated(found.scores, found.fields["ties"], draws, self._level)
        return pvalues, "importance sampling", count


def qvalues_of(pvalues: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(pvalues, return_counts=True)
    bounds = distinct * len(pvalues) / counts.cumsum()
    return np.minimum.accumulate(bounds[::-1])[::-1][np.searchsorted(distinct, pvalues)]
