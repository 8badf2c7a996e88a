"""Start or join the cluster that a job asks for, and always let go of it."""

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

_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
_COUNTS = {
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
_LOOPBACK = "127.0.0.1"
# Dask serves HTTP on every interface unless given an address, even with its dashboard off.
_LOOPBACK_PORT = f"{_LOOPBACK}:0"


@dataclass(frozen=True)
class ClusterConfig:
    type: str = "local"
    options: dict[str, Any] = field(default_factory=dict)
    scale: int | None = None
    adapt: dict[str, Any] = field(default_factory=dict)
    dask: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, path: str) -> "ClusterConfig":
        mapping = yaml_files.load(path, typed=True)
        check_names(mapping, vars(cls()), f"key in {path}:")
        kind, scale = mapping.get("type", "local"), mapping.get("scale")
        check_names([kind], ["local", *_QUEUES], f"type in {path}:")
        options, adapt, settings = (
            yaml_files.section(mapping, name, path) for name in ("options", "adapt", "dask")
        )
        for part in (options, adapt):
            part |= {name: _count(part[name], name, path) for name in _COUNTS & part.keys()}
        for name, form in (("worker_extra_args", list), ("scheduler_options", dict)):
            if not isinstance(options.get(name) or form(), form):
                raise InputError(f"In {path}, {name} must be a {form.__name__}. Mend it.")
        if scale is not None and (adapt or not _count(scale, "scale", path)):
            raise InputError(f"In {path}, scale must be a number of workers, and not beside adapt.")
        if kind != "local" and not (scale or adapt):
            raise InputError(f"{path} would start no workers. Give scale or adapt.")
        if adapt and options.get("processes", 1) != 1 and kind != "local":
            raise InputError(
                f"In {path}, adapt needs one process a job: Dask cancels waiting jobs that hold "
                "more workers than it wants. Drop processes, or use scale."
            )
        config = cls(
            kind, options, _count(scale, "scale", path), adapt, _with_paths(settings, path)
        )
        check_names(options, config._known_options(), f"option in {path}:")
        limits = (
            "minimum",
            "maximum",
            "minimum_jobs",
            "maximum_jobs",
            "interval",
            "wait_count",
            "target_duration",
        )
        check_names(adapt, limits, f"key in {path}, under adapt:")
        return config

    def _class(self) -> Any:
        if self.type == "local":
            from distributed import LocalCluster

            return LocalCluster
        return getattr(require("dask_jobqueue", "jobqueue", "A job queue"), _QUEUES[self.type])

    def _known_options(self) -> set[str]:
        from distributed import Nanny

        cluster = self._class()
        takers = [Nanny] if self.type == "local" else cluster.job_cls.__mro__[:-2]
        return {
            name for taker in (cluster, *takers) for name in inspect.signature(taker).parameters
        }

    def arguments(self) -> dict[str, Any]:
        """The options, with loopback for every address that they leave open."""
        options = dict(self.options)
        if self.type == "local":
            count = (
                self.scale or options.get("n_workers") or (0 if self.adapt else os.cpu_count() or 1)
            )
            defaults: dict[str, Any] = {
                "n_workers": count,
                "threads_per_worker": 1,
                "memory_limit": memory_limit()
                // (count or self.adapt.get("maximum") or os.cpu_count() or 1),
                "dashboard_address": _LOOPBACK_PORT,
                "worker_dashboard_address": _LOOPBACK_PORT,
                "silence_logs": logging.CRITICAL,
                "scheduler_kwargs": {"dashboard": "dashboard_address" in options},
            }
            return defaults | ({} if "interface" in options else {"host": _LOOPBACK}) | options
        scheduler = {"dashboard_address": _LOOPBACK_PORT} | (options.get("scheduler_options") or {})
        if "interface" not in options and not {"interface", "host"} & scheduler.keys():
            scheduler["host"] = _LOOPBACK
        extra = list(map(str, options.get("worker_extra_args") or []))
        if not any("dashboard-address" in argument for argument in extra):
            extra += ["--dashboard-address", _LOOPBACK_PORT]
        defaults = {"processes": 1}
        if dask.config.get("distributed.comm.require-encryption", None) or "tls" in str(
            options.get("protocol")
        ):
            from distributed import Security

            # Jobs do not inherit Dask's settings, and dask-jobqueue passes certificates only so.
            defaults["security"] = Security()
        return defaults | options | {"scheduler_options": scheduler, "worker_extra_args": extra}

    def _quiet_settings(self) -> dict[str, Any]:
        """What only a dashboard shows takes a tenth of a local worker's time to measure."""
        if self.type != "local" or "dashboard_address" in self.options:
            return {}
        return {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.system-monitor.gil.enabled": False,
            "distributed.admin.system-monitor.disk": False,
            "distributed.admin.tick.interval": "500ms",
        }

    def start(self, stack: ExitStack) -> Any:
        stack.enter_context(dask.config.set(self._quiet_settings() | self.dask))
        try:
            with _deaf_to_ctrl_c():
                cluster = self._class()(**self.arguments())
                stack.callback(_quietly, cluster.close)
        except (TypeError, ValueError) as error:
            raise InputError(f"The cluster's options do not work: {redacted(error)}") from error
        if self.adapt:
            cluster.adapt(**self.adapt)
        elif self.type != "local":
            cluster.scale(self.scale)
            cluster.sync(lambda: cluster)  # Submits the jobs now, so that a refusal is seen.
        return cluster


def _count(value: Any, name: str, path: str) -> Any:
    """A variable fills in text, even for a count. YAML's `.inf` is Dask's word for no maximum."""
    if value is None or (value == math.inf and name.startswith("maximum")):
        return value
    if not re.fullmatch(r"\s*[0-9]{1,9}(\.0)?\s*", str(value)):
        raise InputError(f"In {path}, {name} must be a whole number, not {value!r}.")
    return int(float(value))


def _with_paths(settings: dict[str, Any], path: str, prefix: str = "") -> dict[str, Any]:
    """Dask settings by their dotted names, with TLS files relative to the configuration."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        if isinstance(value, dict):
            flat |= _with_paths(value, path, f"{name}.")
        elif ".tls." in name and name.endswith(("ca-file", "ca_file", "cert", "key")):
            flat[name] = yaml_files.relative_to(path, value)
            if not os.path.isfile(str(flat[name])):
                raise InputError(f"In {path}, {name} names no file. Make the certificates first.")
        else:
            flat[name] = value
    return flat


def _silence_dask() -> None:
    """Dask logs a traceback for each fault that it recovers from, or that we report ourselves."""
    for name in [] if os.environ.get("FKF_DASK_DEBUG") else list(logging.root.manager.loggerDict):
        if name.startswith(("distributed", "dask_jobqueue", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers started in here leave Ctrl-C to the driver, which then shuts them down in order."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # Its start would unblock the signal again.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _quietly(close: Callable[..., Any]) -> None:
    with suppress(Exception):  # The cluster may be gone already; the run's own outcome stands.
        close(timeout=15)


def planned(options: ClusterOptions) -> ClusterConfig | None:
    """The cluster to start, if any. Reads and checks its file."""
    if options.cluster:
        return ClusterConfig.load(options.cluster)
    return ClusterConfig(scale=options.workers) if options.workers else None


@contextmanager
def connected(
    options: ClusterOptions, config: ClusterConfig | None, timeout: float
) -> Iterator[Any]:
    """A client, or None to run on threads."""
    address = options.scheduler or dask.config.get("scheduler-address", None)
    if options.scheduler_file:
        address = _address_in(options.scheduler_file, timeout)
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
            cause = redacted(error.__cause__ or error).strip().splitlines() or [
                type(error).__name__
            ]
            raise TransientError(
                f"Cannot {'start' if config else 'reach'} {target}: {' '.join(cause)[:400]}. Check "
                "that it is up and accepts your certificate, if any; or raise timeout (--timeout)."
            ) from error
        stack.callback(_quietly, client.close)
        note(f"Using the scheduler at {redacted(client.scheduler.address)}.")
        yield client


def _address_in(path: str, timeout: float) -> str:
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
            return str(json.load(file)["address"])
        time.sleep(0.1)
    raise TransientError(
        f"No scheduler wrote {path} within {timeout:g} seconds. Start one, or raise timeout."
    )
