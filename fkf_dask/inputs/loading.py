"""Open the data and its response, and hand over features whose rows each have theirs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed, suggestion
from fkf_dask.base.messages import deferred_messages, note, warn
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.keys import Side
from fkf_dask.data.names import Names, names_at, positions_where
from fkf_dask.formats.opening import format_of, open_dataset
from fkf_dask.inputs import response_files
from fkf_dask.inputs.alignment import Pairing, pair
from fkf_dask.inputs.response_files import Outside, column_of

BY_COLUMN = Pairing("column", "The response is a column of the data.")
#: What HTSeq and STAR count beside the genes.
_SUMMARIES = {
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("no_feature", "too_low_aQual", "not_aligned", "alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
}


@dataclass(frozen=True)
class Paired:
    """The features, and a response for each of their rows."""

    dataset: Dataset
    response: pd.Series  # Named, and indexed by position.
    pairing: Pairing
    covariates: tuple[pd.Series, ...] = ()  # Each like the response.

    @property
    def unmatched(self) -> np.ndarray | None:
        """The rows whose id the response lacks."""
        return None if self.pairing.rows is None else self.pairing.rows < 0


def open_features(source: Any, reading: Reading) -> Dataset:
    """The data alone, less the excluded features."""
    dataset = side_of(open_dataset(source, reading), reading.options).dataset
    return trimmed(dataset, reading.options, [], [])


def open_paired(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """`y` is values, a column's name, or None for the data's own response."""
    options, whole = reading.options, isinstance(y, int | np.integer) and not isinstance(y, bool)
    source = reading.located(source)
    name = str(y) if whole or isinstance(y, str) else None
    check_response(options, as_values=y is not None and name is None)
    if options.response_file is not None:
        reading = replace(reading, response=name)
        readings = response_files.from_file(reading.located(options.response_file), reading)
        return _with_outside(source, readings, reading, by_row_numbers)
    if y is not None and name is None:
        return _with_outside(
            source, iter([response_files.from_values(y, reading)]), reading, by_row_numbers
        )
    dataset = side_of(open_dataset(source, replace(reading, response=name)), options).dataset
    if 0 in dataset.matrix.shape and not dataset.sample_columns:
        raise _empty(*dataset.matrix.shape)
    response, position = column_of(
        dataset, name or dataset.default_response, "The data", reading.role
    )
    return Paired(trimmed(dataset, options, position, [response.name]), response, BY_COLUMN)


def check_response(options: ReadOptions, as_values: bool) -> None:
    if options.response_file is None:
        for option in {"response_id_column", "response_header"}.intersection(options.changed()):
            raise InputError(f"{option} describes the response_file, and none was given. Drop it.")
    elif as_values:
        raise InputError("The response is given twice, as values and as response_file. Give one.")


def _with_outside(
    source: Any, readings: Iterator[Outside], reading: Reading, by_row_numbers: bool
) -> Paired:
    """`readings` are the ways to read the response. The first that pairs with the data counts."""
    data = side_beside(source, first := next(readings), reading)
    outside, pairing = first_pairing(data, chain([first], readings), reading, by_row_numbers)
    dataset, response = with_ids(data.dataset, pairing), in_rows(outside.values, pairing.rows)
    copies = copies_among_features(dataset, response, outside.from_file)
    return Paired(trimmed(dataset, reading.options, copies, [response.name]), response, pairing)


def side_beside(source: Any, outside: Outside, reading: Reading) -> Side:
    return side_of(_open_beside(source, outside, reading), reading.options, outside.side.named)


def first_pairing(
    data: Side, readings: Iterator[Outside], reading: Reading, by_row_numbers: bool = True
) -> tuple[Outside, Pairing]:
    options, errors = reading.options, []
    for outside in readings:
        try:
            if options.response_file is not None:
                outside = response_files.fitted_to(
                    data, outside, reading.located(options.response_file), reading
                )
            with deferred_messages() as said:
                pairing = pair(data, outside.side, options.match, reading.role, by_row_numbers)
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0]
    outside.said.release()
    said.release()
    return outside, pairing


def with_ids(dataset: Dataset, pairing: Pairing) -> Dataset:
    """Less the feature that turned out to hold the ids, if one did."""
    if pairing.feature is None:
        return dataset
    (name,) = names_at(dataset.feature_names, np.array([pairing.feature]))
    return dataset.set_aside(np.array([pairing.feature])).identified_by(name)


def _open_beside(source: Any, outside: Outside, reading: Reading) -> Dataset:
    """Open the data, knowing what the response says of its samples."""
    takes = format_of(source, reading, reading.options.key).options
    spent = {name: getattr(ReadOptions(), name) for name in outside.took if name not in takes}
    reading = replace(
        reading, options=replace(reading.options, **spent), response=None, samples=outside.samples()
    )
    with deferred_messages() as said:
        dataset = open_dataset(source, reading)
    if reading.options.features_in_rows or not _ids_are_the_header(dataset, outside.side):
        said.release()
        return dataset
    warn("The response's ids are the data's column names, so its rows were taken as features.")
    turned = replace(reading.options, features_in_rows=True)
    return open_dataset(source, replace(reading, options=turned))


def _ids_are_the_header(dataset: Dataset, response: Side) -> bool:
    if dataset.feature_names is None:
        return False
    for key in (key for key in response.keys if key.declared and not key.is_whole):
        ids = set(key.ids.tolist())
        if dataset.sample_ids is not None and not ids.isdisjoint(dataset.sample_ids):
            return False
        # Whatever the letter case, so that an error about that compares the right names.
        shared = set(map(str.casefold, ids)).intersection(map(str.casefold, dataset.feature_names))
        if 2 * len(shared) > min(len(ids), dataset.matrix.shape[1]):
            return True
    return False


def side_of(dataset: Dataset, options: ReadOptions, found_elsewhere: bool = False) -> Side:
    """The data with the ids that the user named. The response file may hold that column instead."""
    wanted = options.id_column
    if wanted is not None and (
        wanted in dataset.sample_columns
        or (not options.features_in_rows and dataset.has_column(wanted))
    ):
        return Side(dataset.identified_by(wanted), named=True)
    if (
        wanted is not None
        and wanted not in dataset.skipped
        and not (found_elsewhere and options.response_id_column is None)
    ):
        problem = f"The data has no column {wanted!r} to take ids from."
        if not options.features_in_rows:
            raise InputError(f"{problem} {suggestion(wanted, dataset.column_names())}")
        warn(f"{problem} Check id_column.")
    return Side(dataset, named=False)


def in_rows(values: pd.Series, rows: np.ndarray | None) -> pd.Series:
    name = "response" if values.name is None else str(values.name)
    if rows is None:
        return values.reset_index(drop=True).rename(name)
    whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu"
    array = pd.array(values.to_numpy()) if whole and (rows < 0).any() else values.array
    return pd.Series(array.take(rows, allow_fill=True), name=name)


def trimmed(
    dataset: Dataset, options: ReadOptions, gone: list[int], responses: list[Any]
) -> Dataset:
    gone, others = (
        list(gone),
        {*dataset.sample_columns, *dataset.skipped, *map(str, responses)},
    )
    for name in options.exclude:
        found = dataset.find(name)
        if not len(found) and name not in others:
            hint = suggestion(name, dataset.column_names())
            raise InputError(f"There is no feature {name!r} to exclude. {hint}")
        gone += found.tolist()
    if len(summaries := np.setdiff1d(_summaries(dataset.feature_names), gone)):
        note(
            "Not ranked, as they sum up reads: "
            f"{listed(names_at(dataset.feature_names, summaries))}."
        )
        gone += summaries.tolist()
    n, p = dataset.matrix.shape
    if n == 0 or p == len(set(gone)):
        raise _empty(n, p - len(set(gone)))
    return dataset.without(gone)


def _summaries(names: Names | None) -> np.ndarray:
    def may_be(band: np.ndarray) -> np.ndarray:
        starts = [
            np.strings.startswith(band, start)
            for start in {name[:2] for name in (*_SUMMARIES, "ambiguous")}
        ]
        maybe = np.logical_or.reduce(starts)
        maybe[maybe] = [name in _SUMMARIES or name == "ambiguous" for name in band[maybe].tolist()]
        return maybe

    found = np.empty(0, np.intp) if names is None else positions_where(names, may_be)
    words = names_at(names, found)
    # Early HTSeq. Without its other rows, this word might be a feature.
    return found if "no_feature" in words else found[np.array(words, object) != "ambiguous"]


def _empty(n: int, p: int) -> InputError:
    return InputError(
        f"The matrix is empty: it has {counted(n, 'row')} and {counted(p, 'feature')}. "
        "Check the input, and what is excluded."
    )


def copies_among_features(dataset: Dataset, response: pd.Series, from_file: bool) -> list[int]:
    """Features that are the response itself: by name for a file, by name and values otherwise."""
    if dataset.feature_names is None:
        return []
    found = dataset.find(str(response.name))
    if not from_file and len(found):
        wanted = pd.factorize(response, sort=True)[0]
        ranks = [pd.factorize(column, sort=True)[0] for column in dataset.features(found)]
        found = found[[np.array_equal(rank, wanted) for rank in ranks]]
    if len(found):
        note(f"The data's column {response.name!r} is the response, so it is no feature.")
    return found.tolist()
