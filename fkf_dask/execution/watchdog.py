"""Tell a cluster that is slow from one that will never finish, and say what is wrong with it."""

import asyncio
import time
from collections.abc import Container, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple

from fkf_dask.base.errors import InputError, TransientError, listed

_BUSY_PERCENT = 25  # Of a processor. An idle worker uses a few.
_LONGEST_POLL_SECONDS = 5


@contextmanager
def reporting_lost_scheduler(client: Any) -> Iterator[None]:
    """Turn an error that means that `client` has lost its scheduler into a `TransientError`.

    The loss may show as a connection error, a cancellation, or any error once the client has shut.
    """
    try:
        yield
    except (InputError, TransientError):
        raise
    except (Exception, asyncio.CancelledError) as error:
        is_disconnection = isinstance(error, OSError | CancelledError | asyncio.CancelledError)
        if client.status == "running" and not is_disconnection:
            raise
        raise TransientError(
            f"Lost the scheduler ({type(error).__name__}). Check the cluster, and run again."
        ) from error


class _WorkerState(NamedTuple):
    """What the scheduler knows of one worker at one moment."""

    address: str
    paused: bool
    last_seen: float  # The time of its last heartbeat.
    cpu: float  # Percent of one processor.
    assigned: Sequence[Any]  # The keys of the tasks that it has been given.
    running: Sequence[Any]  # The keys of those that it has started.


def _worker_states(client: Any, timeout: float) -> list[_WorkerState]:
    """Ask the scheduler for every worker's present state."""

    def describe_workers(dask_scheduler: Any) -> list[Any]:  # Nested, to be pickled by value.
        return [
            (
                worker.address,
                worker.status.name == "paused",
                worker.last_seen,
                worker.metrics.get("cpu", 0),
                [task.key for task in worker.processing],
                [task.key for task in worker.executing],
            )
            for worker in dask_scheduler.workers.values()
        ]

    states = client.run_on_scheduler(describe_workers, callback_timeout=timeout)
    return [_WorkerState(*state) for state in states]


class StallWatchdog:
    """Watches a job on a cluster, and gives up once it has made no progress for `timeout` seconds.

    The job makes progress when one of its tasks ends, when a worker spends processor time on one,
    or when the queue that they wait in moves. `keys` are the keys of the job's tasks; without them,
    every task counts as part of it.
    """

    def __init__(self, client: Any, timeout: float, keys: Container[Any] | None = None) -> None:
        self.client = client
        self.timeout = timeout
        self._keys = keys
        # As of the last poll: each worker's heartbeat, and the tasks in the job's queue.
        self._last_seen: dict[str, float] = {}
        self._queued: set[Any] | None = None
        self.record_progress()

    def record_progress(self) -> None:
        """Note that the job has just made progress, which restarts the timeout."""
        self._progress_time = self._poll_time = time.monotonic()

    def _job_keys(self, keys: Sequence[Any]) -> set[Any]:
        """Return those of the task `keys` that belong to the watched job."""
        return {key for key in keys if self._keys is None or key in self._keys}

    def check(self) -> None:
        """Raise `TransientError` if the job has made no progress for `timeout` seconds.

        Cheap to call often: the scheduler is asked only every tenth of the timeout, or every five
        seconds if that is sooner. Raises `ConnectionError` if the client is no longer running.
        """
        if self.client.status != "running":
            raise ConnectionError
        if time.monotonic() - self._poll_time < min(_LONGEST_POLL_SECONDS, self.timeout / 10):
            return
        workers = _worker_states(self.client, self.timeout)
        self._poll_time = time.monotonic()
        running = [worker for worker in workers if self._job_keys(worker.running)]
        assigned = [worker for worker in workers if self._job_keys(worker.assigned)] or workers
        if running:
            queued = {key for worker in assigned for key in self._job_keys(worker.assigned)}
        else:  # The job waits behind other work, so that work's progress counts.
            queued = {key for worker in assigned for key in worker.assigned}
        # A figure for the processor counts only if a new heartbeat brought it.
        is_computing = any(
            worker.cpu > _BUSY_PERCENT
            and worker.last_seen > self._last_seen.get(worker.address, worker.last_seen)
            for worker in running
        )
        queue_moved = self._queued is not None and self._queued != queued
        if is_computing or queue_moved:
            self.record_progress()
        self._queued = queued
        self._last_seen = {worker.address: worker.last_seen for worker in workers}
        if time.monotonic() - self._progress_time > self.timeout:
            diagnosis = self._diagnose(assigned, running)
            raise TransientError(f"{diagnosis}, or raise timeout (--timeout).")

    def _diagnose(self, assigned: list[_WorkerState], running: list[_WorkerState]) -> str:
        """Return a message that says why the job has stalled, and begins a list of remedies.

        The caller adds the last remedy. `assigned` are the workers that have been given the job's
        tasks, or all if none has. `running` are those that have started one.
        """
        duration = f"for {self.timeout:g} seconds"
        if not assigned:
            return f"The cluster has had no workers {duration}. Start some"
        if paused := [worker.address for worker in assigned if worker.paused]:
            return (
                f"No task has ended {duration}, and workers are paused for lack of memory "
                f"({listed(paused, 3)}). Give them more, lower memory (--memory), restart them"
            )
        if running:
            return (
                f"No task has ended {duration}, and workers are stuck on one without computing "
                f"({listed((w.address for w in running), 3)}). Check their storage, restart them"
            )
        return (
            f"No task has ended {duration}: the workers are stuck, or held by other work "
            f"({listed((w.address for w in assigned), 3)}). Free them, add more"
        )
