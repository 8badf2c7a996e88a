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
from fkf_dask.execution.watchdog import StallWatchdog, reaching
from fkf_dask.storage.drafts import put
from fkf_dask.storage.locations import ZARR_HEADERS, Location

_GATHERED_AT_ONCE = 64
_POLL_SECONDS = 0.1


def hosting_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def _making_room() -> AbstractContextManager[Any]:
    """A task that waits for other tasks gives up its thread, or they might never get one."""
    from distributed import worker_client

    return nullcontext() if hosting_worker() is None else worker_client()


def _on_workers(client: Any, *call: Any, on_error: str, timeout: float) -> dict[str, Any]:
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
    with reaching(client):
        info = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)
    return list(info["workers"].values())


def ready_workers(client: Any, timeout: float) -> list[dict[str, Any]]:
    """Wait for a worker, and check that every process has this version of the package."""

    def installed() -> str | None:  # Nested, so that it travels whole to where it is not installed.
        try:
            return __import__("fkf_dask").__version__
        except ImportError:
            return None

    with reaching(client):
        if not (found := workers(client, timeout)):
            demand = client.submit(int, pure=False)  # An adaptive cluster grows only on demand.
            patience = StallWatchdog(client, timeout)
            while not (found := workers(client, timeout)):
                patience.check()
                time.sleep(0.1)
            demand.release()
        versions = _on_workers(client, installed, on_error="ignore", timeout=timeout)
        versions["the scheduler"] = client.run_on_scheduler(installed, callback_timeout=timeout)
    for process, version in versions.items():
        if version != __version__:
            has = f"fkf-dask {version}" if version else "no fkf-dask"
            raise InputError(
                f"On the cluster, {process} has {has}. Install fkf-dask {__version__} there."
            )
    return found


def _can_see(location: Location, parser: str | None) -> str | None:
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


def _can_write(sign: Location) -> str | None:
    """Beside a file that the driver wrote."""
    try:
        sign.read()
        put(sign.parent, f".{uuid.uuid4().hex}")
    except InputError as error:
        return str(error)
    return None


def _problems(client: Any, timeout: float, *call: Any) -> Iterator[tuple[str, str]]:
    """Each worker's that has one, without a last full stop."""
    with reaching(client):
        problems = _on_workers(client, *call, on_error="return", timeout=timeout)
    for worker, problem in problems.items():
        if isinstance(problem, TransientError):
            raise problem
        if problem and not isinstance(problem, OSError):  # That is a worker leaving meanwhile.
            yield worker, str(problem).rstrip(".")


def check_readable(client: Any, location: Location, parser: str | None, timeout: float) -> None:
    for worker, problem in _problems(client, timeout, _can_see, location, parser):
        raise InputError(
            f"Worker {worker} cannot read {location}: {problem}. Workers need the data, and "
            "any temporary copy (see temp_dir), at the same path or URL as the driver."
        )


def check_writable(client: Any, sign: Location, target: Location, timeout: float) -> None:
    for worker, problem in _problems(client, timeout, _can_write, sign):
        raise InputError(
            f"Worker {worker} cannot write beside {target}: {problem}. Put the store in a folder "
            "or bucket that the workers share with the driver, or convert without the cluster."
        )


def result(client: Any, collection: Any, timeout: float) -> Any:
    """The value of a Dask collection."""
    with reaching(client):
        future = client.compute(collection)
    found: list[Any] = []
    _collect(
        client,
        {future.key: future},
        lambda key, value: found.append(value),
        lambda key: "the input",
        StallWatchdog(client, timeout),
    )
    return found[0]


class _Graph(dict[Any, Any]):
    """Dask would name it by pickling each task, which takes as long as building them."""


normalize_token.register(_Graph, lambda graph: uuid.uuid4().hex)


def compute(
    client: Any,
    graph: Any,
    blocks: dict[Any, int],
    receive: Callable[[int, Any], None],
    describe: Callable[[int], str],
    timeout: float,
) -> None:
    with reaching(client):
        futures = client.get(graph := _Graph(graph), list(blocks), sync=False)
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
    patience: StallWatchdog,
) -> None:
    """Dask reruns what dead workers held. Here each result is fetched once, and then released."""
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        for future in pending.values():
            future.add_done_callback(lambda done: ready.put(done.key))
        with _making_room():
            while pending:
                batch = []
                with suppress(queue.Empty):
                    batch.append(pending[ready.get(timeout=_POLL_SECONDS)])
                    while len(batch) < _GATHERED_AT_ONCE:
                        batch.append(pending[ready.get_nowait()])
                for future in batch:
                    _raise_if_failed(future, describe)
                with reaching(client):
                    results = _fetch(client, batch, patience)
                for future, value in zip(batch, results, strict=True):
                    receive(future.key, value)
                    pending.pop(future.key).release()
                if batch:
                    patience.moved()
    finally:
        for future in pending.values():
            with suppress(Exception):
                future.release()


def _raise_if_failed(future: Any, describe: Callable[[Any], str]) -> None:
    from distributed import KilledWorker

    if future.status == "error":
        error = future.exception()
        if isinstance(error, KilledWorker):
            raise TransientError(
                f"Workers kept dying while on {describe(future.key)}. "
                "If they ran out of memory, lower memory (--memory); then run again."
            ) from error
        raise error


def _fetch(client: Any, batch: list[Any], patience: StallWatchdog) -> list[Any]:
    async def gather() -> list[Any]:
        return await client.gather(batch, asynchronous=True)

    seconds = 2.0
    while batch:
        # A worker can die between finishing a block and handing it over.
        with suppress(TimeoutError):
            return client.sync(gather, callback_timeout=seconds)
        patience.check()
        seconds = min(2 * seconds, max(2.0, patience.timeout / 2))
    patience.check()
    return []
