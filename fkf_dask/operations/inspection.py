"""Describe an input, and how it would be screened."""

import warnings
from typing import Any

import numpy as np

from fkf_dask.base.errors import counted, listed, size_text
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import load_names
from fkf_dask.execution.plan import plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.formats import store
from fkf_dask.formats.opening import recognise
from fkf_dask.formats.source import Source
from fkf_dask.inputs.loading import open_features
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.slicing.schemes import slice_response

_SMALL = 2**26


def inspect(path: str, settings: Settings) -> dict[str, Any]:
    with reading_for(settings) as reading:
        with Source(reading.located(path), settings.read.key) as source:
            found, ours = recognise(source), store.recognises(source)
            slow = found.parsed or source.is_hdf5
        dataset = open_features(path, reading)
        matrix, (n, p) = dataset.matrix, dataset.matrix.shape
        with warnings.catch_warnings(action="ignore"):  # A stand-in, to size the workspace.
            slicing = slice_response(np.arange(max(n, 6)))
        size = int(matrix.column_bytes * p)
        scorer = KolmogorovScorer(slicing.layout, slicing.used, settings.score, "numpy")
        runtime = Runtime.local(settings.run)
        plan = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)
        blocks = (
            f"{counted(len(plan.edges) - 1, 'block')} "
            f"of up to {np.diff(plan.edges).max():,} columns, "
            f"{plan.concurrency} at once, {size_text(plan.task_bytes)} each, "
            f"in a budget of {size_text(runtime.memory)}"
        )
        if plan.needs_copy:
            advice = "yes: every run would first make a temporary column-chunked copy"
        elif ours or size < _SMALL:
            advice = "no: it is converted already" if ours else "no: the data is small"
        elif slow:
            advice = "yes, if you screen it more than once: reading it takes most of a run"
        elif matrix.chunks[1] * matrix.column_bytes > 4 * _SMALL:
            advice = "yes: its chunks force large blocks, which limits parallel work"
        else:
            advice = "little: it reads well by columns as it is"
        return {
            "format": found.name,
            "rows": n,
            "features": p,
            "dtype": f"{matrix.dtype}"
            + ("" if matrix.density is None else f", sparse ({matrix.density:.1%} stored)"),
            "size": size_text(size),
            "chunks": "none" if found.parsed else "{:,} x {:,}".format(*matrix.chunks),
            "sample ids": "none"
            if dataset.sample_ids is None or dataset.numbered
            else listed(dataset.sample_ids, 3),
            "candidate responses": _candidates(dataset),
            "block plan": blocks + (", after a temporary copy" if plan.needs_copy else ""),
            "converting pays": advice,
        }


def _candidates(dataset: Dataset) -> str:
    described = [
        name
        for name, column in dataset.sample_columns.items()
        if column.nunique() > 1 and (column.dtype.kind in "iufM" or not column.is_unique)
    ]
    parts = [listed(described, 30)] if described else []
    if dataset.default_response:
        parts.append(f"by default {dataset.default_response!r}")
    if dataset.feature_names is not None:
        names = load_names(dataset.feature_names)
        ends = [*names[:2], *(names[at] for at in list(dataset.levels)[:5]), *names[-3:]]
        parts.append(f"any feature, such as {listed(dict.fromkeys(ends), 10)}")
    return "; ".join(parts) or "none: give a response file"
