"""Start or join the Dask cluster that a job asks for, and always disconnect from it afterwards."""

import inspect
import json
import logging
import math
import os
import re
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from typing import Any

import dask

from fkf_dask.base.errors import InputError, TransientError, redacted, require
from fkf_dask.base.messages import note
from fkf_dask.base.options import check_names
from fkf_dask.cli import yaml_files
from fkf_dask.cli.job import ClusterOptions
from fkf_dask.data.limits import memory_limit

_QUEUE_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}  # In dask-jobqueue.
#: The keys, under `options` or `adapt`, whose values are whole numbers.
_COUNT_KEYS = {
    "cores",
    "processes",
    "n_workers",
    "threads_per_worker",
    "job_cpu",
    "minimum",
    "maximum",
    "minimum_jobs",
    "maximum_jobs",
}
_ADAPT_KEYS = (
    "minimum",
    "maximum",
    "minimum_jobs",
    "maximum_jobs",
    "interval",
    "wait_count",
    "target_duration",
)
_LOOPBACK = "127.0.0.1"
# Dask serves HTTP on every interface unless given an address, even with its dashboard off.
_LOOPBACK_PORT = f"{_LOOPBACK}:0"
_CLOSE_SECONDS = 15
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class ClusterConfig:
    """A Dask cluster for the command to start. The fields are the keys of its YAML file."""

    type: str = "local"  # Or "slurm" or "pbs".
    options: dict[str, Any] = field(default_factory=dict)  # Keywords for the cluster's class.
    scale: int | None = None  # A fixed number of workers.
    adapt: dict[str, Any] = field(default_factory=dict)  # Keywords for `cluster.adapt`.
    dask: dict[str, Any] = field(default_factory=dict)  # Dask's settings, by dotted name.

    @classmethod
    def load(cls, path: str) -> "ClusterConfig":
        """Read a cluster's YAML file, and raise `InputError` for any key or value that is wrong."""
        mapping = yaml_files.load(path, typed=True)
        check_names(mapping, vars(cls()), f"key in {path}:")
        kind = mapping.get("type", "local")
        scale = mapping.get("scale")
        check_names([kind], ["local", *_QUEUE_CLASSES], f"type in {path}:")
        options = yaml_files.section(mapping, "options", path)
        adapt = yaml_files.section(mapping, "adapt", path)
        settings = yaml_files.section(mapping, "dask", path)
        for section in (options, adapt):
            for name in _COUNT_KEYS & section.keys():
                section[name] = _parse_count(section[name], name, path)
        for name, expected in (("worker_extra_args", list), ("scheduler_options", dict)):
            if options.get(name) and not isinstance(options[name], expected):
                raise InputError(f"In {path}, {name} must be a {expected.__name__}. Mend it.")
        if scale is not None and (adapt or not _parse_count(scale, "scale", path)):
            raise InputError(f"In {path}, scale must be a number of workers, and not beside adapt.")
        if kind != "local" and not (scale or adapt):
            raise InputError(f"{path} would start no workers. Give scale or adapt.")
        if adapt and options.get("processes", 1) != 1 and kind != "local":
            raise InputError(
                f"In {path}, adapt needs one process a job: Dask cancels waiting jobs that hold "
                "more workers than it wants. Drop processes, or use scale."
            )
        scale = _parse_count(scale, "scale", path)
        config = cls(kind, options, scale, adapt, _flatten_settings(settings, path))
        check_names(options, config._known_options(), f"option in {path}:")
        check_names(adapt, _ADAPT_KEYS, f"key in {path}, under adapt:")
        return config

    def _cluster_class(self) -> Any:
        """Import and return the class that starts this type of cluster, such as `LocalCluster`."""
        if self.type == "local":
            from distributed import LocalCluster

            return LocalCluster
        jobqueue = require("dask_jobqueue", "jobqueue", "A job queue")
        return getattr(jobqueue, _QUEUE_CLASSES[self.type])

    def _known_options(self) -> set[str]:
        """Return the keywords that the cluster's class takes, or passes on to its workers."""
        from distributed import Nanny

        cluster_class = self._cluster_class()
        # A job class's last two bases, `ABC` and `object`, add no options.
        workers = [Nanny] if self.type == "local" else cluster_class.job_cls.__mro__[:-2]
        classes = (cluster_class, *workers)
        return {name for each in classes for name in inspect.signature(each).parameters}

    def arguments(self) -> dict[str, Any]:
        """Return the keywords for the cluster's class: `options`, with defaults filled in.

        Every address that the options leave open is set to loopback.
        """
        return self._local_arguments() if self.type == "local" else self._queue_arguments()

    def _local_arguments(self) -> dict[str, Any]:
        """Return the keywords for `LocalCluster`: by default, a one-thread worker for each core."""
        n_cores = os.cpu_count() or 1
        n_workers = self.scale or self.options.get("n_workers") or (0 if self.adapt else n_cores)
        most_workers = n_workers or self.adapt.get("maximum") or n_cores
        defaults: dict[str, Any] = {
            "n_workers": n_workers,
            "threads_per_worker": 1,
            "memory_limit": memory_limit() // most_workers,
            "dashboard_address": _LOOPBACK_PORT,
            "worker_dashboard_address": _LOOPBACK_PORT,
            "silence_logs": logging.CRITICAL,
            "scheduler_kwargs": {"dashboard": "dashboard_address" in self.options},
        }
        if "interface" not in self.options:
            defaults["host"] = _LOOPBACK
        return defaults | self.options

    def _queue_arguments(self) -> dict[str, Any]:
        """Return the keywords for a SLURM or PBS cluster: by default, one worker for each job."""
        options = self.options
        scheduler = {"dashboard_address": _LOOPBACK_PORT} | (options.get("scheduler_options") or {})
        if "interface" not in options and not {"interface", "host"} & scheduler.keys():
            scheduler["host"] = _LOOPBACK
        extra = list(map(str, options.get("worker_extra_args") or []))
        if not any("dashboard-address" in argument for argument in extra):
            extra += ["--dashboard-address", _LOOPBACK_PORT]
        defaults: dict[str, Any] = {"processes": 1}
        requires_encryption = dask.config.get("distributed.comm.require-encryption", None)
        if requires_encryption or "tls" in str(options.get("protocol")):
            from distributed import Security

            # Jobs do not inherit Dask's settings, and dask-jobqueue passes certificates only so.
            defaults["security"] = Security()
        return defaults | options | {"scheduler_options": scheduler, "worker_extra_args": extra}

    def _monitoring_settings(self) -> dict[str, Any]:
        """Return Dask settings that turn off profiling on a local cluster without a dashboard.

        Only a dashboard shows those measurements, and they take a tenth of a local worker's time.
        """
        if self.type != "local" or "dashboard_address" in self.options:
            return {}
        return {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.system-monitor.gil.enabled": False,
            "distributed.admin.system-monitor.disk": False,
            "distributed.admin.tick.interval": "500ms",
        }

    def start(self, stack: ExitStack) -> Any:
        """Start the cluster and return it. Closing `stack` stops it, and undoes its settings."""
        stack.enter_context(dask.config.set(self._monitoring_settings() | self.dask))
        try:
            with _blocking_ctrl_c():
                cluster = self._cluster_class()(**self.arguments())
                stack.callback(_close_quietly, cluster.close)
        except (TypeError, ValueError) as error:
            raise InputError(f"The cluster's options do not work: {redacted(error)}") from error
        if self.adapt:
            cluster.adapt(**self.adapt)
        elif self.type != "local":
            cluster.scale(self.scale)
            cluster.sync(lambda: cluster)  # Submits the jobs now, so that a refusal is seen.
        return cluster


def _parse_count(value: Any, name: str, path: str) -> Any:
    """Return the value of key `name` in the file `path` as an int, or raise `InputError`.

    It may be text, since an environment variable fills in text even for a count. None is returned
    as it is, and so is YAML's `.inf` for a maximum, which to Dask means that there is none.
    """
    if value is None or (value == math.inf and name.startswith("maximum")):
        return value
    if not re.fullmatch(r"\s*[0-9]{1,9}(\.0)?\s*", str(value)):
        raise InputError(f"In {path}, {name} must be a whole number, not {value!r}.")
    return int(float(value))


def _flatten_settings(settings: dict[str, Any], path: str, prefix: str = "") -> dict[str, Any]:
    """Return nested Dask settings as one dictionary, by their dotted names.

    The names of TLS files are taken as relative to the configuration file `path`, and must exist.
    """
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        if isinstance(value, dict):
            flat |= _flatten_settings(value, path, f"{name}.")
        elif ".tls." in name and name.endswith(("ca-file", "ca_file", "cert", "key")):
            flat[name] = yaml_files.relative_to(path, value)
            if not os.path.isfile(str(flat[name])):
                raise InputError(f"In {path}, {name} names no file. Make the certificates first.")
        else:
            flat[name] = value
    return flat


def _silence_dask() -> None:
    """Turn off the logs of Dask and its networking libraries, unless FKF_DASK_DEBUG is set.

    Dask logs a traceback for each fault that it recovers from, or that we report ourselves.
    """
    if os.environ.get("FKF_DASK_DEBUG"):
        return
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("distributed", "dask_jobqueue", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)


@contextmanager
def _blocking_ctrl_c() -> Iterator[None]:
    """Block SIGINT inside this context, so that worker processes started in it ignore Ctrl-C.

    They leave it to the driver, which then shuts them down in order.
    """
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # Its start would unblock the signal again.
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _close_quietly(close: Callable[..., Any]) -> None:
    """Call a cluster's or client's `close` method with a timeout, and ignore any error."""
    with suppress(Exception):  # The cluster may be gone already; the run's outcome stands.
        close(timeout=_CLOSE_SECONDS)


def cluster_config_for(options: ClusterOptions) -> ClusterConfig | None:
    """Return the configuration of the cluster that `options` ask to start, or None if none.

    If they name a configuration file, it is read and checked.
    """
    if options.cluster:
        return ClusterConfig.load(options.cluster)
    return ClusterConfig(scale=options.workers) if options.workers else None


@contextmanager
def cluster_client(
    options: ClusterOptions, config: ClusterConfig | None, timeout: float
) -> Iterator[Any]:
    """Yield a Dask client for the job's cluster, or None if the job is to run on threads.

    With `config`, a cluster is started, and stopped on leaving. Otherwise the client joins the
    scheduler that `options`, or else Dask's configuration, name.
    """
    address = options.scheduler or dask.config.get("scheduler-address", None)
    if options.scheduler_file:
        address = _read_scheduler_address(options.scheduler_file, timeout)
    if config is None and not address:
        yield None
        return
    from distributed import Client

    _silence_dask()
    with ExitStack() as stack:
        target = "the cluster" if config else f"the scheduler at {redacted(address)}"
        try:
            client = Client(config.start(stack) if config else address, timeout=timeout)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot join {target}: {redacted(error)}. Check the address; for TLS, set "
                "distributed.comm.tls in Dask's configuration."
            ) from error
        except (OSError, RuntimeError) as error:
            lines = redacted(error.__cause__ or error).strip().splitlines()
            cause = " ".join(lines or [type(error).__name__])[:400]
            raise TransientError(
                f"Cannot {'start' if config else 'reach'} {target}: {cause}. Check "
                "that it is up and accepts your certificate, if any; or raise timeout (--timeout)."
            ) from error
        stack.callback(_close_quietly, client.close)
        note(f"Using the scheduler at {redacted(client.scheduler.address)}.")
        yield client


def _read_scheduler_address(path: str, timeout: float) -> str:
    """Return the address in a Dask scheduler file, waiting up to `timeout` seconds for the file."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
            return str(json.load(file)["address"])
        time.sleep(_POLL_SECONDS)
    raise TransientError(
        f"No scheduler wrote {path} within {timeout:g} seconds. Start one, or raise timeout."
    )
