"""One Parquet file. Each process parses its footer once, and then reads columns in groups."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fkf_dask.storage.failures import explained
from fkf_dask.storage.locations import Location
from fkf_dask.storage.watching import Changed

_OPTIONS = {
    "thrift_string_size_limit": 2**31 - 1,
    "thrift_container_size_limit": 2**31 - 1,
    "arrow_extensions_enabled": True,
}
_MICROSECONDS_OF_NS = 2**63 // 1000


class Part:
    """It travels without its footer, which can outweigh a wide table's values."""

    def __init__(self, location: Location) -> None:
        self.location, self._lock = location, threading.Lock()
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
        from pyarrow import OSFile, parquet

        place, reader = self.location, parquet.ParquetReader()
        with explained(place), OSFile(place.path) if place.is_local else _ranged(place) as file:
            reader.open(
                file, metadata=metadata, pre_buffer=not place.is_local, **_OPTIONS, **options
            )
            yield reader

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


def _ranged(place: Location) -> Any:
    """Arrow asks for just the bytes that it needs, so a cache would only fetch more."""
    return place.fs.open(place.path, "rb", **({"cache_type": "none"} if place.is_distant else {}))
