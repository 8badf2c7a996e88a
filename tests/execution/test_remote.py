"""Faults on a real cluster end in the right scores, or in a clear error."""

import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import Client, get_task_stream

import fkf_dask as fkf
from tests.support import problem, wait_for

X, Y = problem(200, 16_000)
EXPECTED = fkf.screen(X, Y).scores


def gated(folder):
    """X, in blocks that record their worker, and of which the later ones wait for a file."""

    def block(values, block_id=None):
        (folder / f"{os.getpid()}-{block_id[1]}.started").touch()
        while block_id[1] >= 2 and not (folder / "open").exists():
            time.sleep(0.01)
        return values

    return da.from_array(X, (200, 2000)).map_blocks(block, meta=X[:0, :0])


def busy_workers(folder, blocks="[2-9]"):
    return {int(path.name.split("-")[0]) for path in folder.glob(f"*-{blocks}.started")}


@pytest.mark.long
def test_workers_killed_replaced_and_joining_late(new_cluster, tmp_path):
    with (
        new_cluster(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        try:
            run = pool.submit(fkf.screen, gated(tmp_path), Y, client=client)
            wait_for(lambda: busy_workers(tmp_path))
            cluster.scale(2)  # One joins late.
            first, _ = wait_for(lambda: len(found := busy_workers(tmp_path)) == 2 and found)
            # A worker can take a block before its nanny is ready to replace it.
            wait_for(lambda: [w.status.name for w in cluster.workers.values()] == ["running"] * 2)
            os.kill(first, signal.SIGKILL)  # One is killed, and its nanny replaces it.
            everyone = wait_for(lambda: len(found := busy_workers(tmp_path)) == 3 and found)
            for pid in everyone - {first}:  # Every one is killed.
                os.kill(pid, signal.SIGKILL)
        finally:
            (tmp_path / "open").touch()
        np.testing.assert_array_equal(run.result(120).scores, EXPECTED)
    assert busy_workers(tmp_path) > everyone


@pytest.mark.long
def test_no_workers_then_adaptive_scaling_from_zero(new_cluster):
    with new_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(fkf.TransientError, match=r"no workers for 0\.3 seconds"):
            fkf.screen(X, Y, client=client, timeout=0.3)
        cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=50)
        np.testing.assert_array_equal(fkf.screen(X, Y, client=client).scores, EXPECTED)


@pytest.mark.long
def test_workers_that_never_return_and_a_block_that_kills_them(new_cluster, tmp_path):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        new_cluster(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        deadly = da.zeros((200, 5)).map_blocks(lambda block: os._exit(1), meta=X[:0, :0])
        with pytest.raises(fkf.TransientError, match=r"dying while on block 0 \(columns 0 to 4\)"):
            fkf.screen(deadly, Y, client=client)
        client.wait_for_workers(1)
        cluster.scheduler.allowed_failures = 3
        run = pool.submit(fkf.screen, gated(tmp_path), Y, client=client, timeout=4)
        wait_for(lambda: busy_workers(tmp_path))
        cluster.scale(0)
        with pytest.raises(fkf.TransientError, match="no workers"):
            run.result(120)


@pytest.mark.long
def test_data_replaced_at_the_same_path_gives_new_scores(client, tmp_path):
    path, slicing, held = tmp_path / "X.zarr", fkf.slice_response(Y), []
    for values, expected in ((X, EXPECTED), (X[:, ::-1], EXPECTED[::-1])):
        zarr.create_array(path, data=values, chunks=(200, 4000), overwrite=True)
        held.append(client.compute(fkf.fused_scores(path, slicing)))  # The cluster keeps these.
        np.testing.assert_array_equal(held[-1].result(), expected)
        for source in (path, da.from_zarr(str(path))):
            np.testing.assert_array_equal(fkf.screen(source, Y, client=client).scores, expected)


def test_workers_must_have_this_version(client):
    def claim(version):
        import fkf_dask

        fkf_dask.__version__ = version

    client.run(claim, "0.0.1")
    try:
        with pytest.raises(fkf.InputError, match=r"has fkf-dask 0\.0\.1"):
            fkf.screen(X, Y, client=client)
    finally:
        client.run(claim, fkf.__version__)


def test_workers_must_see_the_data(client):
    fkf.convert(X[:, :9], "memory://only-on-the-driver.zarr", Y)
    with pytest.raises(fkf.InputError, match=r"Worker .* cannot read"):
        fkf.screen("memory://only-on-the-driver.zarr", client=client)


@pytest.mark.long
def test_the_dashboard_shows_our_tasks_under_readable_names(client, store):
    with get_task_stream(client) as stream:
        fkf.screen(store[0], client=client, slices=3, pvalues=True)
    names = {key_split(task["key"]) for task in stream.data}
    assert any(name.endswith("fkf-screening") for name in names)
    assert any(name.endswith("fkf-drawing-the-null") for name in names)
    assert all(re.fullmatch("(original-)?fkf-[a-z-]+", name) for name in names)
