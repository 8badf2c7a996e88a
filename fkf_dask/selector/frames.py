"""Name and pick the columns of a table that is not pandas', such as Polars', through narwhals."""

from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables import streams


def is_other_table(X: Any) -> bool:
    """Return whether `X` is a table or a lazy query that is read through Arrow.

    Without pyarrow, a table in memory is taken as an array, as scikit-learn would take it.
    """
    if hasattr(type(X), "to_numpy") and find_spec("pyarrow") is None:
        return False
    return streams.recognises(Source(X))


def _wrapped(X: Any) -> Any:
    """Return a table as narwhals' frame, or raise `InputError` if it is only a stream."""
    table = nw.from_native(X, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            f"The selector reads X more than once, which a {type(X).__name__} may not allow. Pass "
            "pyarrow.table(X), or use fkf_dask.screen."
        )
    return table


def column_names(X: Any) -> list[str]:
    """Return the names of a table's columns, without running any query."""
    return _wrapped(X).collect_schema().names()


def pick_columns(X: Any, positions: np.ndarray, output: str) -> Any:
    """Return the columns at `positions` of any table, as scikit-learn's setting `output` asks.

    By default a lazy query stays lazy, and a table in memory becomes a NumPy array.
    """
    picked = _wrapped(X)
    if not len(positions):  # A table without columns has no rows either.
        return np.empty((picked.lazy().select(nw.len()).collect().item(), 0))
    if isinstance(picked, nw.LazyFrame):
        picked = picked.select(nw.nth(*positions.tolist()))
        if output == "default":
            return picked.to_native()
        picked = picked.collect()
    else:
        picked = picked[:, positions.tolist()]
    if output == "default":
        return picked.to_numpy()
    return picked.to_polars() if output == "polars" else picked.to_pandas()
