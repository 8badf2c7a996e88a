"""One Parquet file. Each process parses its footer once, and then reads columns in groups."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location
from fkf_dask.storage.watching import Changed

_OPTIONS = {
    "thrift_string_size_limit": 2**31 - 1,
    "thrift_container_size_limit": 2**31 - 1,
    "arrow_extensions_enabled": True,
}
_REQUESTS_AT_ONCE = 64
_MICROSECONDS_OF_NS = 2**63 // 1000


class Part:
    """It travels without its footer, which can outweigh a wide table's values."""

    def __init__(self, location: Location) -> None:
        self.location, self._lock = location, threading.Lock()
        self._size = location.size() if location.is_distant else None
        self._metadata: Any = None
        self._stamp: tuple[int, ...] | None = None
        self.rows: int = self.metadata.num_rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_metadata": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def metadata(self) -> Any:
        with self._lock:
            if self._metadata is None:
                with self._opened(None) as reader:
                    found = reader.metadata
                stamp = (found.num_rows, found.num_columns, found.serialized_size)
                if self._stamp not in (None, stamp):
                    raise Changed(
                        f"{self.location} is not the file that the driver opened. Check that the "
                        "workers see the same one, and run again."
                    )
                self._metadata, self._stamp = found, stamp
        return self._metadata

    @contextmanager
    def _opened(self, metadata: Any, **options: Any) -> Iterator[Any]:
        # ParquetFile would first list every column in Python, which takes seven times as long.
        from pyarrow import parquet

        place, reader = self.location, parquet.ParquetReader()
        with translate_errors(place), self._file() as file:
            reader.open(
                file, metadata=metadata, pre_buffer=not place.is_local, **_OPTIONS, **options
            )
            yield reader

    def _file(self) -> Any:
        import pyarrow

        if self.location.is_local:
            return pyarrow.OSFile(self.location.path)
        if pyarrow.io_thread_count() < _REQUESTS_AT_ONCE:  # Each request takes one of these.
            pyarrow.set_io_thread_count(_REQUESTS_AT_ONCE)
        return _Ranges(self.location, self._size) if self._size else self.location.open()

    def reader(self, **options: Any) -> Any:
        """A context manager."""
        return self._opened(self.metadata, **options)

    def schema(self) -> Any:
        with self.reader() as reader:
            return reader.schema_arrow

    def read(self, leaves: Sequence[int]) -> Any:
        """By position among Parquet's own columns, because names may repeat."""
        table = self._read(leaves)
        for at, (leaf, kind) in enumerate(zip(leaves, table.schema.types, strict=True)):
            if (
                getattr(kind, "unit", "") == "ns"
                and self.metadata.schema.column(leaf).physical_type == "INT96"
            ):
                # Spark's times may lie beyond the years that nanoseconds reach, and would wrap.
                coarse = self._read([leaf], coerce_int96_timestamp_unit="us")
                counts = coarse.column(0).cast("int64").drop_null().to_numpy()
                if (abs(counts) >= _MICROSECONDS_OF_NS).any():
                    table = table.set_column(at, coarse.field(0), coarse.column(0))
        return table

    def _read(self, leaves: Sequence[int], **options: Any) -> Any:
        with self.reader(**options) as reader:
            return reader.read_all(column_indices=leaves).replace_schema_metadata()


class _Ranges(io.RawIOBase):
    """One request for each read. Arrow asks for just what it needs, so a cache would fetch more."""

    def __init__(self, place: Location, size: int) -> None:
        self._place, self._size, self._at = place, size, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._size, self._at + size)
        found = self._place.read(self._at, stop) if stop > self._at else b""
        self._at += len(found)
        return found
