"""Find the event and the sample weights, pair them with the data's rows, and check them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import note, warn
from fkf_dask.base.option_types import Values
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading, alike
from fkf_dask.inputs.copies import find_copies, note_not_features
from fkf_dask.inputs.events import events_in
from fkf_dask.inputs.loading import Paired, data_side, drop_non_features
from fkf_dask.inputs.lookup import feature_positions, locate_columns, read_columns
from fkf_dask.inputs.side_pairing import pair_table, reordered
from fkf_dask.inputs.side_tables import SideTable, Wanted
from fkf_dask.inputs.side_values import tables_of_one_column
from fkf_dask.slicing.response import EVENT, WEIGHT, Response, Role, plain_column

_TOTAL_WEIGHTS = (2, 1e15)  # The least and the most.
_USUAL_MEAN_WEIGHTS = (0.5, 2)
_SCALE_THEM = "A weight counts as so many rows, so divide sampling weights by their mean."


def with_events_and_weights(
    pairs: Sequence[Paired], reading: Reading, by_row_numbers: bool = True
) -> list[Paired]:
    """Return the `pairs`, each with the event and the weights that `reading.adjust` asks for.

    The `pairs` share their dataset. A column of it that holds one of those stops being a feature.
    """
    adjust = reading.adjust
    for role, given in ((EVENT, adjust.event), (WEIGHT, adjust.sample_weight)):
        if given is None:
            continue
        reading = replace(reading, role=role)
        if isinstance(given, Values):
            dataset, column = _from_values(pairs[0], given, reading, by_row_numbers)
        else:
            dataset, column = _by_name(pairs, given, role)
        if role == EVENT:
            pairs = [replace(pairs[0], events=events_in(column, adjust.event_value))]
        else:
            weights = _checked_weights(column)
            pairs = [replace(paired, weights=weights) for paired in pairs]
        given_columns = {**pairs[0].given_columns, role.argument: column}
        pairs = [replace(paired, dataset=dataset, given_columns=given_columns) for paired in pairs]
    return list(pairs)


def _by_name(pairs: Sequence[Paired], name: str, role: Role) -> tuple[Dataset, pd.Series]:
    """Return the data less the named column, and that column. The response file's wins."""
    dataset = pairs[0].dataset
    if any(alike(name, str(paired.response.name)) for paired in pairs):
        raise InputError(f"{name!r} is both a response and the {role.noun}. Name another column.")
    for column in pairs[0].covariates_beside:
        if alike(name, str(column.name)):
            return _without(dataset, find_copies(dataset, [column], role)), column
    located = locate_columns(dataset, [name], f"For {role.argument}: The data", role)
    note_not_features([name for name, position in located if position is not None], role)
    (column,) = read_columns(dataset, located)
    return _without(dataset, feature_positions(located)), column


def _without(dataset: Dataset, positions: list[int]) -> Dataset:
    return drop_non_features(dataset, ReadOptions(), positions, []) if positions else dataset


def _from_values(
    paired: Paired, given: Values, reading: Reading, by_row_numbers: bool
) -> tuple[Dataset, pd.Series]:
    """Return the data less any copy of the `given` values, and those in the order of its rows."""
    has_file = reading.options.response_file is not None
    options = replace(
        reading.options, response_file=None, response_id_column=None, response_header=None
    )
    reading = replace(reading, options=options)
    table = next(tables_of_one_column(given.values, reading))
    has_ids = table.dataset.sample_ids is not None and not table.dataset.numbered
    dataset = paired.dataset
    if reading.role == EVENT and paired.pairing.rows is not None and not has_ids:
        column = _in_order_of_times(table, paired, has_file)
    else:
        data = data_side(dataset, options, id_column_elsewhere=True)
        found = pair_table(data, [table], Wanted(single=True), reading, by_row_numbers)
        dataset = found.dataset
        (column,) = found.columns.values()
    return _without(dataset, find_copies(dataset, [column], reading.role)), column


def _in_order_of_times(table: SideTable, paired: Paired, has_file: bool) -> pd.Series:
    """Put events that have no ids in the data's order, as the times were by their ids."""
    if has_file or table.side.n_rows != paired.n_responses:
        raise InputError(
            "The times were matched with the data by id, but the events have no ids and are not "
            "known to be in the times' order. Pass them as a series with ids, or name their column."
        )
    note("The events have no ids, so they were taken to be in the order of the times.")
    return reordered(table.dataset.sample_columns[table.names[0]], paired.pairing.rows)


def _checked_weights(column: pd.Series) -> np.ndarray:
    """Return the weights as floats, with NaN for a missing one; or raise an `InputError`."""
    column = plain_column(column)
    numbers = column
    if column.dtype.kind not in "biuf":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (is_wrong := numbers.isna() & column.notna()).any() or numbers.dtype.kind == "c":
        raise InputError(
            f"The sample weights must be real numbers, but hold {listed(column[is_wrong], 3)}. "
            "Mend those, or leave a missing one empty."
        )
    weights = numbers.to_numpy(float, na_value=np.nan, copy=True)
    if n_wrong := int(((weights < 0) | np.isinf(weights)).sum()):
        raise InputError(
            f"The sample weight is negative or infinite in {counted(n_wrong, 'row')}. Make each a "
            "finite number from 0 up, where 0 leaves its row out."
        )
    return weights


def leave_out_lacking(paired: Paired, response: Response) -> Response:
    """Return the response with its events and weights, and missing in the rows that lack those.

    A row of weight 0 is left out too.
    """
    missing = response.missing
    for values, what in ((paired.events, "event"), (paired.weights, "weight")):
        if values is not None and (lacking := np.isnan(values) & ~missing).any():
            warn(f"Left out {counted(lacking.sum(), 'row')} with a missing {what}.")
            missing = missing | lacking
    if paired.events is not None:
        response = replace(response, events=paired.events == 1)
    if paired.weights is not None and not response.missing.all():
        if n_zeros := int((paired.weights[~missing] == 0).sum()):
            note(f"Left out {counted(n_zeros, 'row')} of weight 0.")
        missing = missing | (paired.weights == 0)
        _check_total(paired.weights[~missing])
        response = replace(response, weights=paired.weights)
    return replace(response, missing=missing)


def _check_total(weights: np.ndarray) -> None:
    """Refuse weights that count as too few rows or too many, and warn if they seem unscaled."""
    if not len(weights):
        raise InputError(
            "Every sample weight is zero or missing, so no row is left. Give some a positive one."
        )
    with np.errstate(over="ignore"):
        total = weights.sum()
    facts = f"The sample weights of {counted(len(weights), 'row')} add up to {total:,.6g}"
    if not _TOTAL_WEIGHTS[0] <= total <= _TOTAL_WEIGHTS[1]:
        raise InputError(f"{facts}. {_SCALE_THEM}")
    is_usual = _USUAL_MEAN_WEIGHTS[0] <= total / len(weights) <= _USUAL_MEAN_WEIGHTS[1]
    if not is_usual and (weights % 1).any():
        warn(f"{facts}, and the slices and the default d go by that. {_SCALE_THEM}")
