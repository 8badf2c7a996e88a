"""Find the columns of a table that hold the samples' ids, and set them apart from its features."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from fkf_dask.base.errors import listed
from fkf_dask.base.messages import note
from fkf_dask.data.dataset import Dataset, Reading, as_ids, is_row_numbering
from fkf_dask.data.names import names_at, positions_where

_ID_NAME = re.compile(
    r"(sample|patient|subject|row)[ _.-]?(ids?|names?|no|number)?|(cell|obs)[ _.-]?(id|name)s?|"
    r"ids?|iid|index|unnamed: \d+(\.\d+)?|\.\.\.\d+",
    re.IGNORECASE,
)
# "id" must be a word of the name, as it is not in "lipid", "valid" or the gene "BID".
_ENTITY_ID_NAME = re.compile(
    r"(?i:.*\w[ _.-]id|id[ _.-][a-z]{3,})|.*[a-z]I[dD]|"
    r"(?i:(customer|user|client|member|account|person|passenger|participant|employee|student|"
    r"order|product|item|record|transaction|session|case|donor)id)"
)
_ID_SPELLINGS = ("id", "Id", "ID")
# In a table with more such names, or more such columns of distinct numbers, they are features.
_MOST_ENTITY_ID_NAMES = 256
_MOST_ENTITY_IDS = 8


def is_id_name(name: str) -> bool:
    """Return whether a column's name suggests that it holds sample ids, as `patient_id` does."""
    return _ID_NAME.fullmatch(name.strip()) is not None


def is_unnamed(name: str) -> bool:
    """Return whether a column's name is empty, or one that R or pandas gives to row names."""
    return name in ("", "X") or name.lower().startswith(("unnamed", "...", "index", "row"))


def is_numbering(name: str, ids: np.ndarray) -> bool:
    """Return whether a column of this name and these values is just R's or pandas' row numbers."""
    return is_unnamed(name) and is_row_numbering(ids)


def with_identifiers(dataset: Dataset, reading: Reading, numeric: Iterable[int] = ()) -> Dataset:
    """Return a table's dataset with its id columns moved from the features to the sample columns.

    Id columns are the `id_column` option, text columns whose values all differ, and the columns at
    the positions `numeric` that hold distinct whole numbers. The `id_column` gives the samples'
    ids. Without it the likeliest of the others does, unless the dataset has real ids already.
    Distinct whole numbers under a name such as `customer_id` are ids too, and the last choice.
    """
    return _without_entity_ids(_with_sample_ids(dataset, reading, numeric), reading)


def _with_sample_ids(dataset: Dataset, reading: Reading, numeric: Iterable[int]) -> Dataset:
    """Set aside the `id_column`, and the columns of text or at `numeric` that look like ids."""
    n = dataset.matrix.shape[0]
    id_column = reading.options.id_column
    declared = []
    if id_column is not None and id_column not in dataset.sample_columns:
        declared = dataset.find(id_column).tolist()
    mostly_distinct_texts = [
        position
        for position, levels in dataset.levels.items()
        if levels.kind == "text" and 2 * len(levels.values) > n
    ]
    id_columns: dict[int, pd.Series] = {}
    for position in sorted({*declared, *numeric, *mostly_distinct_texts}):
        name = names_at(dataset.feature_names, np.array([position]))[0]
        (column,) = dataset.features(np.array([position]))
        if position in declared or (_looks_like_ids(column) and not reading.is_response(name)):
            id_columns[position] = pd.Series(as_ids(column).astype(object), name=name)
    by_name = {str(column.name): column for column in id_columns.values()}
    sample_columns = {**dataset.sample_columns, **by_name}
    dataset = replace(dataset.without(id_columns), sample_columns=sample_columns, is_table=True)
    if id_columns and not reading.only_response:
        names = listed(column.name for column in id_columns.values())
        note(f"Taken as ids, not features: {names}.")
    if id_column is not None and id_column in sample_columns:
        return dataset.identified_by(id_column)
    if id_columns and (dataset.sample_ids is None or dataset.numbered):
        return with_best_ids(dataset, {name: as_ids(column) for name, column in by_name.items()})
    return dataset


def _without_entity_ids(dataset: Dataset, reading: Reading) -> Dataset:
    """Set aside the columns of distinct whole numbers with names like `user_id` or `PassengerId`.

    Such a name is weaker evidence than `id`: a `store_id` that repeats is a feature.
    """
    positions = _find_entity_ids(dataset, reading)
    if not len(positions):
        return dataset
    names = names_at(dataset.feature_names, positions)
    dataset = dataset.set_aside(positions)
    if reading.only_response:
        return dataset
    note(f"Taken as ids, not features: {listed(names)}.")
    if dataset.sample_ids is None or dataset.numbered:
        for name in names:
            if _may_name_samples(as_ids(dataset.sample_columns[name]), reading):
                return dataset.identified_by(name)
    return dataset


def _find_entity_ids(dataset: Dataset, reading: Reading) -> np.ndarray:
    """Return the positions of the features that are distinct whole numbers named like `user_id`."""

    def is_named_so(names: np.ndarray) -> np.ndarray:
        # A vectorised test leaves few names to match one by one.
        mask = np.logical_or.reduce([np.strings.find(names, word) >= 0 for word in _ID_SPELLINGS])
        mask[mask] = [bool(_ENTITY_ID_NAME.fullmatch(name.strip())) for name in names[mask]]
        return mask

    none = np.empty(0, np.intp)
    if dataset.feature_names is None:
        return none
    named = positions_where(dataset.feature_names, is_named_so)
    if len(named) > _MOST_ENTITY_ID_NAMES:
        return none
    positions = []
    for position, name in zip(named, names_at(dataset.feature_names, named), strict=True):
        levels = dataset.levels.get(position)
        holds_numbers = levels is None or levels.kind == "number"
        is_spoken_for = reading.is_response(name) or name in reading.options.exclude
        if holds_numbers and not is_spoken_for:
            (column,) = dataset.features(np.array([position]))
            if _looks_like_ids(column):
                positions.append(position)
    return np.array(positions, np.intp) if len(positions) <= _MOST_ENTITY_IDS else none


def _may_name_samples(ids: np.ndarray, reading: Reading) -> bool:
    """Return whether numbers can be the samples' ids without misleading the pairing of rows.

    They cannot if the response has quite other ids, or if they could pass for its row numbers in
    another order. As a mere sample column, they may still be matched with one of the response's.
    """
    samples = reading.samples
    if samples is None or reading.options.features_in_rows:
        return True
    if samples.ids is not None:
        return not set(ids.tolist()).isdisjoint(samples.ids.tolist())
    in_order = np.array(sorted(ids.tolist(), key=lambda text: (len(text), text)), ids.dtype)
    return is_row_numbering(ids) or not is_row_numbering(in_order)


def with_best_ids(dataset: Dataset, ids: dict[str, np.ndarray]) -> Dataset:
    """Return the dataset with the likeliest of the candidate columns `ids` as its sample ids.

    A column with a name like `sample_id`, or with none, is preferred. Mere row numbers come last.
    """
    numberings = [name for name in ids if is_numbering(name, ids[name])]
    best = min(ids, key=lambda name: (name in numberings, not is_id_name(name or "id")))
    earlier_numbers = dataset.sample_ids if dataset.numbered else None
    return replace(
        dataset,
        sample_ids=ids[best],
        id_name=best,
        numbered=best in numberings,
        row_numbers=ids[numberings[0]] if numberings else earlier_numbers,
    )


def _looks_like_ids(column: pd.Series) -> bool:
    """Return whether a column's values could be ids: distinct, not fractions, and mostly present.

    A column of a single row never counts.
    """
    present = column.dropna()
    has_no_fractions = column.dtype.kind != "f" or bool((present == np.floor(present)).all())
    return has_no_fractions and present.is_unique and 2 * len(present) > len(column) > 1
