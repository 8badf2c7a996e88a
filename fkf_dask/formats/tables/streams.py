"""Read anything with Arrow's stream interface, such as a Polars frame or a DuckDB relation.

A stream comes by rows, and may give them in another order the next time. So it is read just once,
into a temporary Arrow file, from which the columns are then taken as from any other table.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.arrow_tables import read_columns
from fkf_dask.formats.tables.frame_columns import convertible_table
from fkf_dask.formats.tables.frames import from_frame
from fkf_dask.storage.failures import translate_errors

_BUDGET_FOR_A_VALUE = 64  # Bytes. An engine may work on several batches at once.
_MOST_ROWS_IN_BATCH = 2**17


def recognises(source: Source) -> bool:
    """Return whether an input is a table that can be read as a stream of Arrow batches."""
    value = source.value
    if source.package == "pandas" or type(value).__name__ in ("Series", "ChunkedArray"):
        return False
    # Asked of the class, since a query may run to look up an attribute.
    return hasattr(type(value), "__arrow_c_stream__") or hasattr(type(value), "collect_batches")


def read(source: Source, reading: Reading) -> Dataset:
    """Read a stream as a `Dataset`, which is in memory if the budget allows and else on disk."""
    import pyarrow

    value = source.value
    is_in_memory = hasattr(type(value), "to_pandas") and hasattr(type(value), "shape")
    if is_in_memory and (reading.copies_frames or reading.holds(value.shape[0] * value.shape[1])):
        with _reading_errors(source):
            frame = _as_pandas(value)
        return from_frame(frame, reading)

    path = f"{reading.scratch.path}/{uuid.uuid4().hex}.arrows"
    with _reading_errors(source):
        _refuse_objects(value)
        stream = pyarrow.RecordBatchReader.from_stream(_in_small_batches(value, reading))
    n_rows = 0
    with (
        translate_errors(reading.scratch.path, "write in"),
        pyarrow.ipc.new_stream(path, stream.schema) as writer,
    ):
        for batch in _batches(stream, source):
            writer.write_batch(batch)
            n_rows += len(batch)

    def fetch(positions: list[int]) -> Any:
        """Read the columns at `positions`. Only their pages of the mapped file are touched."""
        options = pyarrow.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        with pyarrow.memory_map(path) as file:
            return pyarrow.ipc.open_stream(file, options=options).read_all()

    with open(path, "rb") as file:
        version = hashlib.file_digest(file, "sha256").hexdigest()
    dataset = read_columns(stream.schema, n_rows, fetch, source, reading, version=version)
    os.remove(path)
    dataset.matrix.fits_driver = is_in_memory
    return dataset


def _as_pandas(value: Any) -> pd.DataFrame:
    """Convert a table in memory to pandas, without rounding its huge integers."""
    import pyarrow

    table = convertible_table(pyarrow.table(value))
    is_polars = hasattr(type(value), "collect_schema")  # Only its own method keeps any objects.
    frame = (value if is_polars else table).to_pandas()
    for position, column in enumerate(table.columns[: frame.shape[1]]):
        has_become_floats = column.null_count and pyarrow.types.is_integer(column.type)
        if has_become_floats and (frame.iloc[:, position].abs() >= 2**53).any():
            frame.isetitem(position, pd.arrays.ArrowExtensionArray(column))
    return frame


def _refuse_objects(value: Any) -> None:
    """Raise `InputError` for Polars' columns of Python objects, which Arrow gives as addresses."""
    schema = value.collect_schema() if hasattr(type(value), "collect_schema") else {}
    if names := [name for name, kind in schema.items() if kind.is_object()]:
        raise InputError(
            f"These columns hold Python objects: {listed(names)}. Cast them to numbers or text, or "
            "drop them."
        )


def _in_small_batches(value: Any, reading: Reading) -> Any:
    """Return a lazy query as a stream whose batches fit the budget, and any other stream as it is.

    Arrow's interface has no way to ask for a size, so each engine is asked in its own words.
    """

    def rows(n_columns: int) -> int:
        affordable = reading.memory // (_BUDGET_FOR_A_VALUE * max(1, n_columns))
        return max(1, min(_MOST_ROWS_IN_BATCH, affordable))

    if hasattr(type(value), "collect_batches"):  # Polars
        return value.collect_batches(chunk_size=rows(len(value.collect_schema())))
    for method in ("to_arrow_reader", "fetch_arrow_reader"):  # DuckDB, and its older name.
        if hasattr(type(value), method):
            return getattr(value, method)(rows(len(value.columns)))
    return value


def _batches(stream: Any, source: Source) -> Iterator[Any]:
    """Yield a stream's batches, so that its failures are not taken for those of the disk."""
    with _reading_errors(source):
        yield from stream


@contextmanager
def _reading_errors(source: Source) -> Iterator[None]:
    """Turn a failure of the user's query or stream into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{source} could not be read as a table: {error}. Check that it runs on its own."
        ) from error
