"""Finished blocks, kept by the driver so that a rerun does only the rest.

A run's blocks lie in a folder named by a digest of all that settles their scores, so those of any
other run are never seen. Each is one file, named by its columns, that ends in a checksum. It
is written only once the inputs have been found unchanged since it was scored.
"""

import json
import os
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from fkf_dask.base.errors import counted
from fkf_dask.base.messages import note, warn
from fkf_dask.base.version import __version__
from fkf_dask.data.matrix import Edges
from fkf_dask.execution.collectors import Receiver
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.watching import Watch

_MOST_WAITING = 256
_POLL_SECONDS = 0.02
_OLD_DRAFT_SECONDS = 3600
_BLOCK = re.compile(r"(\d+)-(\d+)\.block")
_DRAFT = re.compile(r"\.[0-9a-f]{32}")

Block = tuple[int, int, Any]  # Its range of columns, and what its task gave.


class Checkpoint:
    def __init__(self, root: Location, fingerprint: str, receiver: Receiver) -> None:
        self.root, self._receiver, form = root, receiver, dict(receiver.format)
        marks = "".join(f"-{name}{value}" for name, value in form.items() if name != "version")
        self.folder = root / f"v{form['version']}-{fingerprint}{marks}"

    def load(self) -> Iterator[Block]:
        """Each sound block, left to right, with no overlap."""
        if self.root.kind() and not self.folder.kind() and self.root.listing():
            note(
                f"The checkpoint in {self.root} is for other data or options, so it is not used, "
                "and all is scored again."
            )
        if self.root.is_local:
            with translate_errors(f"the checkpoint {self.root}", "write"):
                os.makedirs(self.folder.path, exist_ok=True)
        listing, reached, damaged = self.folder.listing(), 0, 0
        told = {"format": "checkpoint"} | self._receiver.format | {"written_by": __version__}
        if "format.json" not in listing or not _is_first_release(self.folder / "format.json"):
            self._write("format.json", f"{json.dumps(told)}\n".encode())
        self._clear_drafts(filter(_DRAFT.fullmatch, listing))
        matches = filter(None, map(_BLOCK.fullmatch, listing))
        for start, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in matches):
            if start < reached:
                continue
            most = self._receiver.most_bytes(stop - start) + 8
            stored = (self.folder / name).read(0, most) if start < stop <= self._receiver.p else b""
            sound = stored[-4:] == self._checksum(name, stored[:-4])
            if sound and (found := self._receiver.decode(stored[:-4], start, stop)) is not None:
                reached = stop
                yield start, stop, found
            else:
                damaged += 1
        if damaged:
            warn(f"{counted(damaged, 'damaged block')} in {self.root} will be done again.")

    def _clear_drafts(self, names: Iterable[str]) -> None:
        """Those that killed runs left. A recent one may be an overlapping run's."""
        for path in ((self.folder / name).path for name in names if self.root.is_local):
            with suppress(OSError):
                if time.time() - os.stat(path).st_mtime > _OLD_DRAFT_SECONDS:
                    os.unlink(path)

    @contextmanager
    def saving(self, inputs: Watch) -> Iterator[Callable[[Block], None]]:
        """Yield a function that saves a block in the background, so that no task waits for it."""
        waiting: deque[Block] = deque()
        ended = threading.Event()

        def keep_saving() -> None:
            last = False
            while not last:
                last = ended.wait(_POLL_SECONDS)
                if waiting and (last or inputs.is_due):
                    blocks = [waiting.popleft() for _ in range(len(waiting))]
                    inputs.check()
                    list(writers.map(lambda block: self._save(*block), blocks))

        def save(block: Block) -> None:
            waiting.append(block)
            while len(waiting) > _MOST_WAITING and inputs.is_due and not saver.done():
                time.sleep(_POLL_SECONDS)  # The writing cannot keep up.
            if saver.done():
                saver.result()

        with ThreadPoolExecutor(2 if self.root.is_local else 9) as writers:
            saver = writers.submit(keep_saving)
            try:
                yield save
            finally:
                ended.set()
                saver.exception()  # Waits, so that even a failed run keeps what it finished.
        saver.result()

    def _save(self, start: int, stop: int, found: Any) -> None:
        name, body = f"{start}-{stop}.block", self._receiver.encode(found)
        self._write(name, body + self._checksum(name, body))

    def _checksum(self, name: str, body: bytes) -> bytes:
        start = google_crc32c.value(f"{self.folder.name}/{name}".encode())
        return google_crc32c.extend(start, body).to_bytes(4, "little")

    def _write(self, name: str, content: bytes) -> None:
        place = self.folder / name
        if not place.is_local:
            with_retries(lambda: place.fs.pipe_file(place.path, content), place, "write")
            return
        # No fsync: a block that a crash tears fails its checksum, and is scored again.
        draft = Path(self.folder.path, f".{uuid.uuid4().hex}")
        with translate_errors(f"the checkpoint {self.root}", "write"):
            try:
                draft.write_bytes(content)
                draft.replace(place.path)
            except OSError:
                draft.unlink(missing_ok=True)
                raise


def _is_first_release(header: Location) -> bool:
    return header.read(0, 99).strip() == b'{"format": "checkpoint", "version": 1}'


def holds_first_release(root: Location) -> bool:
    """That release filed a table's blocks under a digest of its values, if the driver held them."""
    names = root.listing() if root.kind() else {}
    return any(_is_first_release(root / name) for name in names if name.endswith("/format.json"))


def remaining(edges: Edges, done: list[tuple[int, int]]) -> tuple[Edges, list[int]]:
    """Edges that respect the finished ranges, whatever plan made those; and the blocks to do."""
    borders = np.array(done, np.int64).reshape(-1)
    edges = np.union1d(edges, borders)
    inside = np.searchsorted(borders, edges[:-1], "right") % 2 == 1
    return edges, np.flatnonzero(~inside).tolist()
