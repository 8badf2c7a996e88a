"""Read Arrow's IPC files and streams. Feather is the same format."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.arrow_tables import read_columns
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether an input starts as an Arrow file, a Feather 1 file or an Arrow stream does."""
    return source.start.startswith((b"ARROW1\0\0", b"FEA1\0", b"\xff\xff\xff\xff"))


def read(source: Source, reading: Reading) -> Dataset:
    """Read an Arrow or Feather file as a `Dataset`, some columns at a time where possible."""
    from pyarrow import default_memory_pool, feather, ipc

    if source.start.startswith(b"FEA1"):  # Version 1 cannot be read in part.
        with source.location.open() as file, translate_errors(source):
            table = feather.read_table(file)
        return read_columns(table.schema, len(table), table.select, source, reading)

    @contextmanager
    def open_reader(positions: list[int]) -> Iterator[Any]:
        """Open an Arrow reader of the columns at `positions`, or of all if the list is empty."""
        open_ipc = ipc.open_file if source.start.startswith(b"ARROW1") else ipc.open_stream
        with source.location.open() as file, translate_errors(source):
            yield open_ipc(
                file, options=ipc.IpcReadOptions(included_fields=positions, use_threads=False)
            )

    def fetch(positions: list[int]) -> Any:
        """Read the columns at `positions` as an Arrow table."""
        # Arrow reserves room for whole batches, and its allocator keeps each part that was used.
        default_memory_pool().release_unused()
        with open_reader(positions) as reader:
            return reader.read_all()

    with open_reader([]) as reader:
        schema = reader.schema
    with open_reader([0]) as reader:
        batches = (
            map(reader.get_batch, range(reader.num_record_batches))
            if hasattr(reader, "get_batch")
            else reader
        )
        n_rows = sum(map(len, batches))
    return read_columns(schema, n_rows, fetch, source, reading)
