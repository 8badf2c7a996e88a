"""Finished blocks, kept by the driver so that a rerun does only the rest.

A run's blocks lie in a folder named by a digest of all that settles their scores, so those of any
other run are never seen. Each is one file, named by its columns, that ends in a checksum.
"""

import os
import re
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import google_crc32c
import numpy as np

from fkf_dask.data.matrix import Edges
from fkf_dask.errors import counted
from fkf_dask.messages import note, warn
from fkf_dask.storage.locations import Location, explained, patiently

VERSION = 1
_MOST_WAITING = 16
_BLOCK = re.compile(r"(\d+)-(\d+)\.block")


class Checkpoint:
    def __init__(self, root: Location, fingerprint: str, dtype: np.dtype) -> None:
        self.root, self.dtype = root, dtype
        self.folder = root / f"v{VERSION}-{fingerprint}"

    def load(self) -> Iterator[tuple[int, np.ndarray]]:
        """The first column and the records of each sound block, left to right, with no overlap."""
        if self.root.kind() and not self.folder.kind() and self.root.listing():
            note(f"The checkpoint in {self.root} is for other data or options, so it is not used.")
        if self.root.is_local:
            with explained(f"the checkpoint {self.root}", "write"):
                os.makedirs(self.folder.path, exist_ok=True)
        self._write("format.json", b'{"format": "checkpoint", "version": %d}\n' % VERSION)
        matches = filter(None, map(_BLOCK.fullmatch, self.folder.listing()))
        reached = damaged = 0
        for start, stop in sorted((int(match[1]), int(match[2])) for match in matches):
            if start < reached:
                continue
            name = f"{start}-{stop}.block"
            stored = (self.folder / name).read()
            body = stored[: (stop - start) * self.dtype.itemsize]
            if stored[len(body) :] == self._checksum(name, body):
                reached = stop
                yield start, np.frombuffer(body, self.dtype)
            else:
                damaged += 1
        if damaged:
            warn(f"{counted(damaged, 'damaged block')} in {self.root} will be scored again.")

    @contextmanager
    def saving(self) -> Iterator[Callable[[int, np.ndarray], None]]:
        """Yield a function that saves a block in the background, so that no task waits for it."""
        writes: deque[Future[None]] = deque()
        with ThreadPoolExecutor(1 if self.root.is_local else 8) as pool:

            def save(start: int, records: np.ndarray) -> None:
                writes.append(pool.submit(self._save, start, records))
                while writes and (writes[0].done() or len(writes) > _MOST_WAITING):
                    writes.popleft().result()

            yield save
        for write in writes:
            write.result()

    def _save(self, start: int, records: np.ndarray) -> None:
        name, body = f"{start}-{start + len(records)}.block", records.tobytes()
        self._write(name, body + self._checksum(name, body))

    def _checksum(self, name: str, body: bytes) -> bytes:
        start = google_crc32c.value(f"{self.folder.name}/{name}".encode())
        return google_crc32c.extend(start, body).to_bytes(4, "little")

    def _write(self, name: str, content: bytes) -> None:
        place = self.folder / name
        if not place.is_local:
            patiently(lambda: place.fs.pipe_file(place.path, content), place, "write")
            return
        # No fsync: a block that a crash tears fails its checksum, and is scored again.
        with explained(f"the checkpoint {self.root}", "write"):
            with open(draft := f"{self.folder.path}/.{uuid.uuid4().hex}", "wb") as file:
                file.write(content)
            os.replace(draft, place.path)


def remaining(edges: Edges, done: list[tuple[int, int]]) -> tuple[Edges, list[int]]:
    """Edges that respect the finished ranges, whatever plan made those; and the blocks to do."""
    borders = np.array(done, np.int64).reshape(-1)
    edges = np.union1d(edges, borders)
    inside = np.searchsorted(borders, edges[:-1], "right") % 2 == 1
    return edges, np.flatnonzero(~inside).tolist()
