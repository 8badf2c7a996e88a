"""Tell the columns of a table that name its samples from those that measure them."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from fkf_dask.base.errors import listed
from fkf_dask.base.messages import note
from fkf_dask.data.dataset import Dataset, Reading, as_ids, counts_rows
from fkf_dask.data.names import names_at

_ID_NAME = re.compile(
    r"(sample|patient|subject|row)[ _.-]?(ids?|names?|no|number)?|(cell|obs)[ _.-]?(id|name)s?|"
    r"ids?|iid|index|unnamed: \d+(\.\d+)?|\.\.\.\d+",
    re.IGNORECASE,
)


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name.strip()) is not None


def is_unnamed(name: str) -> bool:
    """Whether a column's name is one that R or pandas gives to row names."""
    return name in ("", "X") or name.lower().startswith(("unnamed", "...", "index", "row"))


def is_numbering(name: str, ids: np.ndarray) -> bool:
    """Whether a column is only the row numbers that R or pandas wrote."""
    return is_unnamed(name) and counts_rows(ids)


def with_identifiers(dataset: Dataset, reading: Reading, numeric: Iterable[int] = ()) -> Dataset:
    """Move the columns that identify the samples out of a table's features.

    Those are text columns whose values all differ, the `id_column`, and those among `numeric` that
    hold distinct whole numbers.
    """
    n, wanted = dataset.matrix.shape[0], reading.options.id_column
    named = (
        [] if wanted is None or wanted in dataset.sample_columns else dataset.find(wanted).tolist()
    )
    texts = [at for at, levels in dataset.levels.items() if levels.kind == "text"]
    candidates = {*named, *numeric, *(at for at in texts if 2 * len(dataset.levels[at].values) > n)}
    found: dict[int, pd.Series] = {}
    for at in sorted(candidates):
        name = names_at(dataset.feature_names, np.array([at]))[0]
        (column,) = dataset.features(np.array([at]))
        if at in named or (_identifies(column) and not reading.is_response(name)):
            found[at] = pd.Series(as_ids(column).astype(object), name=name)
    columns = {**dataset.sample_columns, **{str(c.name): c for c in found.values()}}
    dataset = replace(dataset.without(found), sample_columns=columns, is_table=True)
    if found and not reading.only_response:
        note(f"Taken as ids, not features: {listed(c.name for c in found.values())}.")
    if wanted is not None and wanted in columns:
        return dataset.identified_by(wanted)
    if found and (dataset.sample_ids is None or dataset.numbered):
        return with_best_ids(dataset, {str(c.name): as_ids(c) for c in found.values()})
    return dataset


def with_best_ids(dataset: Dataset, ids: dict[str, np.ndarray]) -> Dataset:
    """With the likeliest of these columns as the ids. Row numbers come last."""
    numbers = [name for name in ids if is_numbering(name, ids[name])]
    best = min(ids, key=lambda name: (name in numbers, not is_id_name(name or "id")))
    earlier = dataset.sample_ids if dataset.numbered else None
    return replace(
        dataset,
        sample_ids=ids[best],
        id_name=best,
        numbered=best in numbers,
        row_numbers=ids[numbers[0]] if numbers else earlier,
    )


def _identifies(column: pd.Series) -> bool:
    seen = column.dropna()
    whole = column.dtype.kind != "f" or bool((seen == np.floor(seen)).all())
    return whole and seen.is_unique and 2 * len(seen) > len(column) > 1
