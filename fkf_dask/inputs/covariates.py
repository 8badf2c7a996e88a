"""Find the covariates, and pair them with the rows as a response is paired."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import deferred_messages, note, warn
from fkf_dask.base.option_types import Values
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading, alike
from fkf_dask.inputs import response_files
from fkf_dask.inputs.columns import (
    Beside,
    as_columns,
    columns_from_file,
    columns_from_values,
    columns_in_file,
)
from fkf_dask.inputs.loading import Paired, open_paired, side_of, trimmed
from fkf_dask.slicing.covariates import CompleteRows, Covariate
from fkf_dask.slicing.response import COVARIATE, Response, as_response
from fkf_dask.slicing.schemes import are_codes

_Found = tuple[Dataset, list[pd.Series]]


def open_adjusted(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """As `open_paired`, with any covariates."""
    return with_covariates([open_paired(source, y, reading, by_row_numbers)], reading)[0]


def with_covariates(pairs: Sequence[Paired], reading: Reading) -> list[Paired]:
    """The `pairs` share their dataset. A column of it that is a covariate is no feature."""
    if not reading.adjust.changed():
        return list(pairs)
    dataset, given = pairs[0].dataset, reading.adjust.adjust_for
    if isinstance(given, Values):
        dataset, found = _from_values(dataset, given.values, reading)
    else:
        dataset, found = _named(dataset, given, [own.response.name for own in pairs], reading)
    return [replace(own, dataset=dataset, covariates=tuple(found)) for own in pairs]


def drop_incomplete_rows(paired: Paired, response: Response, options: ReadOptions) -> CompleteRows:
    """Leave out the rows that lack a covariate, by marking their response as missing."""
    covariates, lacking = [], {}
    for column in paired.covariates:
        declared = column.name in options.categorical or column.dtype == "category"
        with _messages_about(f"covariate {column.name!r}"):
            own = as_response(column, declared, COVARIATE)
        covariates.append(Covariate(str(column.name), own.values, declared or not own.ordered))
        if (absent := own.missing & ~response.missing).any():
            lacking[column.name] = absent
        if covariates[-1].categorical:
            _warn_of_lone_levels(column[~(own.missing | response.missing)])
        elif own.levels is None:
            _warn_of_codes(column.name, own.values[~own.missing])
    dropped = np.logical_or.reduce([np.zeros_like(response.missing), *lacking.values()])
    if dropped.any():
        if (dropped | response.missing).all():
            raise InputError(f"Every row lacks one of the covariates {listed(lacking)}. Drop some.")
        warn(
            f"Left out {counted(dropped.sum(), 'row')} with a missing covariate: {listed(lacking)}."
        )
    already_reported = dropped if paired.unmatched is None else dropped | paired.unmatched
    response = replace(response, missing=response.missing | dropped)
    return CompleteRows(response, covariates, already_reported)


def _warn_of_lone_levels(column: pd.Series) -> None:
    counts = column.value_counts()
    if lone := counts.index[counts == 1].tolist():
        warn(
            f"The covariate {column.name!r} has {counted(len(lone), 'level')} of one row: "
            f"{listed(lone)}. Such a row counts for nothing. If a level is misspelt, mend it."
        )


def _warn_of_codes(name: Any, values: np.ndarray) -> None:
    """Up to four values, the cubic tells them all apart anyway."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > 4 and are_codes(distinct, counts):
        warn(
            f"The covariate {name!r} holds the whole numbers {distinct[0]:g} to {distinct[-1]:g}, "
            "and was taken as a measurement. If they stand for batches, "
            f"{COVARIATE.classes_remedy}."
        )


@contextmanager
def _messages_about(what: str = "covariates", quietly: bool = False) -> Iterator[None]:
    """Begin each error, warning and note from this block with "For the `what`: "."""

    def prefixed(message: object) -> str:
        return f"For the {what}: {message}"

    try:
        with deferred_messages() as said:
            yield
    except InputError as error:
        raise InputError(prefixed(error)) from None
    for say, messages in () if quietly else ((note, said.notes), (warn, said.warnings)):
        for message in messages:
            say(prefixed(message))


def _opened(dataset: Dataset) -> Beside:
    return lambda _, reading: side_of(dataset, reading.options, found_elsewhere=True)


def _for_covariates(reading: Reading, file: str | None) -> Reading:
    """The options that describe the response's file hold for that alone."""
    options = reading.options
    if file is None or file != options.response_file:
        options = replace(
            options, response_file=file, response_id_column=None, response_header=None
        )
    return replace(reading, options=options, role=COVARIATE)


def _from_values(dataset: Dataset, values: Any, reading: Reading) -> _Found:
    own = _for_covariates(reading, None)
    with _messages_about():
        flat = getattr(values, "ndim", None) == 1 and not getattr(values.dtype, "names", None)
        if flat or (isinstance(values, list | tuple) and not np.ndim(values[0])):
            columns = {getattr(values, "name", None) or "covariate": values}
        else:
            columns = as_columns(values, own, "covariate_")
        return columns_from_values(_opened(dataset), columns, own)[:2]


def _named(dataset: Dataset, names: tuple[str, ...], taken: list[Any], reading: Reading) -> _Found:
    """From the covariate file, else the response's, else the data."""
    if both := [name for name in names if any(alike(name, str(own)) for own in taken)]:
        raise InputError(f"{listed(both)} is both a response and a covariate. Drop one.")
    found, left = list[pd.Series](), list(names)
    for file in (reading.adjust.covariate_file, reading.options.response_file):
        if file is None or (found and not left):
            continue
        own = _for_covariates(reading, file)
        with _messages_about(quietly=file == reading.options.response_file):
            _, there, own = columns_in_file(_opened(dataset), own)
            if here := [name for name in left if any(alike(name, other) for other in there)]:
                left = [name for name in left if name not in here]
            elif names:
                _check_needed(file, names, there, reading)
                continue
            dataset, columns, _ = columns_from_file(_opened(dataset), here or None, own)
        found += [column for column in columns if column.name not in taken]
    # A feature of the same name as one of those is that covariate again.
    named = dataset.feature_names is not None
    gone = [int(at) for own in found if named for at in dataset.find(str(own.name))]
    try:
        columns, positions = response_files.named_columns(dataset, left, "The data", COVARIATE)
    except InputError as error:
        hint = " If these are labels and not names, pass them as an array." * (
            not any(map(dataset.has_column, left)) and len(left) > 1
        )
        raise InputError(f"For adjust_for: {error}{hint}{_if_joined(left)}") from None
    if not found and not columns:
        raise InputError("covariate_file has no column but its ids and the response. Drop it.")
    found += [column.reset_index(drop=True) for column in columns]
    return trimmed(dataset, ReadOptions(), gone + positions, []), found


def _check_needed(file: str, names: tuple[str, ...], there: list[str], reading: Reading) -> None:
    if file == reading.adjust.covariate_file:
        raise InputError(
            f"covariate_file has none of {listed(names)}, but {listed(there)}.{_if_joined(names)}"
        )


def _if_joined(names: Sequence[str]) -> str:
    """PLINK's users join names with commas."""
    return " Give each name apart: repeat --adjust-for." * any("," in name for name in names)
