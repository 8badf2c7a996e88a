"""Atomic outputs: each appears whole or not at all, and replaces nothing until it is complete.

An output is first written to a temporary local path. On a local disk it is then renamed into place.
Object storage cannot rename, so a folder is uploaded beside its target and copied under a lock.
"""

import ctypes
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from fkf_dask.base.errors import InputError, TransientError
from fkf_dask.storage.drafts import Draft
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.listings import ROOT_MARKER
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import output_lock, take_lock
from fkf_dask.storage.scratch import Scratch

MARKER = "zarr.json"  # Written last, so a folder without this file is not a complete store.
_LOCK_SECONDS = 30  # How long to wait for another run's lock on the output.
_AT_FDCWD = -100  # Linux: resolve relative paths from the current folder.
_RENAME_EXCHANGE = 2  # Linux: swap the two paths.


def check_target(target: Location, force: bool, folder: bool = False) -> None:
    """Raise an error if an output cannot be written to `target`, so that no work is wasted.

    `force` allows an existing output to be replaced. `folder` says that the output is a folder and
    not a file. Permission is tested by writing something temporary beside the target.
    """
    check_free(target, force, folder)
    if target.is_local:
        with _scratch_beside(target) as scratch:
            scratch.check_room(1)
    else:
        probe = _temporary_sibling(target)
        with_retries(lambda: probe.fs.pipe_file(probe.path, b""), target, "write")
        with_retries(lambda: probe.fs.rm_file(probe.path), target, "write")


def check_no_overlap(outputs: list[Location], inputs: list[Location]) -> None:
    """Raise `InputError` if an output is, contains or lies inside an input or another output."""
    for index, output in enumerate(outputs):
        for other in [*inputs, *outputs[:index]]:
            if output.contains(other) or other.contains(output):
                raise InputError(f"The output {output} overlaps {other}. Write it somewhere else.")


def _check_writable(target: Location) -> None:
    """Raise `InputError` if `target` is in an archive, on the web, or one version of an object."""
    if target.archive is not None or target.is_web:
        raise InputError(f"{target} can only be read. Write to a disk or a bucket.")
    if target.query:
        raise InputError(f"{target} can only be read with its query string. Drop the `?` part.")


def check_free(target: Location, force: bool, folder: bool) -> None:
    """Raise `InputError` if something exists at `target` that the output may not replace.

    `folder` says whether the output is a folder. `force` lets a file replace a file, and a folder
    replace a store that this package wrote. An empty folder can be replaced without it.
    """
    _check_writable(target)
    kind = target.kind()
    if kind is None:
        return
    if kind == "directory" and folder:
        marker = target / MARKER
        is_our_store = marker.kind() == "file" and b'"fkf_dask"' in marker.read()
        # On object storage, an interrupted upload leaves files behind, with its lock beside them.
        if not is_our_store and (not target.listing() or output_lock(target).kind()):
            return
        if not is_our_store:
            raise InputError(
                f"{target} is a folder that fkf-dask did not write. Choose a new name."
            )
    elif kind == "directory" or folder:
        raise InputError(f"{target} is a {kind} already. Choose a new name.")
    if not force:
        raise InputError(f"{target} exists. Choose a new name, or replace it with force (--force).")


def _scratch_beside(target: Location) -> Scratch:
    """Return a temporary folder next to a local `target`, from which a rename can reach it."""
    return Scratch(target.parent.path, ".fkf-dask-partial")


def _temporary_sibling(target: Location) -> Location:
    """Return a hidden, randomly named location in the same folder as `target`."""
    return target.beside(f".{target.name}.{uuid.uuid4().hex}")


@contextmanager
def staged(
    target: Location,
    force: bool,
    folder: bool = False,
    size: int = 0,
    temp_dir: str | None = None,
    from_draft: Draft | None = None,
) -> Iterator[str]:
    """Yield a temporary local path to write an output to, and move it to `target` on success.

    Parameters
    ----------
    target : Location
        Where the output belongs. It is left untouched if the `with` block raises.
    force : bool
        Whether an existing output may be replaced.
    folder : bool
        Whether the output is a folder and not a file.
    size : int
        The bytes that must be free on the temporary path's disk.
    temp_dir : str, optional
        Where to write first if `target` is remote. A local output is written beside its target.
    from_draft : Draft, optional
        A draft whose files, written by the workers, also become part of the output folder.
    """
    check_free(target, force, folder)
    with _scratch_beside(target) if target.is_local else Scratch(temp_dir) as scratch:
        scratch.check_room(size)
        local_path = f"{scratch.path}/draft"
        with translate_errors(target, "write"):
            yield local_path
            if target.is_local:
                _sync_to_disk(local_path)
                check_free(target, force, folder)
                if from_draft is not None:
                    from_draft.move_into(local_path)
                _rename_into_place(local_path, target.path, force)
            elif folder:
                _upload_folder(local_path, target, force, from_draft)
            else:
                check_free(target, force, folder)
                with_retries(lambda: target.fs.put_file(local_path, target.path), target, "write")


def _sync_to_disk(path: str) -> None:
    """Call `fsync` on a local file, or on every file under a local folder."""
    for name in Location.of(path).listing():
        with open((Location.of(path) / name).path, "rb+") as file:
            os.fsync(file.fileno())


def _rename_into_place(source: str, destination: str, force: bool) -> None:
    """Rename a finished local file or folder to its final path.

    A folder replaces one that is not empty only with `force`. The old folder then ends up at
    `source`, for the caller to remove.
    """
    if not os.path.isdir(source):
        os.replace(source, destination)
        return
    with suppress(OSError):
        os.rmdir(destination)  # Windows does not rename over an empty folder.
    try:
        # This fails if a store is there, even one that has only just appeared.
        os.rename(source, destination)
    except OSError:
        if not force or not os.path.isdir(destination):
            raise
        if not _swap_folders(source, destination):
            replaced = f"{destination}.replaced-{uuid.uuid4().hex[:8]}"
            os.rename(destination, replaced)
            os.rename(source, destination)
            os.rename(replaced, source)


def _swap_folders(first: str, second: str) -> bool:
    """Try to swap two folders in one atomic step, and return whether that worked.

    It needs Linux's `renameat2`, and a file system that supports `RENAME_EXCHANGE`.
    """
    try:
        renameat2 = ctypes.CDLL(None).renameat2
    except (AttributeError, OSError, TypeError):
        return False
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return renameat2(*paths, _RENAME_EXCHANGE) == 0


def _upload_folder(local_path: str, target: Location, force: bool, draft: Draft | None) -> None:
    """Publish a local folder, with the files of `draft` if given, as `target` in object storage.

    Object stores cannot rename. So the files are uploaded beside the target, and then copied into
    it under a lock.
    """
    fs = target.fs
    upload_folder = _temporary_sibling(target)
    lock = output_lock(target)
    uploaded = sorted(Location.of(local_path).listing(), key=lambda name: name == MARKER)
    names = uploaded
    sources = [(upload_folder / name).path for name in names]
    with ExitStack() as undo:
        undo.callback(_remove_if_possible, upload_folder, uploaded)
        # Given two lists, `put` and `copy` take no path for a pattern.
        with_retries(
            lambda: fs.put([f"{local_path}/{name}" for name in names], sources), target, "write"
        )
        check_free(target, force, folder=True)
        take_lock(lock, _LOCK_SECONDS)
        undo.callback(_remove_if_possible, lock.parent, [lock.name])
        check_free(target, force, folder=True)
        if draft is not None:
            draft.check_complete()
            names = [*draft.expected, *names]
            sources = [*((draft.root / "files" / name).path for name in draft.expected), *sources]
        undo.pop_all()  # From here on, a lock that stays shows that the target is half written.
    old_names = target.objects().keys() - {ROOT_MARKER}
    new_paths = [(target / name).path for name in names]
    # The marker is removed first and copied last, so that a partial store never looks complete.
    target.remove(old_names & {MARKER})
    target.remove(old_names - {MARKER})
    with_retries(lambda: fs.copy(sources[:-1], new_paths[:-1]), target, "write")
    with_retries(lambda: fs.cp_file(sources[-1], new_paths[-1]), target, "write")
    if draft is not None:
        draft.discard()
    upload_folder.remove(uploaded)
    lock.parent.remove([lock.name])


def _remove_if_possible(folder: Location, names: list[str]) -> None:
    """Delete these files from `folder` after a failure, which a further error must not hide."""
    with suppress(InputError, TransientError):
        folder.remove(names)
