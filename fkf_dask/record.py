"""What a result keeps about its run, besides the scores."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr

from fkf_dask.data.dataset import Dataset
from fkf_dask.data.loci import columns_of
from fkf_dask.data.names import as_names, held, names_at
from fkf_dask.errors import InputError, redacted
from fkf_dask.execution.collecting import Collector, EveryScore, Kept, TopScores
from fkf_dask.execution.engine import Work
from fkf_dask.execution.runtime import Runtime
from fkf_dask.inputs import Paired
from fkf_dask.kernels.scorer import BlockScorer
from fkf_dask.kernels.values import as_numbers
from fkf_dask.label_order import reordered, text_features
from fkf_dask.messages import Messages, recorded
from fkf_dask.options import Settings
from fkf_dask.result import More, ScreeningResult, Top
from fkf_dask.significance.discoveries import Significance
from fkf_dask.slicing import Slicing
from fkf_dask.version import __version__

PLOTTED_FEATURES = 4


class Record:
    def __init__(self, paired: Paired, settings: Settings, messages: Messages) -> None:
        self._dataset, self._settings, self._messages = paired.dataset, settings, messages
        if settings.select.positions and paired.dataset.loci is None:
            raise InputError(
                "positions needs variants from PLINK or VCF Zarr, or a store converted from those "
                "by this release or a later one. Drop it, or convert again."
            )
        self._started = time.monotonic()
        self._run: dict[str, Any] = {
            "response": paired.response.name,
            "paired_by": paired.pairing.by,
            "pairing": paired.pairing.words,
        }

    def note_run(self, scorer: BlockScorer, runtime: Runtime, work: Work) -> None:
        self._run |= {
            "kernel": scorer.kernel,
            "workers": runtime.processes if runtime.client else 0,
            "threads": runtime.threads,
            "memory": runtime.memory,
            "blocks_scored": work.blocks_scored,
            "blocks_reused": work.blocks_reused,
        }

    def result(
        self, slicing: Slicing, found: Collector, kept: Kept, significance: Significance
    ) -> ScreeningResult:
        seconds = round(time.monotonic() - self._started, 3)
        tested = {"pvalue_method": significance.method, "permutations": significance.permutations}
        return ScreeningResult(
            **self._scores(found, kept),
            _more=self._more(kept),
            selected=kept.positions,
            slicing=slicing,
            pvalues=significance.pvalues,
            qvalues=significance.qvalues,
            top_values=_top_values(self._dataset, kept.positions, slicing, self._settings),
            options=_recordable(self._settings),
            versions=_versions(),
            run=self._run | tested | {"seconds": seconds},
            warnings=list(self._messages.warnings),
            notes=list(self._messages.notes),
        )

    def _more(self, kept: Kept) -> More | None:
        loci, select = self._dataset.loci, self._settings.select
        if loci is None or (select.top_only and not select.positions):
            return None
        columns = columns_of(loci[kept.positions] if select.top_only else loci)
        listed = tuple(columns) if select.positions else ()
        return More({}, columns, listed) if select.top_only else More(columns, {}, listed)

    def _scores(self, found: Collector, kept: Kept) -> dict[str, Any]:
        names = self._dataset.feature_names
        if isinstance(found, EveryScore):
            every = None if names is None else held(names)
            return {"scores": found.scores, "feature_names": every, "scheme_scores": found.parts}
        assert isinstance(found, TopScores)
        parts = found.found.records["parts"].copy() if found.scorer.n_parts else None
        best = as_names(names_at(names, kept.positions))
        return {"scores": None, "_top": Top(found.p, kept.tied, best, kept.scores, parts)}


@contextmanager
def recording(paired: Paired, settings: Settings) -> Iterator[Record]:
    with recorded() as messages:
        yield Record(paired, settings, messages)


def _top_values(
    dataset: Dataset, selected: np.ndarray, slicing: Slicing, settings: Settings
) -> np.ndarray | None:
    """The best features' values as they were scored."""
    count = settings.select.keep_top
    if count is None:  # Unless asked, keep them only where reading them again costs little.
        count = PLOTTED_FEATURES if dataset.matrix.is_held or dataset.matrix.fits_driver else 0
    if not (count and len(selected)):
        return None
    values = as_numbers(dataset.matrix.columns(selected[:count])).astype(np.float64)
    if settings.score.label_order == "response":
        for at in np.flatnonzero(np.isin(selected[:count], text_features(dataset))):
            values[:, at] = reordered(values[:, at], slicing, settings.select.seed)
    return values


def _recordable(settings: Settings) -> dict[str, Any]:
    options = settings.defining()
    options["response_file"] = options["response_file"] and redacted(options["response_file"])
    return json.loads(json.dumps(options))


def _versions() -> dict[str, str]:
    return {"fkf-dask": __version__} | {m.__name__: m.__version__ for m in (np, pd, dask, zarr)}
