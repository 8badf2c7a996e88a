"""`Source`: an input, and the probes that tell one format from another. Each probe runs once."""

import importlib.util
import os
import re
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import zarr

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.formats.containers import hdf5_arrays
from fkf_dask.formats.containers.zarr_arrays import locate, open_node
from fkf_dask.formats.parts import in_natural_order
from fkf_dask.formats.text.lines import first_text
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import Absent
from fkf_dask.storage.listings import is_folder_marker
from fkf_dask.storage.locations import ZARR_HEADERS, Location, is_path
from fkf_dask.storage.patterns import has_wildcard, matching_files

_FIRST_BYTES = 1024
_HIDDEN = re.compile(r"(^|/)(\.|_(?!_))")
_HDF5_SIGNATURE = b"\x89HDF\r\n"
_HDF5_OFFSETS = (0, 512)  # The signature may follow a user block, as in MATLAB's files.


def is_visible(name: str) -> bool:
    """Return whether a file in a folder may hold data, unlike `_SUCCESS` or a hidden file.

    Nor does a folder marker, which becomes a file when a bucket is copied to a disk.
    """
    return _HIDDEN.search(name) is None and not is_folder_marker(name)


class Source(ExitStack):
    """An input (a path, a URL or an object), with cached probes that help to tell its format.

    It is a context manager: a file that a probe opens stays open until the source is closed.
    """

    def __init__(self, value: Any, key: str | None = None) -> None:
        """Wrap an input, without reading it yet.

        `key` names one array in a container, such as an HDF5 file. That array is then read
        whatever the container's layout.
        """
        super().__init__()
        self.value = value
        self.key = key
        #: The library that an object comes from, or "" for a path.
        self.package = "" if is_path(value) else type(value).__module__.partition(".")[0]

    def __str__(self) -> str:
        return str(self.place or f"The {type(self.value).__name__}")

    @cached_property
    def place(self) -> Location | None:
        """The input's file or folder, or None for an object in memory.

        For an open Zarr or HDF5 object, this is the store or file behind it.
        """
        if isinstance(self.value, zarr.Array | zarr.Group):
            return locate(self.value)
        if self.package == "h5py":
            return Location.of(self.value.file.filename)
        return Location.of(self.value) if is_path(self.value) else None

    @property
    def location(self) -> Location:
        """The input's file or folder, for callers that know it is not an object in memory."""
        assert self.place is not None
        return self.place

    @cached_property
    def kind(self) -> str | None:
        """What the input is: "object", "file", "directory" or "pattern" (a glob with matches).

        It is None for a path at which nothing can be seen.
        """
        if not is_path(self.value):
            return "object"
        return self.location.kind() or ("pattern" if self._matches else None)

    @property
    def may_be_pattern(self) -> bool:
        """Whether the path holds a glob wildcard. It is a pattern only if nothing has its name."""
        return has_wildcard(self.location)

    @cached_property
    def _matches(self) -> list[Location]:
        """The files that the path matches as a glob pattern; empty if it has no wildcard."""
        return matching_files(self.location) if self.may_be_pattern else []

    @cached_property
    def parts(self) -> list[Location]:
        """The data files of a folder or a glob pattern, in natural order; otherwise empty."""
        if self.kind == "directory":
            return in_natural_order(
                [self.location / name for name in self._listing if is_visible(name)]
            )
        matches = self._matches if self.kind == "pattern" else []
        return in_natural_order([match for match in matches if is_visible(match.name)])

    @cached_property
    def _listing(self) -> list[str]:
        """The relative names of all files under a folder; empty for a Zarr store or a file."""
        if self.kind == "directory" and self.zarr is None:
            return list(self.location.listing())
        return []

    def has_folder(self, name: str) -> bool:
        """Return whether the input is a folder that has files in a subfolder of this name."""
        return any(entry.startswith(f"{name}/") for entry in self._listing)

    @property
    def files(self) -> list[Location]:
        """The paths that make up the input: a pattern's matches, or its one file or folder.

        They decide its version, and no output may overwrite them. An object in memory has none.
        """
        if self.kind == "pattern":
            return self.parts
        return [self.place] if self.place else []

    def version(self) -> str:
        """Return a digest that changes whenever one of the input's files does."""
        versions = [location.version() for location in self.files]
        return versions[0] if len(versions) == 1 else digest(versions)

    @cached_property
    def text(self) -> str:
        """The start of a file as text, decompressed, with plain line ends; "" if that fails."""
        return first_text(self.location) if self.kind == "file" else ""

    @cached_property
    def start(self) -> bytes:
        """The first bytes of a file, as they are stored; empty for any other input."""
        return self.location.read(0, _FIRST_BYTES) if self.kind == "file" else b""

    def is_named(self, *endings: str) -> bool:
        """Return whether the input is a file whose lower-cased name has one of these endings."""
        return self.kind == "file" and self.location.name.lower().endswith(endings)

    @cached_property
    def zarr(self) -> Any:
        """The input as an open Zarr array or group, or None if it is not Zarr."""
        if self.kind in ("object", "file", "pattern"):
            return self.value if isinstance(self.value, zarr.Array | zarr.Group) else None
        has_header = any((self.location / header).kind() == "file" for header in ZARR_HEADERS)
        return open_node(self.location) if has_header else None

    @property
    def is_hdf5(self) -> bool:
        """Whether the input is an h5py object, or a file with HDF5's signature."""
        return self.package == "h5py" or any(
            self.start.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS
        )

    @cached_property
    def hdf5(self) -> Any:
        """The input as an open HDF5 file, group or dataset; None if not HDF5, or without h5py."""
        if self.package == "h5py":
            if self.value.file.mode != "r":
                self.value.file.flush()
            return self.value
        if self.is_hdf5 and importlib.util.find_spec("h5py"):
            return self.enter_context(hdf5_arrays.open_hdf5(self.location))
        return None

    @property
    def node(self) -> Any:
        """The input as an open Zarr or HDF5 object, or None; for formats that come in either."""
        return self.hdf5 if self.zarr is None else self.zarr

    @property
    def file(self) -> Location | None:
        """The location of the input's HDF5 file, or None if it is Zarr or any other format."""
        return self.location if self.is_hdf5 else None

    def holds(self, *names: str) -> bool:
        """Return whether the input is a Zarr or HDF5 group that has all these members.

        It is false if the user has named one array of the group, with `key`.
        """
        is_group = self.key is None and self.node is not None and not hasattr(self.node, "shape")
        return is_group and all(name in self.node for name in names)

    def check_exists(self) -> None:
        """Raise `InputError` if the path does not exist, or is a pipe or a device."""
        is_local_file = self.kind == "file" and self.location.is_local
        if is_local_file and not os.path.isfile(self.location.path):
            # Opening one may wait for ever.
            raise InputError(f"{self} is a pipe or a device, and can be read only once. Save it.")
        # A server may show a Zarr store's files, but not its folder.
        if self.kind is None and self.zarr is None:
            if self.location.is_web:
                with suppress(Absent):
                    self.location.read(0, 1)  # If permission is lacking, this raises and says so.
            folder = os.path.dirname(self.location.path)
            nearby = os.listdir(folder) if self.location.is_local and os.path.isdir(folder) else []
            name = self.location.name
            # The user may have left off the ending. For PLINK's prefix, this suggests the .bed.
            same_stem = [entry for entry in nearby if os.path.splitext(entry)[0] == name]
            hint = suggestion(min(same_stem, default=name), nearby)
            raise InputError(
                f"{self} does not exist. {hint if 'Did' in hint else 'Check the path.'}"
            )
