"""Open the data and its responses, pair their rows, and drop the columns that are no features."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed, suggestion
from fkf_dask.base.exclusions import pattern_matches
from fkf_dask.base.messages import deferred_messages, note, warn
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.keys import Side
from fkf_dask.data.names import Names, names_at, positions_where
from fkf_dask.formats.omics.plink_tables import without_unknown_zeros
from fkf_dask.formats.opening import format_of, open_dataset
from fkf_dask.inputs.alignment import Pairing
from fkf_dask.inputs.copies import find_copies
from fkf_dask.inputs.lookup import feature_positions, locate_columns, no_name_error, read_columns
from fkf_dask.inputs.side_files import tables_in_file
from fkf_dask.inputs.side_pairing import PairedColumns, pair_table
from fkf_dask.inputs.side_tables import SideTable, Wanted, is_made_up
from fkf_dask.inputs.side_values import check_distinct, tables_of_one_column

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
    #: The columns of the response's file that are named as covariates, the event or the weights.
    covariates_beside: tuple[pd.Series, ...] = ()
    #: A mask of the rows whose response is missing only by PLINK's rule for zeros; or None.
    unknown_zeros: np.ndarray | None = None
    n_responses: int = 0  # How many values the response came with, if from outside the data.
    #: For each row: 1 if its event was seen and 0 if not; and its weight. NaN where unknown.
    events: np.ndarray | None = None
    weights: np.ndarray | None = None
    #: The columns that those came from, as the user gave them, by the name of their option.
    given_columns: Mapping[str, pd.Series] = field(default_factory=dict)

    @property
    def beside_response(self) -> tuple[pd.Series, ...]:
        """The covariates, the event and the weights, as the user gave them."""
        return (*self.covariates, *self.given_columns.values())

    @property
    def unmatched(self) -> np.ndarray | None:
        """A mask of the data's rows whose id the response lacks; None if rows pair one by one."""
        return None if self.pairing.rows is None else self.pairing.rows < 0


class Opened(NamedTuple):
    """Each response paired with the data, and the names of the data's columns that held them."""

    pairs: dict[Any, Paired]
    response_columns: list[str]


def open_features(source: Any, reading: Reading) -> Dataset:
    """Open the data without a response, and drop the features that the user excluded."""
    dataset = data_side(open_dataset(source, reading), reading.options).dataset
    return drop_non_features(dataset, reading.options, [], [], reading.is_response)


def open_paired(source: Any, y: Any, reading: Reading, by_row_numbers: bool = True) -> Paired:
    """Open the data and its response, and give each row of the data its response.

    `y` is values, a column's name in the data or in the response file, or None for that source's
    own response. Unless `by_row_numbers`, one side's row numbers are not matched with the other's
    ids.
    """
    is_name = isinstance(y, str | int | np.integer) and not isinstance(y, bool)
    as_values = y is not None and not is_name
    check_response_options(reading.options, as_values)
    wanted = Wanted((str(y),) if is_name else (), single=True)
    tables = tables_of_one_column(y, reading) if as_values else None
    (paired,) = open_with_responses(source, wanted, tables, reading, by_row_numbers).pairs.values()
    return paired


def check_response_options(options: ReadOptions, as_values: bool) -> None:
    """Raise `InputError` if the response has a file, and the caller passed it `as_values` too."""
    if as_values and options.response_file is not None:
        raise InputError("The response is given twice, as values and as response_file. Give one.")


def open_with_responses(
    source: Any,
    wanted: Wanted,
    tables: Iterator[SideTable] | None,
    reading: Reading,
    by_row_numbers: bool = True,
) -> Opened:
    """Open the data, pair it with the wanted responses, and drop the columns that are no features.

    The responses are in `tables` if they were passed as values, or else in the response file if
    there is one, or else in the data.
    """
    source = reading.located(source)
    if reading.options.response_file is not None:
        wanted = wanted._replace(covariates=_covariates_to_seek_beside_responses(reading))
        tables = tables_in_file(wanted, reading)
    if tables is None:
        paired, positions = _open_with_responses_inside(source, wanted.names, reading)
    else:
        first = next(tables)
        dataset = _open_guided_by_response(source, first, reading)
        data = data_side(dataset, reading.options, first.ids_chosen)
        paired = pair_table(data, chain([first], tables), wanted, reading, by_row_numbers)
        positions = find_copies(paired.dataset, paired.columns.values(), reading.role)
    response_columns = names_at(paired.dataset.feature_names, np.array(positions, np.intp))
    dataset = drop_non_features(
        paired.dataset, reading.options, positions, list(paired.columns), reading.is_response
    )
    pairs = {
        label: Paired(
            dataset,
            response,
            paired.pairing,
            covariates_beside=paired.covariates,
            unknown_zeros=paired.unknown_zeros.get(str(response.name)),
            n_responses=paired.n_rows,
        )
        for label, response in paired.columns.items()
    }
    return Opened(pairs, response_columns)


def _covariates_to_seek_beside_responses(reading: Reading) -> tuple[str, ...]:
    """Return the names of covariates, event and weights that the response file may hold.

    A name such as x2 counts the columns of one file, which is the covariate file if there is one.
    """
    names = reading.adjust.all_names
    if reading.adjust.covariate_file in (None, reading.options.response_file):
        return names
    return tuple(name for name in names if not is_made_up(name))


def _open_with_responses_inside(
    source: Any, names: tuple[str, ...], reading: Reading
) -> tuple[PairedColumns, list[int]]:
    """Open the data, and return it with its named columns and their positions among the features.

    Without `names`, take the response that the data's format marks as such.
    """
    data_reading = replace(reading, response=names[0] if names else None, other_responses=names[1:])
    dataset = data_side(open_dataset(source, data_reading), reading.options).dataset
    if 0 in dataset.matrix.shape and not dataset.sample_columns:
        raise _empty_matrix_error(*dataset.matrix.shape)
    if not names:
        if dataset.default_response is None:
            raise no_name_error(dataset, reading.role)
        names = (dataset.default_response,)
    located = locate_columns(dataset, names, "The data", reading.role)
    check_distinct([column.name for column in located], reading.role)
    responses = {}
    unknown_zeros = {}
    for (name, _), column in zip(located, read_columns(dataset, located), strict=True):
        responses[name], zeros = without_unknown_zeros(dataset, column, reading)
        if zeros is not None:
            unknown_zeros[name] = zeros
    return PairedColumns(dataset, responses, BY_COLUMN, unknown_zeros), feature_positions(located)


def _open_guided_by_response(source: Any, response: SideTable, reading: Reading) -> Dataset:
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
    if options.features_in_rows or not _ids_are_column_names(dataset, response):
        messages.release()
        return dataset
    warn("The response's ids are the data's column names, so its rows were taken as features.")
    transposed = replace(options, features_in_rows=True)
    return open_dataset(source, replace(reading, options=transposed))


def _ids_are_column_names(dataset: Dataset, response: SideTable) -> bool:
    """Return whether the response's text ids mostly name the data's columns, and not its rows.

    Responses in rows may be named after features, as proteins are after genes. So the answer is no
    if the response's columns name the data's rows more fully.
    """
    if dataset.feature_names is None:
        return False
    width = dataset.matrix.shape[1]
    for key in response.side.keys:
        if not key.declared or key.is_whole:
            continue
        ids = set(key.ids.tolist())
        if dataset.sample_ids is not None and not ids.isdisjoint(dataset.sample_ids):
            return False
        # Whatever the letter case, so that an error about that compares the right names.
        shared = set(map(str.casefold, ids)).intersection(map(str.casefold, dataset.feature_names))
        if 2 * len(shared) > min(len(ids), width):
            return _share_of_rows_named(dataset, response) <= max(1 / 2, len(shared) / width)
    return False


def _share_of_rows_named(dataset: Dataset, response: SideTable) -> float:
    """Return the share of the data's rows whose id is the name of a column of the response."""
    data = Side(dataset, ids_chosen=False)
    names = list(response.dataset.column_names())
    keys = [key for key in data.keys + data.feature_keys(response.side) if not key.numbers_rows]
    return max((float(key.values.isin(names).mean()) for key in keys), default=0)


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


def drop_non_features(
    dataset: Dataset,
    options: ReadOptions,
    positions: list[int],
    response_names: list[Any],
    is_spared: Callable[[str], bool] = lambda name: False,
) -> Dataset:
    """Return the dataset without the columns that are not to be screened.

    Those are the columns at `positions`, the ones that the user excluded, and the totals of reads
    that HTSeq and STAR add. Raise `InputError` if nothing is left, or if an excluded name is
    neither a column's nor among `response_names`. A pattern drops no column whose name `is_spared`.
    """
    dropped = list(positions)
    other_columns = {*dataset.sample_columns, *dataset.skipped, *map(str, response_names)}
    every_name = chain(_feature_names(dataset), other_columns)
    matches = pattern_matches(options.exclude, every_name)
    for pattern, names in matches.items():
        names -= {*map(str, response_names), *dataset.sample_columns}
        found = dataset.find_each([name for name in names if not is_spared(name)])
        count = sum(len(positions) or 1 for positions in found.values())  # Some were not read.
        note(f"The pattern {pattern!r} in exclude matches {counted(count, 'column')}.")
        dropped += [position for positions in found.values() for position in positions.tolist()]
    for name in (name for name in options.exclude if name not in matches):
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


def _feature_names(dataset: Dataset) -> Iterator[str]:
    """Yield every feature's name, or x0, x1 and so on if they have none."""
    if dataset.feature_names is None:
        yield from (f"x{position}" for position in range(dataset.matrix.shape[1]))
    else:
        yield from dataset.feature_names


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
