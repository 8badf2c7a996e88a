"""Read one Parquet file. Each process keeps its parsed footer, if there is room for it."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location
from fkf_dask.storage.watching import Changed

_READER_OPTIONS = {
    "thrift_string_size_limit": 2**31 - 1,
    "thrift_container_size_limit": 2**31 - 1,
    "arrow_extensions_enabled": True,
}
_REQUESTS_AT_ONCE = 64
_BYTES_FOR_A_CHUNK = 1800  # Of a parsed footer, for one column in one row group.
#: The farthest time from 1970 that 64-bit nanoseconds reach, in microseconds.
_NANOSECOND_RANGE = 2**63 // 1000


class Part:
    """One Parquet file of a table, from which columns can be read in any process.

    It is pickled without its footer, which can outweigh a wide table's values.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self._lock = threading.Lock()
        self._remote_size = location.size() if location.is_distant else None
        self._metadata: Any = None
        self._fingerprint: tuple[int, ...] | None = None
        self.keeps_footer = True
        footer = self.metadata
        self.n_rows: int = footer.num_rows
        #: About how much memory the parsed footer takes.
        self.footer_bytes: int = _BYTES_FOR_A_CHUNK * footer.num_columns * footer.num_row_groups

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_metadata": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def forget_footer(self) -> None:
        """Free the parsed footer. From now on, every process parses it again for each read."""
        self.keeps_footer = False
        self._metadata = None

    @property
    def metadata(self) -> Any:
        """The file's parsed footer, which a process reads if it has not kept it.

        Raises `Changed` if it is a different footer from the one that the driver first saw.
        """
        with self._lock:
            if self._metadata is not None:
                return self._metadata
            with self._open_reader(None) as reader:
                footer = reader.metadata
            fingerprint = (footer.num_rows, footer.num_columns, footer.serialized_size)
            if self._fingerprint not in (None, fingerprint):
                raise Changed(
                    f"{self.location} is not the file that the driver opened. Check that the "
                    "workers see the same one, and run again."
                )
            self._fingerprint = fingerprint
            if self.keeps_footer:
                self._metadata = footer
            return footer

    @contextmanager
    def _open_reader(self, metadata: Any, **options: Any) -> Iterator[Any]:
        """Open Arrow's reader on the file. It parses the footer only if `metadata` is None."""
        # ParquetFile would first list every column in Python, which takes seven times as long.
        from pyarrow import parquet

        reader = parquet.ParquetReader()
        with translate_errors(self.location), self._open_file() as file:
            reader.open(
                file,
                metadata=metadata,
                pre_buffer=not self.location.is_local,
                **_READER_OPTIONS,
                **options,
            )
            yield reader

    def _open_file(self) -> Any:
        """Open the file for Arrow: natively if it is local, and by range requests if remote."""
        import pyarrow

        if self.location.is_local:
            return pyarrow.OSFile(self.location.path)
        if pyarrow.io_thread_count() < _REQUESTS_AT_ONCE:  # Each request takes one of these.
            pyarrow.set_io_thread_count(_REQUESTS_AT_ONCE)
        if self._remote_size:
            return _RangeFile(self.location, self._remote_size)
        return self.location.open()

    def reader(self, **options: Any) -> Any:
        """Return a context manager that opens Arrow's `ParquetReader`, with the parsed footer."""
        return self._open_reader(self.metadata, **options)

    def schema(self) -> Any:
        """Return the file's Arrow schema."""
        with self.reader() as reader:
            return reader.schema_arrow

    def read(self, leaves: Sequence[int]) -> Any:
        """Read the physical columns numbered `leaves` as an Arrow table.

        They go by number because names may repeat. Spark's INT96 times come in microseconds if
        they lie beyond the years that nanoseconds reach, where they would wrap around.
        """
        table = self._read_leaves(leaves)
        for position, (leaf, kind) in enumerate(zip(leaves, table.schema.types, strict=True)):
            if (
                getattr(kind, "unit", "") == "ns"
                and self.metadata.schema.column(leaf).physical_type == "INT96"
            ):
                coarse = self._read_leaves([leaf], coerce_int96_timestamp_unit="us")
                microseconds = coarse.column(0).cast("int64").drop_null().to_numpy()
                if (abs(microseconds) >= _NANOSECOND_RANGE).any():
                    table = table.set_column(position, coarse.field(0), coarse.column(0))
        return table

    def _read_leaves(self, leaves: Sequence[int], **options: Any) -> Any:
        """Read these physical columns as an Arrow table without metadata, with reader `options`."""
        with self.reader(**options) as reader:
            return reader.read_all(column_indices=leaves).replace_schema_metadata()


class _RangeFile(io.RawIOBase):
    """A seekable remote file that makes one range request for each read, with no cache.

    Arrow asks for just what it needs, so a cache would fetch more.
    """

    def __init__(self, location: Location, size: int) -> None:
        self._location = location
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        origin = (0, self._position, self._size)[whence]
        self._position = origin + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._size, self._position + size)
        content = self._location.read(self._position, stop) if stop > self._position else b""
        self._position += len(content)
        return content
