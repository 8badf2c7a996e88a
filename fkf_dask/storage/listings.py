"""What a listing holds: the names of files, with the stamps that tell their versions apart.

A file's *stamps* are its size, followed by whatever its storage changes when the file is rewritten:
times, an ETag or a checksum. A *listing* gives the stamps of every file in a folder.

Object storage has no folders, so some programs store an empty object to stand for one. Such a
*folder marker* is no file. The S3 console and Hadoop's S3A name it `site=x/`, and Amazon's Hadoop
names it `site=x_$folder$`.
"""

import os
import stat
from collections.abc import Iterator, Mapping
from typing import Any

Listing = dict[str, tuple[str, ...]]  # Each file's stamps, by its relative name.
#: The relative name of the marker for the listed folder itself. The name "" is for a single file.
ROOT_MARKER = "/"
_MARKER_ENDINGS = ("/", "_$folder$")
#: The keys of fsspec's `info` that give a remote file's stamps.
_STAMP_KEYS = ("size", "mtime", "created", "ETag", "LastModified", "generation", "Last-Modified")
#: The same for Azure, FTP, archives and the like. They count where the others give only a size.
_FALLBACK_STAMP_KEYS = (
    *("etag", "last_modified", "modify", "modificationTime"),
    *("Content-MD5", "Digest", "CRC", "sha", "blob_id"),
)


def is_folder_marker(name: str) -> bool:
    """Return whether an object of this name or path only stands for a folder."""
    return name.endswith(_MARKER_ENDINGS)


def without_markers(objects: Listing) -> Listing:
    """Return the files among a folder's objects, leaving out the folder markers."""
    return {name: stamps for name, stamps in objects.items() if not is_folder_marker(name)}


def relative_name(path: str, root: str) -> str:
    """Return the name under which the listing of `root` has the object at `path`."""
    if path == f"{root}/":
        return ROOT_MARKER
    return path[len(root) :].lstrip("/")


def remote_stamps(info: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a remote file's size, then its times and tags, as text, from fsspec's `info`."""
    stamps = [info.get(key) for key in _STAMP_KEYS]
    if not any(stamps[1:]):
        stamps += [info[key] for key in _FALLBACK_STAMP_KEYS if info.get(key)]
    return tuple(map(str, stamps))


def local_stamps(status: os.stat_result) -> tuple[str, ...]:
    """Return a local file's size, modification time and change time, as text."""
    return str(status.st_size), str(status.st_mtime_ns), str(status.st_ctime_ns)


def walk_local(path: str, name: str = "") -> Iterator[tuple[str, os.stat_result]]:
    """Yield the relative name and `os.stat` of a local path and of everything under it.

    `name` is the relative name of `path` itself.
    """
    status = os.stat(path)
    yield name, status
    if not stat.S_ISDIR(status.st_mode):
        return
    for entry in os.listdir(path):
        try:
            yield from walk_local(f"{path}/{entry}", f"{name}/{entry}" if name else entry)
        except FileNotFoundError:
            # A broken link is an error. Anything else has just been removed.
            if os.path.islink(f"{path}/{entry}"):
                raise
