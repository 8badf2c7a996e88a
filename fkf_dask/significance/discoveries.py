"""P-values for a run's scores, and the discoveries that Benjamini and Hochberg's rule makes."""

from dataclasses import dataclass

import numpy as np

from fkf_dask.execution.collecting import Collector, EveryScore
from fkf_dask.execution.runtime import Runtime
from fkf_dask.options import Settings
from fkf_dask.significance.permutations import null_scores, permutations_for, pvalues_of
from fkf_dask.slicing import Slicing
from fkf_dask.storage.scratch import Scratch


@dataclass(frozen=True)
class Significance:
    pvalues: np.ndarray | None = None
    qvalues: np.ndarray | None = None
    permutations: int = 0
    #: How many columns pass the false discovery rate, if one was given.
    discoveries: int = 0


class Tests:
    """The tests that the settings ask for, if any. Made before scoring, to refuse or warn early."""

    def __init__(self, slicing: Slicing, p: int, settings: Settings) -> None:
        self._slicing, self._settings = slicing, settings
        self._draws = permutations_for(slicing.n_rows, p, settings) if settings.select.tests else 0

    def run(self, found: Collector, runtime: Runtime, scratch: Scratch) -> Significance:
        if not self._draws:
            return Significance()
        assert isinstance(found, EveryScore)  # The options allow no tests beside top_only.
        null = null_scores(self._slicing.layout, self._draws, self._settings, runtime, scratch)
        pvalues, fdr = pvalues_of(found.scores, null), self._settings.select.fdr
        qvalues = qvalues_of(pvalues)
        return Significance(
            pvalues=pvalues,
            qvalues=qvalues,
            permutations=self._draws,
            discoveries=0 if fdr is None else int(np.count_nonzero(qvalues <= fdr)),
        )


def qvalues_of(pvalues: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(pvalues, return_counts=True)
    bounds = distinct * len(pvalues) / counts.cumsum()
    return np.minimum.accumulate(bounds[::-1])[::-1][np.searchsorted(distinct, pvalues)]
