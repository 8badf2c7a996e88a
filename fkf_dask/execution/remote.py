"""Work on a `distributed` cluster: check it first, and never wait on it for ever."""

import asyncio
import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from fkf_dask.errors import InputError, TransientError
from fkf_dask.storage.locations import Location
from fkf_dask.version import __version__

_GATHERED_AT_ONCE = 64


@contextmanager
def _reaching(client: Any) -> Iterator[None]:
    """Report a scheduler that has gone, however the client comes to notice."""
    try:
        yield
    except (InputError, TransientError):
        raise
    except (Exception, asyncio.CancelledError) as error:
        silent = isinstance(error, OSError | CancelledError | asyncio.CancelledError)
        if client.status == "running" and not silent:
            raise
        raise TransientError(
            f"Lost the scheduler ({type(error).__name__}). Check the cluster, and run again."
        ) from error


def workers(client: Any, timeout: float = 30) -> list[dict[str, Any]]:
    with _reaching(client):
        info = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)
    return list(info["workers"].values())


def ready_workers(client: Any, timeout: float) -> list[dict[str, Any]]:
    """Wait for a worker, and check that every process has this version of the package."""

    def installed() -> str | None:  # Nested, so that it travels whole to where it is not installed.
        try:
            return __import__("fkf_dask").__version__
        except ImportError:
            return None

    with _reaching(client):
        if not (found := workers(client, timeout)):
            demand = client.submit(int, pure=False)  # An adaptive cluster grows only on demand.
            watch = _Watch(client, timeout)
            while not (found := workers(client, timeout)):
                watch.check()
                time.sleep(0.1)
            demand.release()
        versions = client.run(installed, on_error="ignore", callback_timeout=timeout)
        versions["the scheduler"] = client.run_on_scheduler(installed, callback_timeout=timeout)
    for process, version in versions.items():
        if version != __version__:
            has = f"fkf-dask {version}" if version else "no fkf-dask"
            raise InputError(
                f"On the cluster, {process} has {has}. Install fkf-dask {__version__} there."
            )
    return found


def _can_see(location: Location) -> str | None:
    try:
        if location.kind() == "file":
            location.read(0, 1)
        elif location.kind() is None and (location / "zarr.json").kind() is None:
            return "nothing is there"
    except InputError as error:
        return str(error)
    return None


def check_readable(client: Any, location: Location, timeout: float) -> None:
    with _reaching(client):
        problems = client.run(_can_see, location, on_error="return", callback_timeout=timeout)
    for worker, problem in problems.items():
        if isinstance(problem, TransientError):
            raise problem
        if problem and not isinstance(problem, OSError):  # That is a worker leaving meanwhile.
            raise InputError(
                f"Worker {worker} cannot read {location}: {problem}. Workers need the data, and "
                "any temporary copy (see temp_dir), at the same path or URL as the driver."
            )


class _Watch:
    """Gives up once the cluster has had no worker for `timeout` seconds."""

    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout, self.last_seen = client, timeout, time.monotonic()

    def check(self) -> None:
        if self.client.status != "running":
            raise ConnectionError
        if self.client.nthreads(callback_timeout=self.timeout):
            self.last_seen = time.monotonic()
        elif time.monotonic() - self.last_seen > self.timeout:
            raise TransientError(
                f"The cluster has had no workers for {self.timeout:g} seconds. "
                "Start some, or raise timeout (--timeout)."
            )


def compute(
    client: Any,
    graph: Any,
    blocks: dict[Any, int],
    receive: Callable[[int, Any], None],
    describe: Callable[[int], str],
    timeout: float,
) -> None:
    """Dask reruns what dead workers held. Here each result is fetched once, and then released."""
    from distributed import KilledWorker

    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with _reaching(client):
        pending = {future.key: future for future in client.get(graph, list(blocks), sync=False)}
    watch = _Watch(client, timeout)
    try:
        for future in pending.values():
            future.add_done_callback(lambda done: ready.put(done.key))
        while pending:
            batch = []
            with suppress(queue.Empty):
                batch.append(pending[ready.get(timeout=0.5)])
                while len(batch) < _GATHERED_AT_ONCE:
                    batch.append(pending[ready.get_nowait()])
            for future in batch:
                if future.status == "error":
                    error = future.exception()
                    if isinstance(error, KilledWorker):
                        raise TransientError(
                            f"Workers kept dying while on {describe(blocks[future.key])}. "
                            "If they ran out of memory, lower memory (--memory); then run again."
                        ) from error
                    raise error
            with _reaching(client):
                results = _fetch(client, batch, watch)
            for future, result in zip(batch, results, strict=True):
                receive(blocks[future.key], result)
                pending.pop(future.key).release()
    finally:
        for future in pending.values():
            with suppress(Exception):
                future.release()


def _fetch(client: Any, batch: list[Any], watch: _Watch) -> list[Any]:
    async def gather() -> list[Any]:
        return await client.gather(batch, asynchronous=True)

    patience = 2.0
    while batch:
        # A worker can die between finishing a block and handing it over.
        with suppress(TimeoutError):
            results = client.sync(gather, callback_timeout=patience)
            watch.last_seen = time.monotonic()
            return results
        watch.check()
        patience = min(2 * patience, max(2.0, watch.timeout))
    watch.check()
    return []
