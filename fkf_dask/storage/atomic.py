"""Outputs that appear whole or not at all, and replace nothing until they are complete."""

import ctypes
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fkf_dask.base.errors import InputError
from fkf_dask.storage.drafts import Draft
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import output_lock, take_lock
from fkf_dask.storage.scratch import Scratch

MARKER = "zarr.json"  # A store without this file, written last, is no store.
_LOCK_SECONDS = 30


def check_target(target: Location, force: bool, folder: bool = False) -> None:
    """Refuse, before any work, a place that is taken or cannot be written."""
    if target.holder is not None or target.is_web:
        raise InputError(f"{target} can only be read. Write to a disk or a bucket.")
    _check_free(target, force, folder)
    if target.is_local:
        with _scratch_beside(target) as scratch:
            scratch.check_room(1)
    else:
        probe = target.beside(f".{target.name}.{uuid.uuid4().hex}")
        with_retries(lambda: probe.fs.pipe_file(probe.path, b""), target, "write")
        with_retries(lambda: probe.fs.rm_file(probe.path), target, "write")


def check_apart(outputs: list[Location], inputs: list[Location]) -> None:
    """No output may be, hold or lie inside an input or another output."""
    for at, output in enumerate(outputs):
        for other in [*inputs, *outputs[:at]]:
            if output.contains(other) or other.contains(output):
                raise InputError(f"The output {output} overlaps {other}. Write it somewhere else.")


def _check_free(target: Location, force: bool, folder: bool) -> None:
    kind = target.kind()
    if kind is None:
        return
    if kind == "directory" and folder:
        marker = target / MARKER
        ours = marker.kind() == "file" and b'"fkf_dask"' in marker.read()
        # On object storage, an interrupted upload leaves files behind, with its lock beside them.
        if not ours and (not target.listing() or output_lock(target).kind()):
            return
        if not ours:
            raise InputError(
                f"{target} is a folder that fkf-dask did not write. Choose a new name."
            )
    elif kind == "directory" or folder:
        raise InputError(f"{target} is a {kind} already. Choose a new name.")
    if not force:
        raise InputError(f"{target} exists. Choose a new name, or replace it with force (--force).")


def _scratch_beside(target: Location) -> Scratch:
    return Scratch(target.parent.path, ".fkf-dask-partial")


@contextmanager
def staged(
    target: Location,
    force: bool,
    folder: bool = False,
    size: int = 0,
    temp_dir: str | None = None,
    more: Draft | None = None,
) -> Iterator[str]:
    """Yield a local path to write. If all goes well, it then takes the target's place.

    The files of `more` go with it.
    """
    _check_free(target, force, folder)
    with _scratch_beside(target) if target.is_local else Scratch(temp_dir) as scratch:
        scratch.check_room(size)
        draft = f"{scratch.path}/draft"
        with translate_errors(target, "write"):
            yield draft
            if target.is_local:
                _flush(draft)
                _check_free(target, force, folder)
                if more is not None:
                    more.move_into(draft)
                _move(draft, target.path, force)
            elif folder:
                _upload_folder(draft, target, force, more)
            else:
                _check_free(target, force, folder)
                with_retries(lambda: target.fs.put_file(draft, target.path), target, "write")


def _flush(draft: str) -> None:
    for name in Location.of(draft).listing():
        with open((Location.of(draft) / name).path, "rb+") as file:
            os.fsync(file.fileno())


def _move(draft: str, path: str, force: bool) -> None:
    if not os.path.isdir(draft):
        os.replace(draft, path)
        return
    with suppress(OSError):
        os.rmdir(path)  # Windows does not rename over an empty folder.
    try:
        os.rename(draft, path)  # Fails if a store is there, even one that has only just appeared.
    except OSError:
        if not force or not os.path.isdir(path):
            raise
        if not _exchange(draft, path):
            os.rename(path, aside := f"{path}.replaced-{uuid.uuid4().hex[:8]}")
            os.rename(draft, path)
            os.rename(aside, draft)


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, where the system can (Linux's RENAME_EXCHANGE)."""
    try:
        renameat2 = ctypes.CDLL(None).renameat2
    except (AttributeError, OSError, TypeError):
        return False
    current_folder, exchange = -100, 2
    names = (current_folder, os.fsencode(first), current_folder, os.fsencode(second))
    return renameat2(*names, exchange) == 0


def _upload_folder(draft: str, target: Location, force: bool, more: Draft | None) -> None:
    """Object stores cannot rename. So upload beside the target, then copy under a lock."""
    fs, aside = target.fs, target.beside(f".{target.name}.{uuid.uuid4().hex}")
    names = sorted(Location.of(draft).listing(), key=lambda name: name == MARKER)
    ours = uploaded = [(aside / name).path for name in names]
    try:
        with_retries(
            lambda: fs.put([f"{draft}/{name}" for name in names], uploaded), target, "write"
        )
        _check_free(target, force, folder=True)
        take_lock(lock := output_lock(target), _LOCK_SECONDS)
        ours = [*uploaded, lock.path]
        _check_free(target, force, folder=True)
        if more is not None:
            more.check_whole()
            names = [*more.expected, *names]
            uploaded = [*((more.root / "files" / name).path for name in more.expected), *uploaded]
    except BaseException:
        with suppress(Exception):
            fs.rm(ours)
        raise
    stale, final = ([(target / name).path for name in some] for some in (target.listing(), names))
    for paths in ([final[-1]] if final[-1] in stale else [], [p for p in stale if p != final[-1]]):
        if paths:
            with_retries(lambda paths=paths: fs.rm(paths), target, "write")  # type: ignore[misc]
    with_retries(lambda: fs.copy(uploaded[:-1], final[:-1]), target, "write")
    with_retries(lambda: fs.cp_file(uploaded[-1], final[-1]), target, "write")
    if more is not None:
        more.discard()
    fs.rm(ours)
