"""Where a job runs (Dask's threads, or a cluster), and what it may use there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
from fkf_dask.execution.blas import serial_blas
from fkf_dask.execution.checkpoint import holds_first_release
from fkf_dask.execution.watchdog import reporting_lost_scheduler
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch

_LIBRARY_BYTES = 300_000_000  # What a worker's imported libraries take.
_ASYNCHRONOUS_CLIENT = (
    "The Dask client is asynchronous, and waiting for it here would stop its event loop. Call from "
    "a thread: await asyncio.to_thread(fkf_dask.screen, X, y, client=client)."
)


def local_budget(options: RunOptions) -> int:
    """Return this process's memory budget in bytes: `options.memory`, or else half of its limit.

    Inside a cluster's task, that half is divided equally among the worker's threads.
    """
    worker = remote.hosting_worker()
    limit = (worker and worker.memory_manager.memory_limit) or memory_limit()
    n_threads = worker.state.nthreads if worker else 1
    return options.memory or limit // (2 * n_threads)


def new_reading(settings: Settings, client: Any = None) -> Reading:
    """Return a `Reading`: the options, memory budget and temporary folder that readers work with.

    Temporary copies that readers make last for as long as something refers to them.
    """
    run = settings.run
    return Reading(
        settings.read,
        local_budget(run),
        Scratch(run.temp_dir),
        adjust=settings.adjust,
        response_type=settings.slice.response_type,
        progress=run.progress,
        top_only=settings.select.top_only,
        storage_options=run.storage_options,
        compute=partial(_compute_collection, client=client, timeout=run.timeout),
        checkpoint_needs_values=lambda: (
            run.checkpoint is not None
            and holds_first_release(Location.of(run.checkpoint, run.storage_options))
        ),
        copies_frames=run.checkpoint is not None or active_client(client) is not None,
        persist=partial(_persist_on_cluster, client=client, timeout=run.timeout),
    )


@contextmanager
def reading_for(settings: Settings, client: Any = None) -> Iterator[Reading]:
    """Yield a `Reading` for opening a run's inputs, and delete its temporary copies on leaving.

    If an input has changed, any error inside the context is reported as that change.
    """
    reading = new_reading(settings, client)
    with reading.scratch, reading.inputs.blaming_changes():
        yield reading


def _persist_on_cluster(values: list[Any], client: Any, timeout: float) -> list[Any] | None:
    """Persist Dask collections in the cluster's memory and return them; None without a cluster."""
    client = active_client(client)
    if client is None:
        return None
    remote.ready_workers(client, timeout)
    with reporting_lost_scheduler(client):
        return client.persist(values)


def _compute_collection(collection: Any, client: Any, timeout: float) -> Any:
    """Return a Dask collection's value, computed on the cluster if there is one, else locally."""
    client = active_client(client)
    if client is None:
        return collection.compute()
    return remote.compute_collection(client, collection, timeout)


def active_client(client: Any = None) -> Any:
    """Return `client` if given, else the `distributed.Client` that Dask is set to use, else None.

    Raises `InputError` if the client is asynchronous, or if what was given is no client.
    """
    if client is None:
        try:
            client = getattr(get_scheduler(), "__self__", None)
        except RuntimeError as error:
            if "asynchronous" not in str(error):
                raise
            raise InputError(_ASYNCHRONOUS_CLIENT) from None
        return client if hasattr(client, "scheduler_info") else None
    if not hasattr(client, "scheduler_info") or not hasattr(client, "submit"):
        raise InputError("client must be a distributed.Client. Pass Client(cluster or address).")
    if client.asynchronous:
        raise InputError(_ASYNCHRONOUS_CLIENT)
    return client


def _local_scheduler() -> Any:
    """Return the Dask scheduler function with which to run a graph without a cluster.

    That is the one that Dask is set to use; or its threads, if that is a cluster or is unset.
    Inside a cluster's task it is the synchronous one.
    """
    if remote.hosting_worker() is not None:
        return get_sync
    configured = get_scheduler() if active_client() is None else None
    return configured or dask.threaded.get


@dataclass(frozen=True)
class Runtime:
    """Where a run's tasks execute, on local threads or a cluster, and what they may use there."""

    options: RunOptions
    memory: int  # The budget in each process, in bytes.
    threads: int  # In each process.
    processes: int = 1
    client: Any = None  # None for local threads.
    part: str = ""  # The checkpoint's subfolder for a later part of a run.

    @property
    def checkpoint(self) -> Location | None:
        """The folder for this part of the run's checkpoint, or None if none was asked for."""
        if self.options.checkpoint is None:
            return None
        return Location.of(self.options.checkpoint, self.options.storage_options) / self.part

    @classmethod
    def local(cls, options: RunOptions) -> "Runtime":
        """Return a runtime that uses this process's threads, even if a cluster is active."""
        is_serial = remote.hosting_worker() is not None or _local_scheduler() is get_sync
        threads = 1 if is_serial else dask.config.get("num_workers", None) or CPU_COUNT
        return cls(options, local_budget(options), threads)

    @classmethod
    def of(
        cls, client: Any, options: RunOptions, wait: bool = True, in_memory: bool = False
    ) -> "Runtime":
        """Return a runtime on the `client` given, else on the active cluster, else on threads.

        With `wait`, wait for a cluster to have a worker, and check the workers' versions. If the
        caller is itself a cluster's task, gives no client and has the data `in_memory`, the data is
        scored on that task's thread.
        """
        if in_memory and client is None and remote.hosting_worker() is not None:
            return cls.local(options)
        client = active_client(client)
        if client is None:
            return cls.local(options)
        workers = remote.ready_workers(client, options.timeout) if wait else remote.workers(client)
        limits = [worker["memory_limit"] or memory_limit() for worker in workers]
        limit = min(limits, default=memory_limit())
        threads = max((worker["nthreads"] for worker in workers), default=1)
        # Dask pauses a worker at 80% of its limit, libraries included.
        safe_budget = max(limit * 3 // 4 - _LIBRARY_BYTES, limit // 8)
        budget = min(options.memory or limit // 2, safe_budget)
        return cls(options, budget, threads, max(1, len(workers)), client)

    def check_visible(self, place: Location | str, parser: str | None = None) -> None:
        """Raise `InputError` if a cluster's worker cannot read `place` or lacks module `parser`."""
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
        """Compute some blocks of a Dask array, and call `receive(index, result)` as each ends.

        `blocks` are indices into the array's flattened keys. `concurrency` limits the local
        threads, and `describe(index)` names a block in a cluster's error.
        """
        every_key = list(flatten(array.__dask_keys__()))
        pending = {every_key[index]: index for index in blocks}
        if not pending:
            return
        keys = list(pending)
        graph = array.__dask_optimize__(array.__dask_graph__(), keys)
        if self.client is not None:
            timeout = self.options.timeout
            remote.compute_blocks(self.client, graph, pending, receive, describe, timeout)
            return

        def after_task(key: Any, result: Any, *state: Any) -> None:
            if key in pending:
                receive(pending.pop(key), result)

        # Dask's callbacks are (start, start_state, pretask, posttask, finish).
        callbacks = [*Callback.active, (None, None, None, after_task, None)]
        with serial_blas() if min(concurrency, len(keys)) > 1 else nullcontext():
            results = _local_scheduler()(graph, keys, num_workers=concurrency, callbacks=callbacks)
        for key, result in zip(keys, results, strict=True):
            after_task(key, result)  # For a scheduler that makes no callbacks.
