"""Turn the pipeline's rankings into what the user gets, with a record of the run."""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr

from fkf_dask.base.errors import InputError, redacted
from fkf_dask.base.messages import Messages
from fkf_dask.base.option_types import Values
from fkf_dask.base.options import FILES, Settings
from fkf_dask.base.version import __version__
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.loci import LOCI, split_loci
from fkf_dask.data.names import as_names, names_at
from fkf_dask.inputs.columns import Responses
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.backend import kernel_name
from fkf_dask.result.fingerprint import fingerprint_of
from fkf_dask.result.group_table import GroupTable, value_keys
from fkf_dask.result.multiple import Either, ScreeningResults
from fkf_dask.result.single import ExtraColumns, ScreeningResult, TopOnly
from fkf_dask.screening.run import Ranking, Run
from fkf_dask.screening.target_encoding import values_as_scored
from fkf_dask.screening.targets import Groups, ManyResponses

PLOTTED_FEATURES = 4
#: Several targets keep their best features' values unasked only if that takes no more than this.
_MOST_UNASKED_BYTES = 2**26


def build_result(
    rankings: Iterable[Ranking], run: Run, inputs: Responses, messages: Messages, started: float
) -> Either:
    """Return the result of the function that was called.

    `messages` are those of the whole run, and `started` is its start by `time.monotonic`.
    """
    targets = run.targets
    if isinstance(targets, Groups):
        return _groups_result(rankings, run, targets, messages, started)
    rankings = list(rankings)
    if not isinstance(targets, ManyResponses):
        details = _details(run, rankings, run.settings, messages, started)
        return _response_result(rankings[0], run, details)
    results = []
    for ranking in rankings:
        settings = inputs.settings_for_one(targets.paired(ranking.index), run.settings)
        details = _details(run, [ranking], settings, targets.messages.of(ranking.index), started)
        results.append(_response_result(ranking, run, details))
    details = _details(run, rankings, run.settings, messages, started)
    details["run"]["response"] = list(targets.keys)
    return ScreeningResults(tuple(targets.keys), results, **details)


def _response_result(ranking: Ranking, run: Run, details: dict[str, Any]) -> ScreeningResult:
    """Return the result for one response."""
    positions, scores, tied, records = ranking.selection
    slicing = run.targets[ranking.index].slicing
    n_schemes = len(slicing.sizes)
    per_scheme = run.settings.score.per_scheme
    names = run.dataset.feature_names
    arrays: dict[str, Any]
    if records is None:
        fields = run.fields(ranking.index)
        arrays = {"scores": np.ascontiguousarray(fields["score"]), "feature_names": names}
        if per_scheme:
            arrays["scheme_scores"] = np.ascontiguousarray(fields["parts"][:, :n_schemes])
    else:
        parts = records["parts"][:, :n_schemes].copy() if per_scheme else None
        top = TopOnly(run.scores.p, tied, as_names(names_at(names, positions)), scores, parts)
        arrays = {"scores": None, "_top": top}
    if ranking.pvalues is not None:
        arrays["pvalues"] = np.ascontiguousarray(ranking.pvalues.values)
    if len(plotted := positions[: features_to_plot(run, ranking.index + 1)]):
        arrays["top_values"] = values_as_scored(run.targets, ranking.index, plotted)
    details["run"] |= ranking.facts
    return ScreeningResult(
        selected=positions,
        slicing=slicing,
        qvalues=ranking.qvalues,
        _more=_extra_columns(ranking, run),
        _grid=run.dataset.grid,
        **arrays,
        **details,
    )


def _extra_columns(ranking: Ranking, run: Run) -> ExtraColumns | None:
    """Return a response's further columns: those of variants, and those that steps added."""
    select = run.settings.select
    variants = _variant_columns(run, ranking.selection.positions)
    by_feature = {} if select.top_only else variants
    by_rank = {**(variants if select.top_only else {}), **ranking.columns, **ranking.for_report}
    loci = LOCI if select.positions else ()
    listed = (*loci, *ranking.columns, *(["allele"] if select.alleles else []))
    return ExtraColumns(by_feature, by_rank, listed) if by_feature or by_rank else None


def _groups_result(
    rankings: Iterable[Ranking], run: Run, targets: Groups, messages: Messages, started: float
) -> ScreeningResults:
    """Return the results of all groups, which share a few arrays."""
    select = run.settings.select
    grouping = targets.grouping
    n_plotted = features_to_plot(run, len(targets))
    arrays = {"classes": grouping.classes, "d": run.d}
    if not select.top_only:
        arrays |= run.scores.fields  # type: ignore[attr-defined]
    if select.needs_pvalues and "pvalue" not in arrays:
        arrays["pvalue"] = np.empty(arrays["score"].shape)
    kept = []
    for ranking in rankings:
        if ranking.pvalues is not None:
            arrays["pvalue"][:, ranking.index] = ranking.pvalues.values
        kept.append(_without_scores(ranking))
    if select.top_only or any(ranking.facts or ranking.columns for ranking in kept):
        arrays |= _selection_arrays(kept, run)
    if not select.top_only:
        names = run.dataset.feature_names
        arrays |= {} if names is None else {"name": np.asarray(names)}
        arrays |= _variant_columns(run, np.empty(0, int))
    if n_plotted:
        arrays |= _value_arrays(kept, run, n_plotted)
    details = _details(run, kept, run.settings, messages, started)
    details["options"] |= {
        "reference": grouping.reference_label,
        "direction": grouping.direction,
        "keep_top": n_plotted,
    }
    table = GroupTable(
        grouping.slicing,
        grouping.reference,
        run.scores.p,
        arrays,
        details,
        grouping.extra_terms,
        run.dataset.grid,
    )
    return ScreeningResults(tuple(targets.keys), table, **details)


def _without_scores(ranking: Ranking) -> Ranking:
    """Drop the scores and p-values, which a `GroupTable` has, so that all groups fit in memory."""
    nothing = np.empty(0)
    return replace(
        ranking,
        selection=ranking.selection._replace(scores=nothing),
        pvalues=ranking.pvalues and ranking.pvalues._replace(values=nothing),
        qvalues=None,
    )


def _selection_arrays(rankings: Sequence[Ranking], run: Run) -> dict[str, np.ndarray]:
    """Return the arrays of a `GroupTable` that list every group's selection, one after another."""
    selections = [ranking.selection for ranking in rankings]
    positions = np.concatenate([selection.positions for selection in selections])
    arrays = {
        "index": positions,
        "starts": np.cumsum([0, *(len(selection.positions) for selection in selections)]),
        "tied": np.array([selection.tied for selection in selections]),
    }
    for name in rankings[0].columns:
        arrays[f"more_{name}"] = np.concatenate([ranking.columns[name] for ranking in rankings])
    if any(ranking.facts for ranking in rankings):
        facts = [{"tied_at_cutoff": r.selection.tied, **r.facts} for r in rankings]
        arrays |= {f"run_{name}": np.array([each[name] for each in facts]) for name in facts[0]}
    if run.settings.select.top_only:
        # Joined as bytes, since NumPy would compare the fields of each group's records.
        record = run.targets.scorer.dtype.base
        stored = b"".join(np.asarray(selection.records).tobytes() for selection in selections)
        records = np.frombuffer(bytearray(stored), record)
        arrays |= {name: records[name] for name in record.names or () if name != "missing"}
        distinct, inverse = np.unique(positions, return_inverse=True)
        arrays["name"] = as_names(names_at(run.dataset.feature_names, distinct))[inverse]
        arrays |= _variant_columns(run, positions)
    return arrays


def _value_arrays(rankings: Sequence[Ranking], run: Run, count: int) -> dict[str, np.ndarray]:
    """Return the arrays of a `GroupTable` that hold the values of each group's best features."""
    plotted = [np.sort(ranking.selection.positions[:count]) for ranking in rankings]
    if run.settings.score.label_order == "sorted":
        positions = np.unique(np.concatenate(plotted))
        return {"valued": positions, "values": as_numbers(run.dataset.matrix.columns(positions))}
    keys = [value_keys(index, positions, run.scores.p) for index, positions in enumerate(plotted)]
    values = [values_as_scored(run.targets, *pair) for pair in enumerate(plotted)]
    return {"valued": np.concatenate(keys), "values": np.hstack(values)}


def features_to_plot(run: Run, n_targets: int) -> int:
    """Return how many of their best features the first `n_targets` can each keep the values of."""
    if run.settings.select.keep_top is not None:
        return run.settings.select.keep_top
    matrix = run.dataset.matrix
    is_wanted = matrix.is_in_memory or matrix.fits_driver or run.will_plot
    size = 8 * matrix.shape[0] * PLOTTED_FEATURES * n_targets
    return PLOTTED_FEATURES if is_wanted and (n_targets == 1 or size <= _MOST_UNASKED_BYTES) else 0


def check_variants(dataset: Dataset, settings: Settings) -> None:
    """Raise an `InputError` if variants' places or alleles are wanted, and the data has none."""
    for option, labels in (("positions", dataset.loci), ("alleles", dataset.alleles)):
        if getattr(settings.select, option) and labels is None:
            raise InputError(
                f"{option} needs variants from PLINK or VCF Zarr, or a store converted from "
                "those by this release or a later one. Drop it, or convert again."
            )


def _variant_columns(run: Run, selected: np.ndarray) -> dict[str, np.ndarray]:
    """Return any chromosome and position of every feature, and on request its counted allele.

    With `top_only` they are the `selected` features', and all are given only on request.
    """
    dataset = run.dataset
    select = run.settings.select
    columns: dict[str, Any] = {}
    if not select.top_only:
        columns |= dataset.locus_columns
    elif select.positions and dataset.loci is not None:
        columns |= split_loci(dataset.loci[selected])
    if select.alleles and dataset.alleles is not None:
        columns["allele"] = dataset.alleles[selected] if select.top_only else dataset.all_alleles
    return columns


def _details(
    run: Run, rankings: Sequence[Ranking], settings: Settings, messages: Messages, started: float
) -> dict[str, Any]:
    """Return the record of a run that a result of these `rankings` keeps."""
    paired = run.targets.paired(rankings[0].index)
    runtime = run.runtime
    pvalues = [ranking.pvalues for ranking in rankings if ranking.pvalues is not None]
    methods = {tested.method for tested in pvalues}
    if isinstance(run.targets, Groups) and "near-exact" in methods:
        methods = {"near-exact"}  # Each group's result shows this one record.
    facts = {
        "response": paired.response.name,
        "paired_by": paired.pairing.by,
        "pairing": paired.pairing.words,
        "adjusted_for": [covariate.name for covariate in paired.covariates],
        "kernel": kernel_name(run.targets.scorer.kernel),
        "workers": runtime.processes if runtime.client else 0,
        "threads": runtime.threads,
        "memory": runtime.memory,
        "blocks_scored": run.work.blocks_scored,
        "blocks_reused": run.work.blocks_reused,
        "pvalue_method": ", ".join(sorted(methods)) or None,
        "permutations": max((tested.permutations for tested in pvalues), default=0),
        "seconds": round(time.monotonic() - started, 3),
    }
    facts |= {option: column.name for option, column in paired.given_columns.items()}
    if settings.select.rounds > 1:
        facts["rounds"] = max(ranking.facts["rounds"] for ranking in rankings)
    if isinstance(settings.adjust.adjust_for, Values):  # These cannot be found again by name.
        best = np.concatenate(
            [ranking.selection.positions[:PLOTTED_FEATURES] for ranking in rankings]
        )
        facts["fingerprint"] = fingerprint_of(run.dataset, best)
    libraries = {library.__name__: library.__version__ for library in (np, pd, dask, zarr)}
    return {
        "options": _recordable_options(settings),
        "versions": {"fkf-dask": __version__} | libraries,
        "run": facts,
        "warnings": list(messages.warnings),
        "notes": list(messages.notes),
    }


def _recordable_options(settings: Settings) -> dict[str, Any]:
    """Return the options as JSON holds them, without any URL's secrets or rows' values."""
    options = settings.defining()
    options |= {name: options[name] and redacted(options[name]) for name in FILES}
    options["adjust_for"] = settings.adjust.names
    options |= {name: None for name, value in options.items() if isinstance(value, Values)}
    return json.loads(json.dumps(options, default=str))
