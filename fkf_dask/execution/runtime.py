"""Where a job runs (Dask's threads, or a cluster), and what it may use there."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.local import get_sync
from dask.system import CPU_COUNT

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import RunOptions, Settings
from fkf_dask.data.dataset import Reading
from fkf_dask.data.limits import memory_limit
from fkf_dask.execution import remote
from fkf_dask.execution.checkpoint import holds_first_release
from fkf_dask.execution.watchdog import reaching
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch

_ASYNCHRONOUS = (
    "The Dask client is asynchronous, and waiting for it here would stop its event loop. Call from "
    "a thread: await asyncio.to_thread(fkf_dask.screen, X, y, client=client)."
)


def local_budget(options: RunOptions) -> int:
    """Inside a cluster's task, that is the task's share of its worker."""
    worker = remote.hosting_worker()
    limit = (worker and worker.memory_manager.memory_limit) or memory_limit()
    return options.memory or limit // (2 * worker.state.nthreads if worker else 2)


def new_reading(settings: Settings, client: Any = None) -> Reading:
    """Temporary copies that readers make last for as long as something refers to them."""
    run = settings.run
    return Reading(
        settings.read,
        local_budget(run),
        Scratch(run.temp_dir),
        adjust=settings.adjust,
        progress=run.progress,
        top_only=settings.select.top_only,
        storage_options=run.storage_options,
        compute=partial(_computed, client=client, timeout=run.timeout),
        wants_values=lambda: (
            run.checkpoint is not None
            and holds_first_release(Location.of(run.checkpoint, run.storage_options))
        ),
        persist=partial(_persisted, client=client, timeout=run.timeout),
    )


@contextmanager
def reading_for(settings: Settings, client: Any = None) -> Iterator[Reading]:
    """Temporary copies last until this ends. If an input changes, any error is put down to that."""
    reading = new_reading(settings, client)
    with reading.scratch, reading.inputs.blaming_changes():
        yield reading


def _persisted(values: list[Any], client: Any, timeout: float) -> list[Any] | None:
    if (client := active_client(client)) is None:
        return None
    remote.ready_workers(client, timeout)
    with reaching(client):
        return client.persist(values)


def _computed(collection: Any, client: Any, timeout: float) -> Any:
    client = active_client(client)
    return collection.compute() if client is None else remote.result(client, collection, timeout)


def unique_name(prefix: str) -> str:
    """A cluster remembers results by name, so no two runs may share one."""
    return f"{prefix}-{uuid.uuid4().hex}"


def active_client(client: Any = None) -> Any:
    if client is None:
        try:
            client = getattr(get_scheduler(), "__self__", None)
        except RuntimeError as error:
            if "asynchronous" not in str(error):
                raise
            raise InputError(_ASYNCHRONOUS) from None
        return client if hasattr(client, "scheduler_info") else None
    if not hasattr(client, "scheduler_info") or not hasattr(client, "submit"):
        raise InputError("client must be a distributed.Client. Pass Client(cluster or address).")
    if client.asynchronous:
        raise InputError(_ASYNCHRONOUS)
    return client


def _local_scheduler() -> Any:
    """The one that Dask is set to use, unless that is a cluster."""
    if remote.hosting_worker() is not None:
        return get_sync
    return (active_client() is None and get_scheduler()) or dask.threaded.get


@dataclass(frozen=True)
class Runtime:
    options: RunOptions
    memory: int  # The budget in each process.
    threads: int  # In each process.
    processes: int = 1
    client: Any = None
    part: str = ""  # A later part of a run has a folder of its own in the checkpoint.

    @property
    def checkpoint(self) -> Location | None:
        root, storage = self.options.checkpoint, self.options.storage_options
        return None if root is None else Location.of(root, storage) / self.part

    @classmethod
    def local(cls, options: RunOptions) -> "Runtime":
        alone = remote.hosting_worker() is not None or _local_scheduler() is get_sync
        threads = 1 if alone else dask.config.get("num_workers", None) or CPU_COUNT
        return cls(options, local_budget(options), threads)

    @classmethod
    def of(
        cls, client: Any, options: RunOptions, wait: bool = True, in_memory: bool = False
    ) -> "Runtime":
        """The `client` given, else the active one, else threads. Checks a cluster's workers.

        A cluster's own task scores the data that it has `in_memory` in memory on its own thread.
        """
        at_hand = in_memory and client is None and remote.hosting_worker() is not None
        if at_hand or (client := active_client(client)) is None:
            return cls.local(options)
        workers = remote.ready_workers(client, options.timeout) if wait else remote.workers(client)
        limits = [worker["memory_limit"] or memory_limit() for worker in workers]
        limit = min(limits, default=memory_limit())
        threads = max((worker["nthreads"] for worker in workers), default=1)
        # Dask pauses a worker at 80% of its limit, libraries included.
        most = max(limit * 3 // 4 - 300_000_000, limit // 8)
        return cls(
            options, min(options.memory or limit // 2, most), threads, max(1, len(workers)), client
        )

    def check_visible(self, place: Location | str, parser: str | None = None) -> None:
        if self.client is not None:
            remote.check_readable(self.client, Location.of(place), parser, self.options.timeout)

    def compute(
        self,
        array: da.Array,
        blocks: Sequence[int],
        concurrency: int,
        receive: Callable[[int, Any], None],
        describe: Callable[[int], str],
    ) -> None:
        """Compute these blocks of an array, and pass each to `receive` as soon as it is ready."""
        every_key = list(flatten(array.__dask_keys__()))
        waiting = {every_key[index]: index for index in blocks}
        if not waiting:
            return
        keys = list(waiting)
        graph = array.__dask_optimize__(array.__dask_graph__(), keys)
        if self.client is not None:
            remote.compute(self.client, graph, waiting, receive, describe, self.options.timeout)
            return

        def finished(key: Any, result: Any, *state: Any) -> None:
            if key in waiting:
                receive(waiting.pop(key), result)

        callbacks = [*Callback.active, (None, None, None, finished, None)]
        results = _local_scheduler()(graph, keys, num_workers=concurrency, callbacks=callbacks)
        for key, result in zip(keys, results, strict=True):
            finished(key, result)  # For a scheduler that makes no callbacks.
