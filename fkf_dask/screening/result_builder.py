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

from fkf_dask.base.errors import InputError, redacted
from fkf_dask.base.messages import Messages, recorded
from fkf_dask.base.options import FILES, Settings
from fkf_dask.base.version import __version__
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.loci import columns_of
from fkf_dask.data.names import as_names, load_names, names_at
from fkf_dask.execution.collectors import Collector, EveryScore, Selection
from fkf_dask.execution.engine import Work
from fkf_dask.execution.runtime import Runtime
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.result.directions import DIRECTIONS, directions_of
from fkf_dask.result.single import (
    OF_ROUNDS,
    REPORTED_FEATURES,
    ExtraColumns,
    ScreeningResult,
    TopOnly,
)
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.screening.target_encoding import reordered, text_features
from fkf_dask.significance.discoveries import Significance
from fkf_dask.slicing.schemes import Slicing

PLOTTED_FEATURES = 4
_VALUES_AT_ONCE = 2**23


class Record:
    def __init__(self, paired: Paired, settings: Settings, messages: Messages) -> None:
        self._dataset, self._settings, self._messages = paired.dataset, settings, messages
        _check_loci(paired.dataset, settings)
        self._started = time.monotonic()
        self._run: dict[str, Any] = {
            "response": paired.response.name,
            "paired_by": paired.pairing.by,
            "pairing": paired.pairing.words,
            "adjusted_for": [own.name for own in paired.covariates],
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

    def details(self, method: str | None = None, permutations: int = 0) -> dict[str, Any]:
        """`method` is that of the p-values."""
        seconds = round(time.monotonic() - self._started, 3)
        tested = {"pvalue_method": method, "permutations": permutations, "seconds": seconds}
        return {
            "options": _recordable(self._settings),
            "versions": _versions(),
            "run": self._run | tested,
            "warnings": list(self._messages.warnings),
            "notes": list(self._messages.notes),
        }

    def result(
        self, slicing: Slicing, found: Collector, kept: Selection, significance: Significance
    ) -> ScreeningResult:
        if kept.found is not None:
            self._run |= {"rounds": kept.found.done, "tied_at_cutoff": kept.tied}
        return ScreeningResult(
            **self._scores(found, kept),
            _more=self._more(slicing, kept),
            selected=kept.positions,
            slicing=slicing,
            pvalues=significance.pvalues,
            qvalues=significance.qvalues,
            top_values=_top_values(self._dataset, kept.positions, slicing, self._settings),
            **self.details(significance.method, significance.permutations),
        )

    def _more(self, slicing: Slicing, kept: Selection) -> ExtraColumns | None:
        selected = kept.positions
        dataset, settings, select = self._dataset, self._settings, self._settings.select
        loci = loci_of(dataset, selected, settings)
        by_feature, by_rank = ({}, loci) if select.top_only else (loci, {})
        listed = tuple(loci) * select.positions + DIRECTIONS * select.directions
        if kept.found is not None:
            by_rank |= dict(zip(OF_ROUNDS, kept.found[1:], strict=True))
            listed += OF_ROUNDS
        plain = settings.score.method == "fkf" and not settings.adjust.changed()
        if select.directions or (select.keep_top and plain and kept.found is None):
            shown = selected if select.directions else selected[:REPORTED_FEATURES]
            step = max(1, _VALUES_AT_ONCE // len(slicing.used))
            parts = (shown[at : at + step] for at in range(0, len(shown), step))
            columns = (x for part in parts for x in _values(dataset, part, slicing, settings).T)
            by_rank |= directions_of(columns, slicing, settings.score.missing == "omit")
        return ExtraColumns(by_feature, by_rank, listed) if by_feature or by_rank else None

    def _scores(self, found: Collector, kept: Selection) -> dict[str, Any]:
        names = self._dataset.feature_names
        if isinstance(found, EveryScore):
            every = None if names is None else load_names(names)
            return {"scores": found.scores, "feature_names": every, "scheme_scores": found.parts}
        best = as_names(names_at(names, kept.positions))
        return {"scores": None, "_top": TopOnly(found.p, kept.tied, best, kept.scores, kept.parts)}


@contextmanager
def recording(paired: Paired, settings: Settings) -> Iterator[Record]:
    with recorded() as messages:
        yield Record(paired, settings, messages)


def _check_loci(dataset: Dataset, settings: Settings) -> None:
    if settings.select.positions and dataset.loci is None:
        raise InputError(
            "positions needs variants from PLINK or VCF Zarr, or a store converted from those by "
            "this release or a later one. Drop it, or convert again."
        )


def loci_of(dataset: Dataset, selected: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    """Every feature's; or with `top_only`, and then on request only, the selected ones'."""
    if dataset.loci is None or (settings.select.top_only and not settings.select.positions):
        return {}
    return columns_of(dataset.loci[selected]) if settings.select.top_only else dataset.every_locus


def _top_values(
    dataset: Dataset, selected: np.ndarray, slicing: Slicing, settings: Settings
) -> np.ndarray | None:
    count = settings.select.keep_top
    if count is None:  # Unless asked, keep them only where reading them again costs little.
        count = PLOTTED_FEATURES if dataset.matrix.is_in_memory or dataset.matrix.fits_driver else 0
    return (
        _values(dataset, selected[:count], slicing, settings) if count and len(selected) else None
    )


def _values(
    dataset: Dataset, positions: np.ndarray, slicing: Slicing, settings: Settings
) -> np.ndarray:
    """These features' values as they were scored."""
    values = as_numbers(dataset.matrix.columns(positions)).astype(np.float64)
    if settings.score.label_order == "response":
        for at in np.flatnonzero(np.isin(positions, text_features(dataset))):
            values[:, at] = reordered(values[:, at], slicing, settings.select.seed)
    return values


def _recordable(settings: Settings) -> dict[str, Any]:
    options = settings.defining()
    options |= {name: options[name] and redacted(options[name]) for name in FILES}
    options["adjust_for"] = settings.adjust.names
    return json.loads(json.dumps(options))


def _versions() -> dict[str, str]:
    return {"fkf-dask": __version__} | {m.__name__: m.__version__ for m in (np, pd, dask, zarr)}
