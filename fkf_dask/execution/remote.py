"""Work on a `distributed` cluster: check it first, and never wait on it for ever."""

import importlib.util
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from operator import itemgetter
from typing import Any

from dask.tokenize import normalize_token

from fkf_dask.base.errors import InputError, TransientError
from fkf_dask.base.version import __version__
from fkf_dask.execution.watchdog import StallWatchdog, reporting_lost_scheduler
from fkf_dask.storage.drafts import put
from fkf_dask.storage.locations import ZARR_HEADERS, Location

_GATHERED_AT_ONCE = 64
_POLL_SECONDS = 0.1
_FIRST_FETCH_SECONDS = 2.0


def hosting_worker() -> Any:
    """Return the Dask worker whose task this thread is running, or None outside any task."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def _releasing_worker_thread() -> AbstractContextManager[Any]:
    """Return a context in which the calling task, if this is one, gives up its worker's thread.

    Otherwise the tasks that it waits for might never get a thread.
    """
    from distributed import worker_client

    return nullcontext() if hosting_worker() is None else worker_client()


def _run_on_workers(client: Any, *call: Any, on_error: str, timeout: float) -> dict[str, Any]:
    """Run `call`, a function and its arguments, on every worker; return the results by address.

    Raises `TransientError` if a worker does not answer within `timeout` seconds.
    """
    try:
        return client.run(*call, on_error=on_error, callback_timeout=timeout)
    except TimeoutError:
        silent = min(workers(client, timeout), key=itemgetter("last_seen"), default={})
        raise TransientError(
            f"A worker is stuck: it has not answered for {timeout:g} seconds (the one longest "
            f"silent is {silent.get('name')!r}, on {silent.get('host')}). Restart it, or raise "
            "timeout (--timeout)."
        ) from None


def workers(client: Any, timeout: float = 30) -> list[dict[str, Any]]:
    """Return the scheduler's description of each worker: its threads, memory limit and so on."""
    with reporting_lost_scheduler(client):
        info = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)
    return list(info["workers"].values())


def ready_workers(client: Any, timeout: float) -> list[dict[str, Any]]:
    """Wait until the cluster has a worker, and return the scheduler's description of each.

    Raises `InputError` unless the workers and the scheduler all have this version of the package.
    """

    def installed_version() -> str | None:
        # Nested, so that it is pickled by value, and runs even where the package is not installed.
        try:
            return __import__("fkf_dask").__version__
        except ImportError:
            return None

    with reporting_lost_scheduler(client):
        descriptions = workers(client, timeout)
        if not descriptions:
            demand = client.submit(int, pure=False)  # An adaptive cluster grows only on demand.
            watchdog = StallWatchdog(client, timeout)
            while not (descriptions := workers(client, timeout)):
                watchdog.check()
                time.sleep(_POLL_SECONDS)
            demand.release()
        versions = _run_on_workers(client, installed_version, on_error="ignore", timeout=timeout)
        versions["the scheduler"] = client.run_on_scheduler(
            installed_version, callback_timeout=timeout
        )
    for process, version in versions.items():
        if version != __version__:
            installed = f"fkf-dask {version}" if version else "no fkf-dask"
            raise InputError(
                f"On the cluster, {process} has {installed}. Install fkf-dask {__version__} there."
            )
    return descriptions


def _read_problem(location: Location, parser: str | None) -> str | None:
    """Return why this process cannot read `location`, or None if it can.

    `parser` names a module that the reading needs, if there is one.
    """
    if parser is not None and importlib.util.find_spec(parser) is None:
        return f"it has no {parser}"
    try:
        if location.kind() == "file":
            location.read(0, 1)
        elif not any((location / name).kind() for name in ("", *ZARR_HEADERS)):
            return "nothing is there"
    except InputError as error:
        return str(error)
    return None


def _write_problem(marker: Location) -> str | None:
    """Return why this process cannot read the file `marker` and write beside it, or None if it can.

    The driver wrote `marker`, so reading it shows that both processes see the same folder.
    """
    try:
        marker.read()
        put(marker.parent, f".{uuid.uuid4().hex}")
    except InputError as error:
        return str(error)
    return None


def _worker_problems(client: Any, timeout: float, *call: Any) -> Iterator[tuple[str, str]]:
    """Run a check on every worker, and yield `(address, message)` for each that has a problem.

    `call` is the checking function and its arguments. Messages have no final full stop.
    """
    with reporting_lost_scheduler(client):
        problems = _run_on_workers(client, *call, on_error="return", timeout=timeout)
    for worker, problem in problems.items():
        if isinstance(problem, TransientError):
            raise problem
        if problem and not isinstance(problem, OSError):  # An OSError is a worker that has left.
            yield worker, str(problem).rstrip(".")


def check_readable(client: Any, location: Location, parser: str | None, timeout: float) -> None:
    """Raise `InputError` unless every worker can read `location`, and has the module `parser`."""
    for worker, problem in _worker_problems(client, timeout, _read_problem, location, parser):
        raise InputError(
            f"Worker {worker} cannot read {location}: {problem}. Workers need the data, and "
            "any temporary copy (see temp_dir), at the same path or URL as the driver."
        )


def check_writable(client: Any, marker: Location, target: Location, timeout: float) -> None:
    """Raise `InputError` unless every worker can write beside the store `target`.

    `marker` is a file that the driver has written in the folder that the workers are to fill.
    """
    for worker, problem in _worker_problems(client, timeout, _write_problem, marker):
        raise InputError(
            f"Worker {worker} cannot write beside {target}: {problem}. Put the store in a folder "
            "or bucket that the workers share with the driver, or convert without the cluster."
        )


def compute_collection(client: Any, collection: Any, timeout: float) -> Any:
    """Compute a Dask collection on the cluster, and return its value.

    Raises `TransientError` if the cluster makes no progress for `timeout` seconds.
    """
    with reporting_lost_scheduler(client):
        future = client.compute(collection)
    values: list[Any] = []
    _collect(
        client,
        {future.key: future},
        lambda key, value: values.append(value),
        lambda key: "the input",
        StallWatchdog(client, timeout),
    )
    return values[0]


class _RandomlyNamedGraph(dict[Any, Any]):
    """A task graph that Dask identifies by a random token, and not by a hash of its tasks.

    For the hash, Dask would pickle each task, which takes as long as building them.
    """


normalize_token.register(_RandomlyNamedGraph, lambda graph: uuid.uuid4().hex)


def compute_blocks(
    client: Any,
    graph: Any,
    blocks: dict[Any, int],
    receive: Callable[[int, Any], None],
    describe: Callable[[int], str],
    timeout: float,
) -> None:
    """Compute blocks of `graph` on the cluster, and call `receive(index, result)` as each ends.

    `blocks` maps each wanted key of the graph to its block's index. `describe(index)` names a block
    in an error. Raises `TransientError` if the cluster makes no progress for `timeout` seconds.
    """
    with reporting_lost_scheduler(client):
        graph = _RandomlyNamedGraph(graph)
        futures = client.get(graph, list(blocks), sync=False)
    pending = {future.key: future for future in futures}
    _collect(
        client,
        pending,
        lambda key, value: receive(blocks[key], value),
        lambda key: describe(blocks[key]),
        StallWatchdog(client, timeout, graph),
    )


def _collect(
    client: Any,
    pending: dict[Any, Any],
    receive: Callable[[Any, Any], None],
    describe: Callable[[Any], str],
    watchdog: StallWatchdog,
) -> None:
    """Wait for the `pending` futures, by key, and call `receive(key, result)` as each finishes.

    Each result is fetched once and then released, since Dask would rerun the tasks whose results a
    dead worker held. On an error, all the futures that are left are released too.
    """
    finished_keys: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        for future in pending.values():
            future.add_done_callback(lambda done: finished_keys.put(done.key))
        with _releasing_worker_thread():
            while pending:
                batch = []
                with suppress(queue.Empty):
                    batch.append(pending[finished_keys.get(timeout=_POLL_SECONDS)])
                    while len(batch) < _GATHERED_AT_ONCE:
                        batch.append(pending[finished_keys.get_nowait()])
                for future in batch:
                    _raise_if_failed(future, describe)
                with reporting_lost_scheduler(client):
                    results = _fetch(client, batch, watchdog)
                for future, value in zip(batch, results, strict=True):
                    receive(future.key, value)
                    pending.pop(future.key).release()
                if batch:
                    watchdog.record_progress()
    finally:
        for future in pending.values():
            with suppress(Exception):
                future.release()


def _raise_if_failed(future: Any, describe: Callable[[Any], str]) -> None:
    """Raise a failed task's error, or `TransientError` if workers kept dying while running it."""
    from distributed import KilledWorker

    if future.status == "error":
        error = future.exception()
        if isinstance(error, KilledWorker):
            raise TransientError(
                f"Workers kept dying while on {describe(future.key)}. "
                "If they ran out of memory, lower memory (--memory); then run again."
            ) from error
        raise error


def _fetch(client: Any, batch: list[Any], watchdog: StallWatchdog) -> list[Any]:
    """Return the results of a batch of finished futures, retrying until `watchdog` gives up.

    With an empty batch, only check that the cluster has not stalled.
    """

    async def gather() -> list[Any]:
        return await client.gather(batch, asynchronous=True)

    if not batch:
        watchdog.check()
        return []
    seconds = _FIRST_FETCH_SECONDS
    while True:
        # A worker can die between finishing a block and handing it over.
        with suppress(TimeoutError):
            return client.sync(gather, callback_timeout=seconds)
        watchdog.check()
        seconds = min(2 * seconds, max(_FIRST_FETCH_SECONDS, watchdog.timeout / 2))
