"""Tell a cluster that is slow from one that will never finish, and say what ails it."""

import asyncio
import time
from collections.abc import Container, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple

from fkf_dask.base.errors import InputError, TransientError, listed

_BUSY_PERCENT = 25  # Of a processor. An idle worker uses a few.


@contextmanager
def reaching(client: Any) -> Iterator[None]:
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


class _Worker(NamedTuple):
    address: str
    paused: bool
    heard: float  # The time of its last heartbeat.
    cpu: float
    assigned: Sequence[Any]
    running: Sequence[Any]


def _workers(client: Any, timeout: float) -> list[_Worker]:
    def look(dask_scheduler: Any) -> list[Any]:  # Nested, so that it travels whole.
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

    return [_Worker(*facts) for facts in client.run_on_scheduler(look, callback_timeout=timeout)]


class StallWatchdog:
    """Gives up once the work has stood still for `timeout` seconds.

    It moves when one of its tasks ends, when a worker spends processor time on one, or when the
    queue that they wait in moves.
    """

    def __init__(self, client: Any, timeout: float, keys: Container[Any] | None = None) -> None:
        """Without the `keys` of the work, every task counts as part of it."""
        self.client, self.timeout, self._keys = client, timeout, keys
        self._heard: dict[str, float] = {}
        self._tasks: set[Any] | None = None
        self.moved()

    def moved(self) -> None:
        self._since = self._looked = time.monotonic()

    def _ours(self, keys: Sequence[Any]) -> set[Any]:
        return {key for key in keys if self._keys is None or key in self._keys}

    def check(self) -> None:
        if self.client.status != "running":
            raise ConnectionError
        if time.monotonic() - self._looked < min(5, self.timeout / 10):
            return
        workers, self._looked = _workers(self.client, self.timeout), time.monotonic()
        at_work = [worker for worker in workers if self._ours(worker.running)]
        holding = [worker for worker in workers if self._ours(worker.assigned)] or workers
        tasks = {k for w in holding for k in (self._ours(w.assigned) if at_work else w.assigned)}
        computing = any(
            worker.cpu > _BUSY_PERCENT
            and worker.heard > self._heard.get(worker.address, worker.heard)
            for worker in at_work
        )
        if computing or self._tasks not in (None, tasks):
            self.moved()
        self._tasks, self._heard = tasks, {worker.address: worker.heard for worker in workers}
        if time.monotonic() - self._since > self.timeout:
            raise TransientError(f"{self._cause(holding, at_work)}, or raise timeout (--timeout).")

    def _cause(self, holding: list[_Worker], at_work: list[_Worker]) -> str:
        span = f"for {self.timeout:g} seconds"
        if not holding:
            return f"The cluster has had no workers {span}. Start some"
        if paused := [worker.address for worker in holding if worker.paused]:
            return (
                f"No task has ended {span}, and workers are paused for lack of memory "
                f"({listed(paused, 3)}). Give them more, lower memory (--memory), restart them"
            )
        if at_work:
            return (
                f"No task has ended {span}, and workers are stuck on one without computing "
                f"({listed((w.address for w in at_work), 3)}). Check their storage, restart them"
            )
        return (
            f"No task has ended {span}: the workers are stuck, or held by other work "
            f"({listed((w.address for w in holding), 3)}). Free them, add more"
        )
