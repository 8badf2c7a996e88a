"""The command under faults, with real processes and real signals."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

import fkf_dask as fkf
from fkf_dask.storage.scratch import Scratch
from tests.support import SLOW, command, finish, forked, start, summary, wait_for


def blocks(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("kept/*/*.block")}


def under_way(store, folder, *more, **options):
    arguments = ["screen", store[0], *SLOW, "--checkpoint", "kept", "--save", "r.zarr", "--json"]
    process = start(*arguments, *more, cwd=folder, start_new_session=True, **options)
    wait_for(lambda: len(blocks(folder)) >= 2 or process.poll() is not None)
    return process, arguments


def assert_gone(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not any(map(alive, processes)), 20)


@pytest.mark.long
def test_a_killed_driver_resumes_on_another_cluster_and_listens_on_loopback_only(store, tmp_path):
    process, arguments = under_way(store, tmp_path, "--workers", 2)
    family = [driver := psutil.Process(process.pid), *driver.children(recursive=True)]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
    process.kill()
    process.communicate()
    assert len(listening) >= 3 and set(listening) == {"127.0.0.1"}
    assert_gone(family)
    finished = blocks(tmp_path)
    assert not (tmp_path / "r.zarr").exists()
    told = summary(command(*arguments, "--workers", 1, cwd=tmp_path))
    assert told["blocks_reused"] == len(finished) and told["blocks_scored"] > 0
    assert told["blocks_scored"] == len(blocks(tmp_path)) - len(finished)
    assert finished.items() <= blocks(tmp_path).items()
    np.testing.assert_array_equal(fkf.load_result(tmp_path / "r.zarr").scores, store[1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "send", "more"),
    [
        (signal.SIGTERM, os.kill, []),
        (signal.SIGTERM, os.kill, ["--workers", 1]),
        # Ctrl-C reaches the whole group.
        (signal.SIGINT, os.killpg, ["--workers", 1]),
    ],
)
def test_a_signal_stops_the_run_and_keeps_the_checkpoint(store, tmp_path, number, send, more):
    process, _ = under_way(store, tmp_path, *more)
    children = psutil.Process(process.pid).children(recursive=True)
    send(process.pid, number)
    assert summary(finish(process, 128 + number))["status"] == "stopped"
    assert_gone(children)
    assert os.listdir(tmp_path) == ["kept"] and len(blocks(tmp_path)) >= 2


@contextmanager
def outside_cluster(folder):
    where = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    where += ["--scheduler-file", folder / "scheduler.json"]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *where, *more],
            stderr=subprocess.DEVNULL,
        )
        for role, more in (
            ("scheduler", ["--port", "0"]),
            ("worker", ["--no-nanny", "--nthreads", "1"]),
        )
    ]
    try:
        yield processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
@pytest.mark.parametrize(
    "fate", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.slow)]
)
def test_joining_a_cluster_and_losing_its_scheduler(store, tmp_path, fate):
    with outside_cluster(tmp_path) as scheduler:
        joined = command(
            "screen", store[0], "--scheduler-file", tmp_path / "scheduler.json", "--json"
        )
        assert summary(joined)["workers"] == 1
        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        environment = os.environ | {"DASK_SCHEDULER_ADDRESS": address}
        process, _ = under_way(store, tmp_path, "--timeout", 3, env=environment)
        scheduler.send_signal(fate)
        assert "Lost the scheduler" in finish(process, 75).stderr
    assert not (tmp_path / "r.zarr").exists()


@pytest.mark.long
def test_waiting_for_a_scheduler_ends(store, tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for where in (["--scheduler", address], ["--scheduler-file", tmp_path / "none.json"]):
            assert (
                "scheduler"
                in forked("screen", store[0], *where, "--timeout", 0.5, status=75).stderr
            )


def test_the_next_run_removes_what_a_killed_one_left(tmp_path):
    script = (
        "import os, sys; from fkf_dask.storage.scratch import Scratch;"
        "s = Scratch(sys.argv[1]); s.path; os._exit(0)"
    )
    with Scratch(tmp_path) as living:
        kept = os.path.basename(living.path)
        subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
        assert len(os.listdir(tmp_path)) == 2
        with Scratch(tmp_path) as later:
            assert {os.path.basename(later.path), kept} == set(os.listdir(tmp_path))
