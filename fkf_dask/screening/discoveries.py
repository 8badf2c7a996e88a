"""The step that finds p-values, and selects by Benjamini and Hochberg's false discovery rate."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from fkf_dask.base.options import Settings
from fkf_dask.execution.collectors import Selection
from fkf_dask.kernels.qvalues import discoveries, qvalues_of
from fkf_dask.screening.run import Ranking, Run, Step
from fkf_dask.significance.draws import SharedDraws
from fkf_dask.significance.nulls import PValues, null_for


class Discoveries(Step):
    """Adds p-values and q-values. With `fdr`, the columns that pass it replace the best d."""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.select.needs_pvalues

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._nulls = []
        for index in range(len(run.targets)):
            self._nulls.append(null_for(run.targets[index], run.settings))
            with run.targets.messages.about(index):
                self._nulls[index].check(run.scores.p)

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        every_pvalue = self._find_pvalues()
        fdr = self.run.settings.select.fdr
        for ranking in rankings:
            pvalues = every_pvalue.pop(ranking.index)
            qvalues = qvalues_of(pvalues.values)
            selection = ranking.selection
            if fdr is not None:
                scores = self.run.fields(ranking.index)["score"]
                selection = Selection.among(scores, discoveries(scores, qvalues, fdr))
            yield replace(ranking, selection=selection, pvalues=pvalues, qvalues=qvalues)

    def _find_pvalues(self) -> dict[int, PValues]:
        """Return each target's p-values. Those with the same slice sizes take turns together."""
        run = self.run
        draws = SharedDraws(run.settings, run.runtime)
        pvalues = {}
        for index in sorted(range(len(run.targets)), key=run.targets.sizes):
            with run.targets.messages.about(index):
                null = self._nulls[index]
                pvalues[index] = null.pvalues(run.fields(index), run.targets[index], draws)
        run.targets.messages.flush()
        return pvalues
