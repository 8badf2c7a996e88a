"""Open the data and one response, pair their rows, and drop the columns that are no features."""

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
from fkf_dask.inputs.alignment import Pairing, pair_rows
from fkf_dask.inputs.response_files import ExternalResponse, read_column

BY_COLUMN = Pairing("column", "The response is a column of the data.")
#: The totals of unassigned reads that HTSeq and STAR list beside the genes.
_READ_SUMMARIES = {
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("no_feature", "too_low_aQual", "not_aligned", "alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
}


@dataclass(frozen=True)
class Paired:
    """A dataset of features, with a response and any covariates in the order of its rows."""

    dataset: Dataset
    response: pd.Series  # Named, and indexed by position.
    pairing: Pairing
    covariates: tuple[pd.Series, ...] = ()  # Each like the response.

    @property
    def unmatched(self) -> np.ndarray | None:
        """A mask of the data's rows whose id the response lacks; None if rows pair one by one."""
        return None if self.pairing.rows is None else self.pairing.rows < 0


def open_features(source: Any, reading: Reading) -> Dataset:
    """Open the data without a response, and drop the features that the user excluded."""
    dataset = data_side(open_dataset(source, reading), reading.options).dataset
    return drop_non_features(dataset, reading.options, [], [])


def open_paired(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """Open the data and its response, and give each row of the data its response.

    `y` is values, a column's name in the data or in the response file, or None for that source's
    own response. Unless `by_row_numbers`, one side's row numbers are not matched with the other's
    ids.
    """
    options = reading.options
    source = reading.located(source)
    is_name = isinstance(y, str | int | np.integer) and not isinstance(y, bool)
    name = str(y) if is_name else None
    as_values = y is not None and not is_name
    check_response_options(options, as_values)
    if options.response_file is not None:
        reading = replace(reading, response=name)
        location = reading.located(options.response_file)
        candidates = response_files.candidates_from_file(location, reading)
        return _open_with_external_response(source, candidates, reading, by_row_numbers)
    if as_values:
        candidates = iter([response_files.from_values(y, reading)])
        return _open_with_external_response(source, candidates, reading, by_row_numbers)
    dataset = data_side(open_dataset(source, replace(reading, response=name)), options).dataset
    if 0 in dataset.matrix.shape and not dataset.sample_columns:
        raise _empty_matrix_error(*dataset.matrix.shape)
    name = name or dataset.default_response
    response, positions = read_column(dataset, name, "The data", reading.role)
    dataset = drop_non_features(dataset, options, positions, [response.name])
    return Paired(dataset, response, BY_COLUMN)


def check_response_options(options: ReadOptions, as_values: bool) -> None:
    """Raise `InputError` if the response has a file, and the caller passed it `as_values` too."""
    if as_values and options.response_file is not None:
        raise InputError("The response is given twice, as values and as response_file. Give one.")


def _open_with_external_response(
    source: Any, candidates: Iterator[ExternalResponse], reading: Reading, by_row_numbers: bool
) -> Paired:
    """Open the data, and pair it with a response that was given as values or in a file.

    `candidates` are the ways to read the response. The first that pairs with the data is used.
    """
    first = next(candidates)
    data = open_data_side(source, first, reading)
    external, pairing = pair_first_that_fits(
        data, chain([first], candidates), reading, by_row_numbers
    )
    dataset = promote_id_feature(data.dataset, pairing)
    response = in_data_order(external.values, pairing.rows)
    copies = find_response_copies(dataset, response, external.from_file)
    dataset = drop_non_features(dataset, reading.options, copies, [response.name])
    return Paired(dataset, response, pairing)


def open_data_side(source: Any, response: ExternalResponse, reading: Reading) -> Side:
    """Open the data, and return it with its ids, ready to have its rows paired with `response`."""
    dataset = _open_guided_by_response(source, response, reading)
    return data_side(dataset, reading.options, response.side.ids_chosen)


def pair_first_that_fits(
    data: Side,
    candidates: Iterator[ExternalResponse],
    reading: Reading,
    by_row_numbers: bool = True,
) -> tuple[ExternalResponse, Pairing]:
    """Return the first candidate reading of a response that pairs with the data, and its pairing.

    Only that candidate's messages are emitted. If none pairs, raise the first one's error.
    """
    options = reading.options
    errors = []
    for response in candidates:
        try:
            if options.response_file is not None:
                response = response_files.reinterpret_if_headerless(
                    data, response, reading.located(options.response_file), reading
                )
            with deferred_messages() as pairing_messages:
                pairing = pair_rows(
                    data, response.side, options.match, reading.role, by_row_numbers
                )
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0]
    response.messages.release()
    pairing_messages.release()
    return response, pairing


def promote_id_feature(dataset: Dataset, pairing: Pairing) -> Dataset:
    """Return the dataset with the feature by which rows were paired, if any, as its sample ids.

    That column stops being a feature.
    """
    if pairing.id_feature is None:
        return dataset
    positions = np.array([pairing.id_feature])
    (name,) = names_at(dataset.feature_names, positions)
    return dataset.set_aside(positions).identified_by(name)


def _open_guided_by_response(source: Any, response: ExternalResponse, reading: Reading) -> Dataset:
    """Open the data, using the response's ids and length to tell which axis holds the samples."""
    accepted = format_of(source, reading, reading.options.key).options
    # An option that only the response file takes goes back to its default, or it would be refused.
    defaults = {
        name: getattr(ReadOptions(), name)
        for name in response.options_taken
        if name not in accepted
    }
    options = replace(reading.options, **defaults)
    reading = replace(reading, options=options, response=None, samples=response.samples())
    with deferred_messages() as messages:
        dataset = open_dataset(source, reading)
    if options.features_in_rows or not _ids_are_column_names(dataset, response.side):
        messages.release()
        return dataset
    warn("The response's ids are the data's column names, so its rows were taken as features.")
    transposed = replace(options, features_in_rows=True)
    return open_dataset(source, replace(reading, options=transposed))


def _ids_are_column_names(dataset: Dataset, response: Side) -> bool:
    """Return whether the response's text ids mostly name the data's columns, and not its rows."""
    if dataset.feature_names is None:
        return False
    for key in response.keys:
        if not key.declared or key.is_whole:
            continue
        ids = set(key.ids.tolist())
        if dataset.sample_ids is not None and not ids.isdisjoint(dataset.sample_ids):
            return False
        # Whatever the letter case, so that an error about that compares the right names.
        shared = set(map(str.casefold, ids)).intersection(map(str.casefold, dataset.feature_names))
        if 2 * len(shared) > min(len(ids), dataset.matrix.shape[1]):
            return True
    return False


def data_side(dataset: Dataset, options: ReadOptions, id_column_elsewhere: bool = False) -> Side:
    """Return the data as a `Side` for pairing rows, identified by the user's `id_column`, if any.

    A missing `id_column` is an error, or a warning if features are in rows, unless
    `id_column_elsewhere` says that the response file holds that column instead.
    """
    id_column = options.id_column
    if id_column is None:
        return Side(dataset, ids_chosen=False)
    if id_column in dataset.sample_columns or (
        not options.features_in_rows and dataset.has_column(id_column)
    ):
        return Side(dataset.identified_by(id_column), ids_chosen=True)
    meant_for_response = id_column_elsewhere and options.response_id_column is None
    if id_column not in dataset.skipped and not meant_for_response:
        problem = f"The data has no column {id_column!r} to take ids from."
        if not options.features_in_rows:
            raise InputError(f"{problem} {suggestion(id_column, dataset.column_names())}")
        warn(f"{problem} Check id_column.")
    return Side(dataset, ids_chosen=False)


def in_data_order(values: pd.Series, rows: np.ndarray | None) -> pd.Series:
    """Return a response's values in the order of the data's rows, named and indexed by position.

    `rows` gives each row of the data its position in `values`, or -1 for a missing value. None
    keeps the order.
    """
    name = "response" if values.name is None else str(values.name)
    if rows is None:
        return values.reset_index(drop=True).rename(name)
    # NumPy's integers and booleans cannot be missing, so they become pandas' nullable types.
    is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu"
    array = pd.array(values.to_numpy()) if is_whole and (rows < 0).any() else values.array
    return pd.Series(array.take(rows, allow_fill=True), name=name)


def drop_non_features(
    dataset: Dataset, options: ReadOptions, positions: list[int], response_names: list[Any]
) -> Dataset:
    """Return the dataset without the columns that are not to be screened.

    Those are the columns at `positions`, the ones that the user excluded, and the totals of reads
    that HTSeq and STAR add. Raise `InputError` if nothing is left, or if an excluded name is
    neither a column's nor among `response_names`.
    """
    dropped = list(positions)
    other_columns = {*dataset.sample_columns, *dataset.skipped, *map(str, response_names)}
    for name in options.exclude:
        excluded = dataset.find(name)
        if not len(excluded) and name not in other_columns:
            hint = suggestion(name, dataset.column_names())
            raise InputError(f"There is no feature {name!r} to exclude. {hint}")
        dropped += excluded.tolist()
    summaries = np.setdiff1d(_find_read_summaries(dataset.feature_names), dropped)
    if len(summaries):
        note(
            "Not ranked, as they sum up reads: "
            f"{listed(names_at(dataset.feature_names, summaries))}."
        )
        dropped += summaries.tolist()
    n, p = dataset.matrix.shape
    n_features = p - len(set(dropped))
    if n == 0 or n_features == 0:
        raise _empty_matrix_error(n, n_features)
    return dataset.without(dropped)


def _find_read_summaries(names: Names | None) -> np.ndarray:
    """Return the positions of the names that are HTSeq's or STAR's totals of reads, not genes."""
    candidates = {*_READ_SUMMARIES, "ambiguous"}
    prefixes = {name[:2] for name in candidates}

    def is_candidate(band: np.ndarray) -> np.ndarray:
        # A vectorised test of the prefixes leaves few names to look up one by one.
        mask = np.logical_or.reduce([np.strings.startswith(band, prefix) for prefix in prefixes])
        mask[mask] = [name in candidates for name in band[mask].tolist()]
        return mask

    positions = np.empty(0, np.intp) if names is None else positions_where(names, is_candidate)
    matched_names = names_at(names, positions)
    # Early HTSeq writes "ambiguous". Without its other rows, this word might be a feature.
    if "no_feature" in matched_names:
        return positions
    return positions[np.array(matched_names, object) != "ambiguous"]


def _empty_matrix_error(n: int, p: int) -> InputError:
    """Return the error for a matrix of `n` rows and `p` features that has nothing to screen."""
    return InputError(
        f"The matrix is empty: it has {counted(n, 'row')} and {counted(p, 'feature')}. "
        "Check the input, and what is excluded."
    )


def find_response_copies(dataset: Dataset, response: pd.Series, from_file: bool) -> list[int]:
    """Return the positions of the features that are the response itself, with a note if any are.

    Such a feature has the response's name. Unless the response came from a file, its values must
    also rank the rows as the response's do.
    """
    if dataset.feature_names is None:
        return []
    positions = dataset.find(str(response.name))
    if not from_file and len(positions):
        response_ranks = pd.factorize(response, sort=True)[0]
        ranks = [pd.factorize(column, sort=True)[0] for column in dataset.features(positions)]
        positions = positions[[np.array_equal(rank, response_ranks) for rank in ranks]]
    if len(positions):
        note(f"The data's column {response.name!r} is the response, so it is no feature.")
    return positions.tolist()
