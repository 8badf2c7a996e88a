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
from fkf_dask.data.dataset import Dataset, Reading, folded
from fkf_dask.inputs.copies import find_copies, is_same_column, note_not_features
from fkf_dask.inputs.events_and_weights import leave_out_lacking, with_events_and_weights
from fkf_dask.inputs.loading import Paired, data_side, drop_non_features, open_paired
from fkf_dask.inputs.lookup import columns_named, feature_positions, locate_columns, read_columns
from fkf_dask.inputs.side_files import comma_hint, tables_in_file
from fkf_dask.inputs.side_pairing import pair_table
from fkf_dask.inputs.side_tables import SideTable, Wanted
from fkf_dask.inputs.side_values import tables_of_columns, tables_of_one_column
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.covariates import CompleteRows
from fkf_dask.slicing.response import COVARIATE, Response, as_response
from fkf_dask.slicing.schemes import are_codes

#: A measurement is fitted by a cubic, which tells this many values apart as well as levels would.
_VALUES_A_CUBIC_FITS = 4
_SMALLEST_BARCODE = 100_000  # Six digits, as in the date 210104.
_ROUND_AMOUNT = 10


def open_adjusted(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """Open the data, its response and any covariates, event and weights, and pair their rows.

    The arguments are those of `open_paired`. `reading.adjust` says what the others are.
    """
    paired = open_paired(source, y, reading, by_row_numbers)
    return with_events_and_weights(with_covariates([paired], reading), reading, by_row_numbers)[0]


def with_covariates(pairs: Sequence[Paired], reading: Reading) -> list[Paired]:
    """Return the `pairs`, each with the covariates that `reading.adjust` asks for attached.

    The `pairs` share their dataset. A column of it that is a covariate stops being a feature.
    """
    if not (reading.adjust.adjust_for or reading.adjust.covariate_file):
        return list(pairs)
    adjust_for = reading.adjust.adjust_for
    if isinstance(adjust_for, Values):
        dataset, covariates = _covariates_from_values(pairs[0].dataset, adjust_for.values, reading)
    else:
        dataset, covariates = _covariates_by_name(pairs, adjust_for, reading)
    return [replace(paired, dataset=dataset, covariates=tuple(covariates)) for paired in pairs]


def drop_incomplete_rows(paired: Paired, response: Response, options: ReadOptions) -> CompleteRows:
    """Leave out the rows that lack a covariate, an event or a weight, by marking them as missing.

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
        else:
            _warn_of_codes(column.name, encoded)
    dropped = np.logical_or.reduce([np.zeros_like(response.missing), *lacking.values()])
    if dropped.any():
        if (dropped | response.missing).all():
            raise InputError(f"Every row lacks one of the covariates {listed(lacking)}. Drop some.")
        warn(
            f"Left out {counted(dropped.sum(), 'row')} with a missing covariate: {listed(lacking)}."
        )
    already_reported = dropped if paired.unmatched is None else dropped | paired.unmatched
    if paired.unknown_zeros is not None:
        _warn_of_unknown_zeros(int(paired.unknown_zeros.sum()))
        already_reported = already_reported | paired.unknown_zeros
    complete = leave_out_lacking(paired, replace(response, missing=response.missing | dropped))
    return CompleteRows(
        complete, covariates, already_reported | (complete.missing & ~response.missing)
    )


def _warn_of_unknown_zeros(n_rows: int) -> None:
    """Warn that PLINK's rule for zeros has taken the response from this many rows, if from any."""
    if n_rows:
        warn(
            f"Left out {counted(n_rows, 'row')} with a missing response, as PLINK takes 0 among 1s "
            "and 2s for unknown. If 0 is a value, set response_type (--response-type) to 'count'; "
            "for groups, write the classes as words."
        )


def _warn_of_lone_levels(column: pd.Series) -> None:
    """Warn if a categorical covariate has levels that occur in only one row."""
    counts = column.value_counts()
    if lone := counts.index[counts == 1].tolist():
        warn(
            f"The covariate {column.name!r} has {counted(len(lone), 'level')} of one row: "
            f"{listed(lone)}. Such a row counts for nothing. If a level is misspelt, mend it."
        )


def _warn_of_codes(name: Any, covariate: Response) -> None:
    """Warn if a covariate taken as a measurement looks like the codes or dates of batches."""
    distinct, counts = np.unique(covariate.values[~covariate.missing], return_counts=True)
    if len(distinct) <= _VALUES_A_CUBIC_FITS:
        return
    span = f"{covariate.label(distinct[0])} to {covariate.label(distinct[-1])}"
    is_numbers = covariate.levels is None  # If not, it is dates, or integers too long for a float.
    if is_numbers and are_codes(distinct, counts):
        contents = f"the whole numbers {span}"
    elif np.median(counts) >= 2 and (not is_numbers or _are_barcodes(distinct)):
        contents = f"only {len(distinct):,} different values, from {span}"
    else:
        return
    warn(
        f"The covariate {name!r} holds {contents}, and was taken as a measurement. If they stand "
        f"for batches, {COVARIATE.classes_remedy}."
    )


def _are_barcodes(distinct: np.ndarray) -> bool:
    """Return whether sorted numbers look like barcodes, or like dates written as 20210104.

    Those are long whole numbers of about one length. Unlike prices, they are not all round.
    """
    smallest, largest = float(distinct[0]), float(distinct[-1])
    if not _SMALLEST_BARCODE <= smallest <= largest < 10 * smallest:
        return False
    return bool((distinct % 1 == 0).all() and (distinct % _ROUND_AMOUNT != 0).any())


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


def _pair_covariates(
    dataset: Dataset, tables: Iterator[SideTable], wanted: Wanted, reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset, and a side table's covariates put in the order of its rows.

    The dataset loses any feature that turns out to hold the ids.
    """
    data = data_side(dataset, reading.options, id_column_elsewhere=True)
    paired = pair_table(data, tables, wanted, reading)
    return paired.dataset, list(paired.columns.values())


def _covariates_from_values(
    dataset: Dataset, values: Any, reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset, and the covariates in `values`, which is one column or a table."""
    reading = _reading_for_covariates(reading, None)
    with _prefix_messages():
        if _is_one_column(values):
            tables = tables_of_one_column(values, reading)
        else:
            tables = tables_of_columns(values, reading, "covariate_")
        return _pair_covariates(dataset, tables, Wanted(), reading)


def _is_one_column(values: Any) -> bool:
    """Return whether `values` is a flat array, series or list, as opposed to a table."""
    if getattr(values, "ndim", None) == 1 and not getattr(values.dtype, "names", None):
        return True
    return isinstance(values, list | tuple) and not np.ndim(values[0])


def _covariates_by_name(
    pairs: Sequence[Paired], names: tuple[str, ...], reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset without the named covariates, and those in the order of its rows.

    Each name is sought in the covariate file, then in the response file, then in the data. With no
    `names`, take every column of the covariate file but its ids and the responses.
    """
    responses = {folded(str(paired.response.name)): paired.response for paired in pairs}
    dataset, from_files = _covariates_in_files(pairs[0], names, reading)
    if not names:
        from_files = _without_responses(from_files, responses)
    names_in_files = {folded(str(column.name)) for column in from_files}
    remaining = [name for name in names if folded(name) not in names_in_files]
    # A response that was a column of the data is no longer there.
    absent = set(remaining).difference(columns_named(dataset, remaining))
    _refuse_responses([name for name in remaining if name in absent and folded(name) in responses])
    from_data, positions = _covariates_in_data(dataset, remaining)
    covariates = from_files + from_data
    _refuse_responses(
        [str(column.name) for column in covariates if _is_response(column, responses)]
    )
    positions += find_copies(dataset, from_files, COVARIATE)
    return drop_non_features(dataset, ReadOptions(), positions, []), covariates


def _covariates_in_files(
    paired: Paired, names: tuple[str, ...], reading: Reading
) -> tuple[Dataset, list[pd.Series]]:
    """Return the dataset, and the covariates that the covariate file and the response file hold."""
    dataset = paired.dataset
    file = reading.adjust.covariate_file
    is_response_file = file == reading.options.response_file
    if file is None or (is_response_file and paired.covariates_beside):
        return dataset, list(paired.covariates_beside)
    reading = _reading_for_covariates(reading, file)
    wanted = Wanted(names)
    # The user has heard already how the response file pairs with the data.
    with _prefix_messages(errors_only=is_response_file):
        tables = tables_in_file(wanted, reading)
        dataset, covariates = _pair_covariates(dataset, tables, wanted, reading)
    taken = {folded(str(column.name)) for column in covariates}
    others = [
        column for column in paired.covariates_beside if folded(str(column.name)) not in taken
    ]
    return dataset, covariates + others


def _is_response(column: pd.Series, responses: dict[str, pd.Series]) -> bool:
    """Return whether a column is one of the `responses`, which are keyed by their folded names."""
    response = responses.get(folded(str(column.name)))
    return response is not None and is_same_column(column, response)


def _without_responses(
    columns: list[pd.Series], responses: dict[str, pd.Series]
) -> list[pd.Series]:
    """Return a covariate file's columns less the responses; raise `InputError` if none remain."""
    repeated = [column.name for column in columns if _is_response(column, responses)]
    if len(repeated) == len(columns):
        raise InputError("covariate_file has no column but its ids and the response. Drop it.")
    if repeated:
        note(f"Taken as responses, not covariates: {listed(repeated)}.")
    return [column for column in columns if column.name not in repeated]


def _refuse_responses(names: list[str]) -> None:
    """Raise `InputError` if there are any `names` of covariates that are responses too."""
    if names:
        raise InputError(f"{listed(names)} is both a response and a covariate. Drop one.")


def _covariates_in_data(dataset: Dataset, names: list[str]) -> tuple[list[pd.Series], list[int]]:
    """Return the data's columns with these names, and the positions of those among the features.

    The error for an unknown name carries hints for the usual mistakes with `adjust_for`.
    """
    try:
        columns = locate_columns(dataset, names, "The data", COVARIATE)
    except InputError as error:
        hint = ""
        if len(names) > 1 and not any(map(dataset.has_column, names)):
            hint = " If these are labels and not names, pass them as an array."
        raise InputError(f"For adjust_for: {error}{hint}{comma_hint(names)}") from None
    note_not_features([name for name, position in columns if position is not None], COVARIATE)
    return list(read_columns(dataset, columns)), feature_positions(columns)
