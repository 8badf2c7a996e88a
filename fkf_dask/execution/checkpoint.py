"""Checkpoints: the driver saves each finished block's result, so that a rerun does only the rest.

A block is the range of columns that one task works on. A run's blocks lie in a folder named by a
digest of everything that determines their scores, so those of any other run are never seen. Each
is one file, named by its columns, that ends in a checksum. It is written only after a check that
the inputs have not changed since it was scored.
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

_MOST_UNSAVED_BLOCKS = 256
_POLL_SECONDS = 0.02
_OLD_DRAFT_SECONDS = 3600
_CHECKSUM_BYTES = 4
# Threads that write blocks. One of them runs the loop that hands blocks to the others.
_LOCAL_THREADS = 2
_REMOTE_THREADS = 9
_BLOCK_NAME = re.compile(r"(\d+)-(\d+)\.block")
_DRAFT_NAME = re.compile(r"\.[0-9a-f]{32}")  # A file that is still being written.

Block = tuple[int, int, Any]  # The start and stop of its columns, and its task's result.


class Checkpoint:
    """A folder of finished blocks' results, from which an interrupted run resumes.

    `fingerprint` is a digest of everything that determines the results, and names the run's folder
    under `root`. `receiver` turns a result into bytes and back.
    """

    def __init__(self, root: Location, fingerprint: str, receiver: Receiver) -> None:
        self.root = root
        self._receiver = receiver
        fields = dict(receiver.format)
        suffix = "".join(f"-{name}{value}" for name, value in fields.items() if name != "version")
        self.folder = root / f"v{fields['version']}-{fingerprint}{suffix}"

    def load(self) -> Iterator[Block]:
        """Yield `(start, stop, result)` for each intact saved block, left to right.

        Blocks that overlap an earlier one are skipped, and damaged ones are counted in a warning.
        This also prepares the folder for saving.
        """
        if self.root.kind() and not self.folder.kind() and self.root.listing():
            note(
                f"The checkpoint in {self.root} is for other data or options, so it is not used, "
                "and all is scored again."
            )
        if self.root.is_local:
            with translate_errors(f"the checkpoint {self.root}", "write"):
                os.makedirs(self.folder.path, exist_ok=True)
        listing = self.folder.listing()
        header = {"format": "checkpoint"} | self._receiver.format | {"written_by": __version__}
        if "format.json" not in listing or not _is_first_release(self.folder / "format.json"):
            self._write("format.json", f"{json.dumps(header)}\n".encode())
        self._remove_old_drafts(filter(_DRAFT_NAME.fullmatch, listing))
        matches = filter(None, map(_BLOCK_NAME.fullmatch, listing))
        covered_to = 0
        n_damaged = 0
        for start, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in matches):
            if start < covered_to:
                continue
            result = self._read_block(name, start, stop)
            if result is None:
                n_damaged += 1
            else:
                covered_to = stop
                yield start, stop, result
        if n_damaged:
            warn(f"{counted(n_damaged, 'damaged block')} in {self.root} will be done again.")

    def _read_block(self, name: str, start: int, stop: int) -> Any:
        """Return the result saved in file `name` for columns `start:stop`, or None if damaged."""
        if not start < stop <= self._receiver.p:
            return None
        limit = self._receiver.most_bytes(stop - start) + 2 * _CHECKSUM_BYTES
        stored = (self.folder / name).read(0, limit)
        if stored[-_CHECKSUM_BYTES:] != self._checksum(name, stored[:-_CHECKSUM_BYTES]):
            return None
        return self._receiver.decode(stored[:-_CHECKSUM_BYTES], start, stop)

    def _remove_old_drafts(self, names: Iterable[str]) -> None:
        """Delete the half-written files, among `names`, that killed runs left in a local folder.

        A file under an hour old is spared, since a run that is still going may be writing it.
        """
        if not self.root.is_local:
            return
        for name in names:
            path = (self.folder / name).path
            with suppress(OSError):
                if time.time() - os.stat(path).st_mtime > _OLD_DRAFT_SECONDS:
                    os.unlink(path)

    @contextmanager
    def saving(self, inputs: Watch) -> Iterator[Callable[[Block], None]]:
        """Yield a function that saves a block in the background, so that no task waits for it.

        Blocks are written in batches, each after a check that the `inputs` have not changed.
        Leaving the context waits for the last batch.
        """
        unsaved: deque[Block] = deque()
        run_ended = threading.Event()

        def keep_saving() -> None:
            is_last = False
            while not is_last:
                is_last = run_ended.wait(_POLL_SECONDS)
                if unsaved and (is_last or inputs.is_due):
                    blocks = [unsaved.popleft() for _ in range(len(unsaved))]
                    inputs.check()
                    list(writers.map(lambda block: self._write_block(*block), blocks))

        def save(block: Block) -> None:
            unsaved.append(block)
            while len(unsaved) > _MOST_UNSAVED_BLOCKS and inputs.is_due and not saver.done():
                time.sleep(_POLL_SECONDS)  # The writing cannot keep up.
            if saver.done():
                saver.result()  # Raises the error that ended the saving.

        n_threads = _LOCAL_THREADS if self.root.is_local else _REMOTE_THREADS
        with ThreadPoolExecutor(n_threads) as writers:
            saver = writers.submit(keep_saving)
            try:
                yield save
            finally:
                run_ended.set()
                saver.exception()  # Waits, so that even a failed run keeps what it finished.
        saver.result()

    def _write_block(self, start: int, stop: int, result: Any) -> None:
        """Write the result for columns `start:stop` to a file, followed by its checksum."""
        name = f"{start}-{stop}.block"
        body = self._receiver.encode(result)
        self._write(name, body + self._checksum(name, body))

    def _checksum(self, name: str, body: bytes) -> bytes:
        """Return the CRC-32C of a block's folder name, file name and `body`, as four bytes."""
        of_name = google_crc32c.value(f"{self.folder.name}/{name}".encode())
        return google_crc32c.extend(of_name, body).to_bytes(_CHECKSUM_BYTES, "little")

    def _write(self, name: str, content: bytes) -> None:
        """Write a file into the run's folder, so that no reader sees it half written."""
        target = self.folder / name
        if not target.is_local:
            with_retries(lambda: target.fs.pipe_file(target.path, content), target, "write")
            return
        # No fsync: a block that a crash tears fails its checksum, and is scored again.
        draft = Path(self.folder.path, f".{uuid.uuid4().hex}")
        with translate_errors(f"the checkpoint {self.root}", "write"):
            try:
                draft.write_bytes(content)
                draft.replace(target.path)
            except OSError:
                draft.unlink(missing_ok=True)
                raise


def _is_first_release(header: Location) -> bool:
    """Return whether the package's first release wrote this `format.json` file."""
    return header.read(0, 99).strip() == b'{"format": "checkpoint", "version": 1}'


def holds_first_release(root: Location) -> bool:
    """Return whether `root` holds a checkpoint that the package's first release wrote.

    That release filed a table's blocks under a digest of its values, if the driver held them. So
    the values must be read to find such a checkpoint's folder.
    """
    names = root.listing() if root.kind() else {}
    return any(_is_first_release(root / name) for name in names if name.endswith("/format.json"))


def remaining_blocks(edges: Edges, done: list[tuple[int, int]]) -> tuple[Edges, list[int]]:
    """Return new block edges, and the indices of the blocks between them that are still to do.

    `done` holds the finished `(start, stop)` ranges of columns, left to right. They may come from
    another plan, so their ends are added to `edges`: each block is then wholly done or not at all.
    """
    borders = np.array(done, np.int64).reshape(-1)
    edges = np.union1d(edges, borders)
    is_done = np.searchsorted(borders, edges[:-1], "right") % 2 == 1
    return edges, np.flatnonzero(~is_done).tolist()
