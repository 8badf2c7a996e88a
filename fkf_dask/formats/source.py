"""An input, and the looks at it that tell one format from another. Each is taken once."""

import importlib.util
import os
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import zarr

from fkf_dask.errors import InputError, suggestion
from fkf_dask.formats.containers import hdf5_arrays
from fkf_dask.formats.containers.zarr_arrays import METADATA, locate, open_node
from fkf_dask.storage.locations import Location

_FIRST_BYTES = 1024


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Location)


class Source(ExitStack):
    """A path, a URL or an object. A file that a look opens stays open until this is closed."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.value = value
        #: The library that an object comes from.
        self.package = "" if is_path(value) else type(value).__module__.partition(".")[0]

    def __str__(self) -> str:
        return str(self.place or f"The {type(self.value).__name__}")

    @cached_property
    def place(self) -> Location | None:
        """The file or folder, also behind an open Zarr or HDF5 object."""
        if isinstance(self.value, zarr.Array | zarr.Group):
            return locate(self.value)
        if self.package == "h5py":
            return Location.of(self.value.file.filename)
        return Location.of(self.value) if is_path(self.value) else None

    @property
    def location(self) -> Location:
        """For the readers of formats that always lie somewhere."""
        assert self.place is not None
        return self.place

    @cached_property
    def kind(self) -> str | None:
        """ "object", "file", "directory", or None for a path with nothing visible there."""
        return self.location.kind() if is_path(self.value) else "object"

    @cached_property
    def start(self) -> bytes:
        return self.location.read(0, _FIRST_BYTES) if self.kind == "file" else b""

    def is_named(self, *endings: str) -> bool:
        return self.kind == "file" and self.location.name.lower().endswith(endings)

    @cached_property
    def zarr(self) -> Any:
        """The Zarr array or group that this is, or None."""
        if self.kind in ("object", "file"):
            return self.value if isinstance(self.value, zarr.Array | zarr.Group) else None
        marked = any((self.location / marker).kind() for marker in METADATA[:3])
        return open_node(self.location) if marked else None

    @property
    def is_hdf5(self) -> bool:
        return self.package == "h5py" or self.start.startswith(b"\x89HDF")

    @cached_property
    def hdf5(self) -> Any:
        """The open HDF5 file, group or dataset; None if this is none, or h5py is not installed."""
        if self.package == "h5py":
            if self.value.file.mode != "r":
                self.value.file.flush()
            return self.value
        if self.is_hdf5 and importlib.util.find_spec("h5py"):
            return self.enter_context(hdf5_arrays.opened(self.location))
        return None

    @property
    def node(self) -> Any:
        """`zarr` or `hdf5`, for the formats that come in either."""
        return self.hdf5 if self.zarr is None else self.zarr

    def check_exists(self) -> None:
        if self.kind is None and self.zarr is None:  # A server may show a store's files only.
            folder = os.path.dirname(self.location.path)
            nearby = os.listdir(folder) if self.location.is_local and os.path.isdir(folder) else []
            hint = suggestion(self.location.name, nearby)
            raise InputError(
                f"{self} does not exist. {hint if 'Did' in hint else 'Check the path.'}"
            )
