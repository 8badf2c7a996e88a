"""An input, and the looks at it that tell one format from another. Each is taken once."""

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
from fkf_dask.storage.failures import Absent, with_retries
from fkf_dask.storage.locations import ZARR_HEADERS, Location, is_path

_FIRST_BYTES = 1024
_HIDDEN = re.compile(r"(^|/)(\.|_(?!_))")


def is_visible(name: str) -> bool:
    """Whether a file in a folder may be a part of its table, unlike `_SUCCESS` or a hidden one."""
    return _HIDDEN.search(name) is None


class Source(ExitStack):
    """A path, a URL or an object. A file that a look opens stays open until this is closed."""

    def __init__(self, value: Any, key: str | None = None) -> None:
        """`key` names one array in a container, which is then read whatever its layout."""
        super().__init__()
        self.value, self.key = value, key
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
        """ "object", "file", "directory", "pattern", or None for a path with nothing visible."""
        if not is_path(self.value):
            return "object"
        return self.location.kind() or ("pattern" if self._matches else None)

    @property
    def may_be_pattern(self) -> bool:
        marks = r"[*?\[]" if self.location.is_local else r"^[^?]*[*\[]"
        return re.search(marks, self.location.path) is not None

    @cached_property
    def _matches(self) -> list[Location]:
        place = self.location
        if not self.may_be_pattern:
            return []
        found = with_retries(lambda: place.fs.glob(place.path, detail=True), place)
        return [place.at(path) for path, info in found.items() if info["type"] != "directory"]

    @cached_property
    def parts(self) -> list[Location]:
        """The files of a folder or a pattern."""
        if self.kind == "directory":
            return in_natural_order(
                [self.location / name for name in self._listing if is_visible(name)]
            )
        matches = self._matches if self.kind == "pattern" else []
        return in_natural_order([place for place in matches if is_visible(place.name)])

    @cached_property
    def _listing(self) -> list[str]:
        return (
            list(self.location.listing()) if self.kind == "directory" and self.zarr is None else []
        )

    def has_folder(self, name: str) -> bool:
        return any(entry.startswith(f"{name}/") for entry in self._listing)

    @property
    def files(self) -> list[Location]:
        """What stands for it in a version, and may not be overwritten."""
        return self.parts if self.kind == "pattern" else [self.place] if self.place else []

    def version(self) -> str:
        versions = [place.version() for place in self.files]
        return versions[0] if len(versions) == 1 else digest(versions)

    @cached_property
    def text(self) -> str:
        """The start of a file as text, decompressed, with plain line ends; "" if that fails."""
        return first_text(self.location) if self.kind == "file" else ""

    @cached_property
    def start(self) -> bytes:
        return self.location.read(0, _FIRST_BYTES) if self.kind == "file" else b""

    def is_named(self, *endings: str) -> bool:
        return self.kind == "file" and self.location.name.lower().endswith(endings)

    @cached_property
    def zarr(self) -> Any:
        """The Zarr array or group that this is, or None."""
        if self.kind in ("object", "file", "pattern"):
            return self.value if isinstance(self.value, zarr.Array | zarr.Group) else None
        marked = any((self.location / marker).kind() == "file" for marker in ZARR_HEADERS)
        return open_node(self.location) if marked else None

    @property
    def is_hdf5(self) -> bool:
        return self.package == "h5py" or b"\x89HDF\r\n" in (self.start[:6], self.start[512:518])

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

    @property
    def file(self) -> Location | None:
        """The HDF5 file that `node` lies in; None for Zarr."""
        return self.location if self.is_hdf5 else None

    def holds(self, *names: str) -> bool:
        """Whether it is a group with these members, and the user has not named an array of it."""
        group = self.key is None and self.node is not None and not hasattr(self.node, "shape")
        return group and all(name in self.node for name in names)

    def check_exists(self) -> None:
        local = self.kind == "file" and self.location.is_local
        if local and not os.path.isfile(self.location.path):  # Opening one may wait for ever.
            raise InputError(f"{self} is a pipe or a device, and can be read only once. Save it.")
        if self.kind is None and self.zarr is None:  # A server may show a store's files only.
            if self.location.is_web:
                with suppress(Absent):
                    self.location.read(0, 1)  # That says so, if permission is what lacks.
            folder = os.path.dirname(self.location.path)
            nearby = os.listdir(folder) if self.location.is_local and os.path.isdir(folder) else []
            name = self.location.name
            whole = [own for own in nearby if os.path.splitext(own)[0] == name]
            hint = suggestion(min(whole, default=name), nearby)  # For PLINK's prefix, the .bed.
            raise InputError(
                f"{self} does not exist. {hint if 'Did' in hint else 'Check the path.'}"
            )
