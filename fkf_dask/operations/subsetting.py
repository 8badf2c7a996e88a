"""The selected columns, with ids and response, for the next modelling step."""

import os
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.base.options import (
    PLACES,
    AdjustOptions,
    ReadOptions,
    RunOptions,
    ScoreOptions,
    Settings,
    check_names,
    specs,
)
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.names import as_names, names_at
from fkf_dask.data.views import PickedColumns
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.formats.opening import files_of
from fkf_dask.inputs.covariates import open_adjusted
from fkf_dask.inputs.loading import Paired
from fkf_dask.operations.conversion import with_response, write_store
from fkf_dask.operations.tables import output_format, write_table
from fkf_dask.result.single import ScreeningResult, rows_of
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.storage.atomic import check_apart, check_target, staged
from fkf_dask.storage.locations import Location

SUBSET_FORMATS = (".csv", ".tsv", ".parquet", ".zarr")
_BYTES_FOR_A_CELL = 32
_RESCORED = 32


def subset(
    X: Any,
    y: Any,
    result: ScreeningResult,
    path: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    **options: Any,
) -> pd.DataFrame | None:
    """Sample ids, the response, any covariates and the selected columns, for every row of `X`.

    Parameters
    ----------
    X, y
        As they were given to `screen`. Only the chunks that hold selected columns are read.
    result : ScreeningResult
    path : path or URL, optional
        Write to a .csv, .tsv, .parquet or .zarr. Without it, return a data frame.
    force : bool
        Replace an earlier output.
    **options
        `memory`, `temp_dir`, `storage_options`, and options for reading, which default to those
        in `result`.
    """
    if not isinstance(result, ScreeningResult):
        raise InputError("subset takes one ScreeningResult. Of several, pass results[name].")
    known = specs(ReadOptions, AdjustOptions)
    check_names(options, [*known, "memory", *PLACES])
    settings = Settings.of(**{k: result.options[k] for k in known if k in result.options} | options)
    with reading_for(settings) as reading:
        X, target = reading.located(X), reading.located(path)
        if target is not None:
            ending = output_format(target, SUBSET_FORMATS)
            check_apart([target], files_of(X, reading))
            check_target(target, force, ending == ".zarr")
        paired = open_adjusted(X, y, reading)
        if not _gave(paired.dataset, result):
            raise InputError(
                "X is not the data that this result came from, or has changed since. Pass the same "
                "X and y, or screen again."
            )
        if target is None:
            frame = _frame([paired], result.selected, reading)
            reading.inputs.check()
            return frame
        with staged(target, force, ending == ".zarr") as draft:
            write_subset([paired], result.selected, draft, ending, reading, settings.run)
            reading.inputs.check()
    return None


def _gave(dataset: Dataset, result: ScreeningResult) -> bool:
    """Whether it has the result's shape and names, and its best columns still have their scores."""
    slicing, best = result.slicing, result.selected
    if dataset.matrix.shape != (len(slicing.used), result.n_features):
        return False
    if names_at(dataset.feature_names, best) != result.selected_names:
        return False
    best = best[: max(1, min(_RESCORED, 2**22 // len(slicing.used)))]
    best = best[~np.isin(best, list(dataset.levels))]  # Codes need not be what was scored.
    plain = result.options.get("direction", "both") == "both" and not result.run.get("adjusted_for")
    if result.options.get("method") != "fkf" or not plain or not len(best):
        return True
    options = ScoreOptions(missing=result.options["missing"], kernel="numpy")
    scorer = KolmogorovScorer(slicing.layout, slicing.used, options, "numpy")
    return np.array_equal(
        scorer(dataset.matrix.columns(best))["score"], rows_of(result, best)["score"]
    )


def check_table_fits(n: int, d: int, memory: int) -> None:
    if (needed := n * d * _BYTES_FOR_A_CELL) > memory:
        raise InputError(
            f"A table of {n:,} rows and {d:,} columns needs {size_text(needed)}, which is over the "
            "memory budget. Write the subset to a .zarr, or lower d, or raise memory."
        )


def _frame(pairs: list[Paired], selected: np.ndarray, reading: Reading) -> pd.DataFrame:
    dataset, responses = pairs[0].dataset, [paired.response for paired in pairs]
    responses += pairs[0].covariates
    check_table_fits(dataset.matrix.shape[0], len(selected), reading.memory)
    columns = [*responses, *dataset.features(selected)]
    names = [*(str(own.name) for own in responses), *names_at(dataset.feature_names, selected)]
    if dataset.sample_ids is not None and not dataset.numbered:
        ids = next(name for name in ("_" * at + "sample_id" for at in count()) if name not in names)
        columns, names = [pd.Series(dataset.sample_ids.astype(object)), *columns], [ids, *names]
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def write_subset(
    pairs: list[Paired],
    selected: np.ndarray,
    path: str,
    ending: str,
    reading: Reading,
    run: RunOptions,
) -> None:
    """`pairs` share their dataset."""
    if ending != ".zarr":
        frame = _frame(pairs, selected, reading)
        step = max(1, 2**18 // frame.shape[1]) if ending != ".parquet" else len(frame)
        write_table((frame[at : at + step] for at in range(0, len(frame), step)), path, ending)
        return
    if not len(selected):
        raise InputError("No feature was selected, so there is no store to write. Use a table.")
    dataset = pairs[0].dataset
    for covariate in pairs[0].covariates:
        dataset = with_response(replace(pairs[0], dataset=dataset, response=covariate))
    for paired in reversed(pairs):
        dataset = with_response(replace(paired, dataset=dataset))
    picked = replace(
        dataset,
        matrix=PickedColumns(dataset.matrix, selected),
        feature_names=as_names(names_at(dataset.feature_names, selected)),
        loci=None if dataset.loci is None else dataset.loci[selected],
        levels={
            new: dataset.levels[old]
            for new, old in enumerate(selected.tolist())
            if old in dataset.levels
        },
    )
    write_store(picked, Location.of(path), Runtime.local(run), reading)
