"""Detect inputs that change during a run, so that a result never mixes two versions of the data.

A snapshot of each input's sizes and times is taken before it is read, and taken again before what
was read is trusted.
"""

import os
import stat
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

from fkf_dask.base.errors import InputError, TransientError
from fkf_dask.storage.failures import Absent
from fkf_dask.storage.listings import Listing, local_stamps, without_markers
from fkf_dask.storage.locations import ZARR_HEADERS, Location, RemoteCache

#: The next check is due after this many times as long as the last one took. So periodic checks
#: take at most a thirtieth of a run.
_PAUSE_FACTOR = 30

Filter = Callable[[str], object]  # Given a file's name relative to its folder, whether it matters.


class Changed(TransientError):
    """The error for an input that has been modified since the run began."""


class _FolderTimes(NamedTuple):
    """A local folder's `mtime` and `ctime`, in nanoseconds. Moving it alters only the second."""

    modified: int
    changed: int


class _Snapshot(NamedTuple):
    """The sizes and times of an input's files, folders and symbolic links at one moment."""

    files: dict[str, Any]  # Each file's size and time stamps, by name.
    folders: dict[str, _FolderTimes]  # Local ones only.
    links: list[tuple[str, ...]]  # The stamps of the symbolic links in the input's path.
    #: The files and folder markers of a remote folder; None for any other input.
    remote_objects: Listing | None = None

    def is_unchanged_since(self, earlier: "_Snapshot", matters: Filter) -> bool:
        """Return whether no file, folder or link of the input has changed since `earlier`.

        Only files whose names pass `matters` count. A folder counts as changed if it was moved.
        """
        names = self.files.keys() | earlier.files.keys()
        edited = (name for name in names if self.files.get(name) != earlier.files.get(name))
        moved = (
            times.modified == earlier.folders[name].modified
            and times.changed != earlier.folders[name].changed
            for name, times in self.folders.items()
            if name in earlier.folders
        )
        return self.links == earlier.links and not any(map(matters, edited)) and not any(moved)


@dataclass
class _WatchedInput:
    """One input under watch: its first and latest snapshots, and how to take another."""

    take_snapshot: Callable[[], _Snapshot]
    first: _Snapshot
    latest: _Snapshot
    matters: Filter


class Watch:
    """The input files and folders of a run, which it checks for changes while it reads them.

    Once it has seen a change, every later check fails too, even if the input is put back.
    """

    def __init__(self) -> None:
        self._inputs: dict[Location, _WatchedInput] = {}
        self._changed_input: Location | None = None
        self._lock = threading.Lock()
        self._next_check = 0.0  # By `time.monotonic`.

    def add(self, place: Location, matches: Callable[[], list[Location]] = list) -> None:
        """Start to watch a file, a folder or a glob pattern, by recording its present state.

        For a pattern, `matches` returns the files that it matches. For a file in an archive, the
        archive is watched. A remote folder's listing is cached in `place`, to save later requests.
        """
        place = place.archive or place
        if place not in self._inputs:
            start = time.monotonic()
            uncached = replace(place, seen=RemoteCache())
            first = _take_snapshot(uncached, matches)
            self._inputs[place] = _WatchedInput(
                take_snapshot=partial(_take_snapshot, uncached, matches, first.remote_objects),
                first=first,
                latest=first,
                matters=lambda name: True,
            )
            pause = _PAUSE_FACTOR * (time.monotonic() - start)
            self._next_check = max(self._next_check, start) + pause
        first = self._inputs[place].first
        if place.is_distant and first.remote_objects is not None:
            place.seen.listings[place.path] = first.remote_objects

    def narrow(self, folder: Location, counts: Filter) -> None:
        """Watch only those files in `folder` whose relative names pass the test `counts`.

        This ignores files that the folder's reader ignores too, such as a log among the data.
        """
        if folder in self._inputs:
            self._inputs[folder].matters = counts

    def covers(self, place: Location) -> bool:
        """Return whether `place` is a watched input or lies inside one."""
        return any(watched.contains(place) for watched in self._inputs)

    def check(self) -> None:
        """Raise `Changed` if any watched input has changed since it was added.

        If it returns, all that has been read so far is of the first version.
        """
        with self._lock:
            start = time.monotonic()
            for location, watched in self._inputs.items():
                if self._changed_input is None:
                    previous = watched.latest
                    watched.latest = watched.take_snapshot()
                    if not watched.latest.is_unchanged_since(previous, watched.matters):
                        self._changed_input = location
            self._next_check = time.monotonic() + _PAUSE_FACTOR * (time.monotonic() - start)
        if self._changed_input:
            raise Changed(
                f"{self._changed_input} changed during the run. Run again once it is whole."
            )

    @property
    def is_due(self) -> bool:
        """Whether enough time has passed that checking the inputs again adds little to the run."""
        return time.monotonic() >= self._next_check

    @contextmanager
    def blaming_changes(self) -> Iterator[None]:
        """Raise `Changed` in place of any error in the `with` block, if an input has changed.

        An input that is being replaced can cause any error, which would hide the real cause.
        """
        try:
            yield
        except Changed:
            raise
        except Exception:
            with suppress(InputError, TransientError):
                self.check()
            if self._changed_input:
                self.check()
            raise


def _take_snapshot(
    location: Location, matches: Callable[[], list[Location]], earlier: Listing | None = None
) -> _Snapshot:
    """Return the present sizes and times of the files at `location`, and of those in `matches()`.

    `earlier` has the objects that a remote folder was last seen to have, which saves some waiting.
    """
    files: dict[str, Any] = {
        match.path: _take_snapshot(replace(match, seen=RemoteCache()), list).files
        for match in matches()
    }
    links = _symlink_stamps(location)
    if not location.is_local:
        objects = location.objects(earlier)
        files.update(without_markers(objects))
        if not files:  # It may be a Zarr store on a server that allows no listing.
            files.update({name: (location / name).listing() for name in ZARR_HEADERS})
        is_listed_folder = bool(objects) and "" not in objects
        return _Snapshot(files, {}, links, objects if is_listed_folder else None)
    folders = {}
    with suppress(Absent):
        for name, status in location.walk():
            if stat.S_ISDIR(status.st_mode):
                folders[name] = _FolderTimes(status.st_mtime_ns, status.st_ctime_ns)
            else:
                files[name] = local_stamps(status)
    return _Snapshot(files, folders, links)


def _symlink_stamps(location: Location) -> list[tuple[str, ...]]:
    """Return the size and times of each symbolic link among a local path and its parents.

    They reveal a link that was pointed elsewhere and then back. A remote location has none.
    """
    if not location.is_local:
        return []
    stamps = []
    path = PurePath(location.path)
    for part in (path, *path.parents):
        with suppress(OSError):
            status = os.lstat(part)
            if stat.S_ISLNK(status.st_mode):
                stamps.append(local_stamps(status))
    return stamps
