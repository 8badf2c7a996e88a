"""The selected columns, with ids and response, for the next modelling step."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.base.options import (
    PLACES,
    AdjustOptions,
    ReadOptions,
    RunOptions,
    Settings,
    check_names,
    specs,
)
from fkf_dask.data.dataset import Reading
from fkf_dask.data.names import names_at
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.formats.opening import files_of
from fkf_dask.inputs.covariates import open_adjusted
from fkf_dask.inputs.events import split_survival
from fkf_dask.inputs.loading import Paired
from fkf_dask.operations.conversion import with_response, write_store
from fkf_dask.operations.provenance import find_selection
from fkf_dask.operations.tables import output_format, write_table
from fkf_dask.result.single import ScreeningResult
from fkf_dask.storage.atomic import check_no_overlap, check_target, staged
from fkf_dask.storage.locations import Location

SUBSET_FORMATS = (".csv", ".tsv", ".parquet", ".zarr")
_BYTES_FOR_A_CELL = 32
_CELLS_AT_ONCE = 2**18


def subset(
    X: Any,
    y: Any,
    result: ScreeningResult,
    path: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    **options: Any,
) -> pd.DataFrame | None:
    """Return or write the selected columns of `X`, beside the ids, the response and any covariates.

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
        in `result`. Covariates, an event or weights that `screen` took as values are left out,
        unless `adjust_for`, `event` or `sample_weight` gives them again.

    Returns
    -------
    pandas.DataFrame of n rows, or None
        None if `path` is given.

    Raises
    ------
    InputError
        If `X` is not the data that the result came from, if a table would not fit the memory
        budget, or if `path` exists and may not be replaced.
    TransientError
        If the storage fails, or `X` changes while it is read.
    """
    if not isinstance(result, ScreeningResult):
        raise InputError("subset takes one ScreeningResult. Of several, pass results[name].")
    known = specs(ReadOptions, AdjustOptions)
    check_names(options, [*known, "memory", *PLACES])
    options = {name: result.options[name] for name in known if name in result.options} | options
    y, options["event"] = split_survival(y, options.get("event"))
    if options["event"] is None:  # It was given as values, which a result does not write again.
        options["event_value"] = None
    settings = Settings.of(**options)
    with reading_for(settings) as reading:
        X = reading.located(X)
        target = reading.located(path)
        if target is not None:
            ending = output_format(target, SUBSET_FORMATS)
            check_no_overlap([target], files_of(X, reading))
            check_target(target, force, ending == ".zarr")
        paired = open_adjusted(X, y, reading)
        paired, selected = find_selection(paired, result, settings.read)
        if target is None:
            frame = _frame([paired], selected, reading)
            reading.inputs.check()
            return frame
        with staged(target, force, ending == ".zarr") as draft:
            write_subset([paired], selected, draft, ending, reading, settings.run)
            reading.inputs.check()
    return None


def check_table_fits(n: int, d: int, memory: int) -> None:
    """Raise an `InputError` if a table of `n` rows and `d` columns is over the `memory` budget."""
    if (needed := n * d * _BYTES_FOR_A_CELL) > memory:
        raise InputError(
            f"A table of {n:,} rows and {d:,} columns needs {size_text(needed)}, which is over the "
            "memory budget. Write the subset to a .zarr, or lower d, or raise memory."
        )


def _frame(pairs: list[Paired], selected: np.ndarray, reading: Reading) -> pd.DataFrame:
    """Return the table of the ids, the responses, the covariates and the selected features."""
    dataset = pairs[0].dataset
    sides = [*(paired.response for paired in pairs), *pairs[0].beside_response]
    check_table_fits(dataset.matrix.shape[0], len(selected), reading.memory)
    columns = [*sides, *dataset.features(selected)]
    names = [*(str(column.name) for column in sides), *names_at(dataset.feature_names, selected)]
    if dataset.sample_ids is not None and not dataset.numbered:
        id_name = "sample_id"
        while id_name in names:
            id_name = f"_{id_name}"
        columns.insert(0, pd.Series(dataset.sample_ids.astype(object)))
        names.insert(0, id_name)
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def write_subset(
    pairs: list[Paired],
    selected: np.ndarray,
    path: str,
    ending: str,
    reading: Reading,
    run: RunOptions,
) -> None:
    """Write the selected features, with the ids, responses and covariates, to a local `path`.

    `ending` names the format. `pairs` has one entry for each response, and all share their dataset.
    """
    if ending != ".zarr":
        frame = _frame(pairs, selected, reading)
        step = max(1, _CELLS_AT_ONCE // frame.shape[1]) if ending != ".parquet" else len(frame)
        parts = (frame[start : start + step] for start in range(0, len(frame), step))
        write_table(parts, path, ending)
        return
    if not len(selected):
        raise InputError("No feature was selected, so there is no store to write. Use a table.")
    dataset = pairs[0].dataset
    for column in pairs[0].beside_response:
        dataset = with_response(replace(pairs[0], dataset=dataset, response=column))
    for paired in reversed(pairs):
        dataset = with_response(replace(paired, dataset=dataset))
    write_store(dataset.picked(selected), Location.of(path), Runtime.local(run), reading)
