"""Hold a run to one version of its inputs: look before reading, and again before trusting it."""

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
from fkf_dask.storage.locations import ZARR_HEADERS, Location, Seen, local_stamps

_REST_FOR_A_LOOK = 30  # So that looking takes a thirtieth of a run at most.

Filter = Callable[[str], object]  # Of the relative names in a folder.


class Changed(TransientError):
    """An input is no longer what the run began with."""


class _Look(NamedTuple):
    files: dict[str, Any]  # The stamps of each, by name.
    #: Each local folder's times of modification and of change. A move alters only the second.
    folders: dict[str, tuple[int, int]]
    links: list[tuple[str, ...]]
    #: Whether it is a remote folder, and `files` is its listing.
    listed: bool = False

    def follows(self, last: "_Look", counts: Filter) -> bool:
        names = self.files.keys() | last.files.keys()
        edited = (name for name in names if self.files.get(name) != last.files.get(name))
        moved = (
            now[0] == then[0] and now[1] != then[1]
            for name, now in self.folders.items()
            if (then := last.folders.get(name))
        )
        return self.links == last.links and not any(map(counts, edited)) and not any(moved)


@dataclass
class _Input:
    look: Callable[[], _Look]
    last: _Look
    counts: Filter
    first: _Look


class Watch:
    """Once it has seen a change, it never forgets it, even if the input is put back."""

    def __init__(self) -> None:
        self._inputs: dict[Location, _Input] = {}
        self._changed: Location | None = None
        self._lock, self._due = threading.Lock(), 0.0

    def add(self, place: Location, matches: Callable[[], list[Location]] = list) -> None:
        """Take the first look at a file or folder; or at a pattern, and the files it `matches`."""
        if (place := place.holder or place) not in self._inputs:
            start, afresh = time.monotonic(), replace(place, seen=Seen())
            first = _look(afresh, matches)
            look = partial(_look, afresh, matches, first.listed)
            self._inputs[place] = _Input(look, first, lambda name: True, first)
            self._due = max(self._due, start) + _REST_FOR_A_LOOK * (time.monotonic() - start)
        if place.is_distant and (first := self._inputs[place].first).listed:
            place.seen.listings[place.path] = first.files

    def narrow(self, folder: Location, counts: Filter) -> None:
        """Disregard the files that its reader does, such as a log that lies among them."""
        if folder in self._inputs:
            self._inputs[folder].counts = counts

    def covers(self, place: Location) -> bool:
        return any(known.contains(place) for known in self._inputs)

    def check(self) -> None:
        """Raise unless all that has been read so far is of the first version."""
        with self._lock:
            start = time.monotonic()
            for place, known in self._inputs.items():
                if self._changed is None:
                    last, known.last = known.last, known.look()
                    self._changed = None if known.last.follows(last, known.counts) else place
            self._due = time.monotonic() + _REST_FOR_A_LOOK * (time.monotonic() - start)
        if self._changed:
            raise Changed(f"{self._changed} changed during the run. Run again once it is whole.")

    @property
    def is_due(self) -> bool:
        """Whether enough time has passed for another look to cost little."""
        return time.monotonic() >= self._due

    @contextmanager
    def blaming_changes(self) -> Iterator[None]:
        """An input that is being replaced can cause any error, and that error is not its cause."""
        try:
            yield
        except Changed:
            raise
        except Exception:
            with suppress(InputError, TransientError):
                self.check()
            if self._changed:
                self.check()
            raise


def _look(place: Location, matches: Callable[[], list[Location]], is_folder: bool = False) -> _Look:
    look = _Look(
        {m.path: _look(replace(m, seen=Seen()), list).files for m in matches()}, {}, _links(place)
    )
    if not place.is_local:
        look.files.update(files := place.listing(is_folder))
        if not look.files:
            look.files.update({name: (place / name).listing() for name in ZARR_HEADERS})
        return look._replace(listed=bool(files) and "" not in files)
    with suppress(Absent):
        for name, status in place.walk():
            if stat.S_ISDIR(status.st_mode):
                look.folders[name] = status.st_mtime_ns, status.st_ctime_ns
            else:
                look.files[name] = local_stamps(status)
    return look


def _links(place: Location) -> list[tuple[str, ...]]:
    """The symbolic links on the way, so that one that was turned away and back is noticed."""
    found = []
    path = PurePath(place.path)
    for part in (path, *path.parents) if place.is_local else ():
        with suppress(OSError):
            if stat.S_ISLNK((status := os.lstat(part)).st_mode):
                found.append(local_stamps(status))
    return found
