"""Find the covariates, pair them with the data's rows as a response is paired, and check them."""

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
    DataOpener,
    list_file_columns,
    pair_file_columns,
    pair_value_columns,
    split_into_columns,
)
from fkf_dask.inputs.loading import Paired, data_side, drop_non_features, open_paired
from fkf_dask.slicing.covariates import CompleteRows, Covariate
from fkf_dask.slicing.response import COVARIATE, Response, as_response
from fkf_dask.slicing.schemes import are_codes

#: A measurement is fitted by a cubic, which tells this many values apart as well as levels would.
_VALUES_A_CUBIC_FITS = 4


def open_adjusted(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """Open the data, its response and any covariates, and pair their rows.

    The arguments are those of `open_paired`. `reading.adjust` says what the covariates are.
    """
    paired = open_paired(source, y, reading, by_row_numbers)
    return with_covariates([paired], reading)[0]


def with_covariates(pairs: Sequence[Paired], reading: Reading) -> list[Paired]:
    """Return the `pairs`, each with the covariates that `reading.adjust` asks for attached.

    The `pairs` share their dataset. A column of it that is a covariate stops being a feature.
    """
    if not reading.adjust.changed():
        return list(pairs)
    dataset = pairs[0].dataset
    adjust_for = reading.adjust.adjust_for
    if isinstance(adjust_for, Values):
        dataset, covariates = _covariates_from_values(dataset, adjust_for.values, reading)
    else:
        response_names = [paired.response.name for paired in pairs]
        dataset, covariates = _covariates_by_name(dataset, adjust_for, response_names, reading)
    return [replace(paired, dataset=dataset, covariates=tuple(covariates)) for paired in pairs]


def drop_incomplete_rows(paired: Paired, response: Response, options: ReadOptions) -> CompleteRows:
    """Leave out the rows that lack a covariate, by marking their response as missing.

    The covariates are returned too, as numbers or as codes of their levels.
    """
    covariates = []
    lacking = {}  # By covariate, a mask of the rows that have a response and lack the covariate.
    for column in paired.covariates:
        declared = column.name in options.categorical or column.dtype == "category"
        with _prefix_messages(f"covariate {column.name!r}"):
            encoded = as_response(column, declared, COVARIATE)
        categorical = declared or not encoded.ordered
        covariates.append(Covariate(str(column.name), encoded.values, categorical))
        absent = encoded.missing & ~response.missing
        if absent.any():
            lacking[column.name] = absent
        if categorical:
            _warn_of_lone_levels(column[~(encoded.missing | response.missing)])
        elif encoded.levels is None:
            _warn_of_codes(column.name, encoded.values[~encoded.missing])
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
    """Warn if a categorical covariate has levels that occur in only one row."""
    counts = column.value_counts()
    if lone := counts.index[counts == 1].tolist():
        warn(
            f"The covariate {column.name!r} has {counted(len(lone), 'level')} of one row: "
            f"{listed(lone)}. Such a row counts for nothing. If a level is misspelt, mend it."
        )


def _warn_of_codes(name: Any, values: np.ndarray) -> None:
    """Warn if a covariate that is taken as a measurement looks like the numbers of batches."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > _VALUES_A_CUBIC_FITS and are_codes(distinct, counts):
        warn(
            f"The covariate {name!r} holds the whole numbers {distinct[0]:g} to {distinct[-1]:g}, "
            "and was taken as a measurement. If they stand for batches, "
            f"{COVARIATE.classes_remedy}."
        )


@contextmanager
def _prefix_messages(subject: str = "covariates", errors_only: bool = False) -> Iterator[None]:
    """Begin each `InputError`, warning and note from a `with` block with "For the <subject>: ".

    With `errors_only`, the warnings and notes are discarded.
    """
    prefix = f"For the {subject}: "
    try:
        with deferred_messages() as messages:
            yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    if errors_only:
        return
    for message in messages.notes:
        note(prefix + message)
    for message in messages.warnings:
        warn(prefix + message)


def _opener_of(dataset: Dataset) -> DataOpener:
    """Return a `DataOpener` that hands back this open dataset, and reads nothing."""
    return lambda _, reading: data_side(dataset, reading.options, id_column_elsewhere=True)


def _reading_for_covariates(reading: Reading, file: str | None) -> Reading:
    """Return a `Reading` for covariates, with `file` in the place of the response file.

    `file` is None for covariates that are given as values. The options that describe the
    response's file hold for that file alone.
    """
    options = reading.options
    if file is None or file != options.response_file:
        options = replace(
            options, response_file=file, response_id_column=None, response_header=None
        )
    return replace(reading, options=options, role=COVARIATE)


def _covariates_from_values(
    dataset: Dataset, values: Any, reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset, and the covariates in `values` put in the order of its rows.

    `values` is one column or a table. The dataset loses any feature that turns out to hold the ids.
    """
    reading = _reading_for_covariates(reading, None)
    with _prefix_messages():
        if _is_one_column(values):
            columns = {getattr(values, "name", None) or "covariate": values}
        else:
            columns = split_into_columns(values, reading, "covariate_")
        paired = pair_value_columns(_opener_of(dataset), columns, reading)
    return paired.dataset, paired.columns


def _is_one_column(values: Any) -> bool:
    """Return whether `values` is a flat array, series or list, as opposed to a table."""
    if getattr(values, "ndim", None) == 1 and not getattr(values.dtype, "names", None):
        return True
    return isinstance(values, list | tuple) and not np.ndim(values[0])


def _covariates_by_name(
    dataset: Dataset, names: tuple[str, ...], response_names: list[Any], reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset without the named covariates, and those in the order of its rows.

    Each name is sought in the covariate file, then in the response file, then in the data. With no
    `names`, take every column of the covariate file but its ids and the responses.
    """
    both = [name for name in names if any(alike(name, str(other)) for other in response_names)]
    if both:
        raise InputError(f"{listed(both)} is both a response and a covariate. Drop one.")
    covariates: list[pd.Series] = []
    remaining = list(names)
    for file in (reading.adjust.covariate_file, reading.options.response_file):
        if file is None or (covariates and not remaining):
            continue
        open_data = _opener_of(dataset)
        # The user has heard already how the response file pairs with the data.
        with _prefix_messages(errors_only=file == reading.options.response_file):
            listing = list_file_columns(open_data, _reading_for_covariates(reading, file))
            in_file = [
                name for name in remaining if any(alike(name, other) for other in listing.names)
            ]
            if names and not in_file:
                if file == reading.adjust.covariate_file:
                    raise InputError(
                        f"covariate_file has none of {listed(names)}, but "
                        f"{listed(listing.names)}.{_comma_hint(names)}"
                    )
                continue
            remaining = [name for name in remaining if name not in in_file]
            dataset, columns, _ = pair_file_columns(open_data, in_file or None, listing.reading)
        covariates += [column for column in columns if column.name not in response_names]
    # A feature with the name of a file's covariate is that covariate again.
    copies = []
    if dataset.feature_names is not None:
        for covariate in covariates:
            copies += dataset.find(str(covariate.name)).tolist()
    columns, positions = _read_covariates_in_data(dataset, remaining)
    if not covariates and not columns:
        raise InputError("covariate_file has no column but its ids and the response. Drop it.")
    covariates += [column.reset_index(drop=True) for column in columns]
    return drop_non_features(dataset, ReadOptions(), copies + positions, []), covariates


def _read_covariates_in_data(
    dataset: Dataset, names: list[str]
) -> tuple[list[pd.Series], list[int]]:
    """Return the data's columns with these names, and the positions of those among the features.

    The error for an unknown name carries hints for the usual mistakes with `adjust_for`.
    """
    try:
        return response_files.read_columns(dataset, names, "The data", COVARIATE)
    except InputError as error:
        hint = ""
        if len(names) > 1 and not any(map(dataset.has_column, names)):
            hint = " If these are labels and not names, pass them as an array."
        raise InputError(f"For adjust_for: {error}{hint}{_comma_hint(names)}") from None


def _comma_hint(names: Sequence[str]) -> str:
    """Return advice to give the names one by one if any holds a comma, and otherwise "".

    PLINK's users join names with commas.
    """
    if any("," in name for name in names):
        return " Give each name apart: repeat --adjust-for."
    return ""
