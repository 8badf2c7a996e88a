"""Describe an input, and how it would be screened, for the command ``fkf-dask inspect``."""

import warnings
from typing import Any

import numpy as np

from fkf_dask.base.errors import listed, size_text
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import load_names
from fkf_dask.execution.plan import describe_plan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.formats import store
from fkf_dask.formats.containers.sealed import HEADER
from fkf_dask.formats.opening import recognise
from fkf_dask.formats.source import Source
from fkf_dask.inputs.loading import open_features
from fkf_dask.result.multiple import Either, load_result, overview
from fkf_dask.result.single import ScreeningResult, headline
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.slicing.schemes import slice_response

_SMALL_DATA_BYTES = 2**26
_LARGE_BLOCK_BYTES = 2**28


def inspect(path: str, settings: Settings) -> dict[str, Any]:
    """Return the facts that ``fkf-dask inspect`` prints about the data at `path`, by their labels.

    They are its format, shape and size, its possible responses, the blocks in which this machine
    would screen it, and whether converting it pays. Of a saved result, they are what it found.
    """
    with reading_for(settings) as reading:
        with Source(reading.located(path), settings.read.key) as source:
            if store.recognises(source) and source.zarr.attrs[HEADER].get("format") == "result":
                return _about_result(load_result(path, storage_options=reading.storage_options))
            file_format = recognise(source)
            is_store = store.recognises(source)
            is_slow = file_format.parsed or source.is_hdf5
        dataset = open_features(path, reading)
        matrix = dataset.matrix
        n, p = matrix.shape
        with warnings.catch_warnings(action="ignore"):  # A made-up response, to size the workspace.
            slicing = slice_response(np.arange(max(n, 6)))
        size = int(matrix.column_bytes * p)
        scorer = KolmogorovScorer(slicing.layout, slicing.used, settings.score, "numpy")
        runtime = Runtime.local(settings.run)
        plan = plan_blocks(matrix, scoring_workspace(matrix, scorer), runtime)
        if plan.needs_copy:
            advice = "yes: every run would first make a temporary column-chunked copy"
        elif is_store:
            advice = "no: it is converted already"
        elif size < _SMALL_DATA_BYTES:
            advice = "no: the data is small"
        elif is_slow:
            advice = "yes, if you screen it more than once: reading it takes most of a run"
        elif matrix.chunks[1] * matrix.column_bytes > _LARGE_BLOCK_BYTES:
            advice = "yes: its chunks force large blocks, which limits parallel work"
        else:
            advice = "little: it reads well by columns as it is"
        dtype = f"{matrix.dtype}"
        if matrix.density is not None:
            dtype += f", sparse ({matrix.density:.1%} stored)"
        sample_ids = "none"
        if dataset.sample_ids is not None and not dataset.numbered:
            sample_ids = listed(dataset.sample_ids, 3)
        return {
            "format": file_format.name,
            "rows": n,
            "features": p,
            "dtype": dtype,
            "size": size_text(size),
            "chunks": "none" if file_format.parsed else "{:,} x {:,}".format(*matrix.chunks),
            "sample ids": sample_ids,
            "candidate responses": _describe_candidate_responses(dataset),
            "block plan": describe_plan(plan, runtime.memory),
            "converting pays": advice,
        }


def _about_result(result: Either) -> dict[str, Any]:
    """Return the facts about a saved result."""
    each = [result] if isinstance(result, ScreeningResult) else result.values()
    first = next(iter(each))
    best = (
        first.selected_names
        if len(each) == 1
        else (name for one in each for name in one.selected_names[:1])
    )
    lines = headline(result) if isinstance(result, ScreeningResult) else overview(result)
    response = result.run.get("response", "unknown")
    return {
        "format": "saved result",
        "written by": f"fkf-dask {result.versions.get('fkf-dask', 'unknown')}",
        "data": result.run.get("data", "given in Python"),
        "response": listed(response if isinstance(response, list) else [response]),
        "rows": len(first.slicing.used),
        "features": first.n_features,
        "summary": " ".join(lines),
        "best": listed(best, 10) or "none",
        "has every score": "no" if first.scores is None else "yes",
        "has p-values": "no" if first.pvalues is None else "yes",
        "warnings": len(result.warnings),
    }


def _describe_candidate_responses(dataset: Dataset) -> str:
    """Return a line of text that lists the dataset's columns that could serve as the response.

    Constant columns are left out, and so is text that differs in every row, as ids do.
    """
    candidates = [
        name
        for name, column in dataset.sample_columns.items()
        if column.nunique() > 1 and (column.dtype.kind in "iufM" or not column.is_unique)
    ]
    parts = [listed(candidates, 30)] if candidates else []
    if dataset.default_response:
        parts.append(f"by default {dataset.default_response!r}")
    if dataset.feature_names is not None:
        names = load_names(dataset.feature_names)
        # A response is most often among the first or last columns, or one that holds labels.
        labelled = [names[position] for position in list(dataset.levels)[:5]]
        examples = [*names[:2], *labelled, *names[-3:]]
        parts.append(f"any feature, such as {listed(dict.fromkeys(examples), 10)}")
    return "; ".join(parts) or "none: give a response file"
