"""Nothing waits for ever on a cluster, and work that is merely slow is not given up."""

import asyncio
import os
import signal
import time

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from tests.support import problem, wait_for

X, Y = problem()
EXPECTED = fkf.screen(X, Y).scores


@pytest.fixture(scope="module")
def cluster(new_cluster):
    with new_cluster(1) as cluster:
        yield cluster


@pytest.fixture
def lone(cluster):
    """The default client of one worker with one thread."""
    with Client(cluster) as client:
        yield client


def test_inside_a_task(lone, tmp_path):
    fkf.convert(X, tmp_path / "s.zarr")
    sources = [lambda X=X: X, lambda: tmp_path / "s.zarr", lambda X=X: da.from_array(X, 20)]
    sources.append(lambda X=X: dd.from_pandas(pd.DataFrame(X), 2))
    options = {"pvalues": True, "permutations": 999, "timeout": 60}
    tasks = lone.map(lambda source, y=Y: fkf.screen(source(), y, **options), sources)
    results = [task.result(120) for task in tasks]
    assert [result.run["workers"] for result in results] == [0, 1, 1, 1]
    for result in results:
        np.testing.assert_array_equal(result.scores, EXPECTED)


@pytest.mark.long
def test_cross_validation_with_joblibs_dask_backend(lone):
    model = make_pipeline(fkf.FusedKolmogorovFilter(4), LinearRegression())
    expected = cross_val_score(model, X, Y, cv=3)
    with joblib.parallel_config("dask"):
        np.testing.assert_allclose(cross_val_score(model, X, Y, cv=3, n_jobs=2), expected)


def gives_up(cause, *arguments):
    start = time.monotonic()
    with pytest.raises(fkf.TransientError, match=cause):
        fkf.screen(*arguments, timeout=1)
    assert time.monotonic() - start < 30  # Against the default of 300.


@pytest.mark.long
def test_a_worker_paused_for_memory(lone):
    def limit(dask_worker, share):
        dask_worker.memory_manager.memory_pause_fraction = share

    lone.run(limit, share=1e-9)
    try:
        wait_for(
            lambda: lone.run(lambda dask_worker: dask_worker.status.name == "paused").popitem()[1]
        )
        gives_up("paused for lack of memory", X, Y)
        gives_up("paused", X, da.from_array(Y))
        gives_up("paused", dd.from_pandas(pd.DataFrame(X), 2), Y)
    finally:
        lone.run(limit, share=0.8)


@pytest.mark.long
def test_a_worker_stuck_on_a_block_or_on_other_work(lone, tmp_path):
    def stall(block=None):
        while not (tmp_path / "open").exists():
            time.sleep(0.1)
        return block

    try:
        gives_up("are stuck", da.from_array(X).map_blocks(stall, meta=X[:0, :0]), Y)
        gives_up("held by other work", X, Y)
    finally:
        (tmp_path / "open").touch()


@pytest.mark.long
def test_a_frozen_worker(lone):
    (pid,) = lone.run(os.getpid).values()

    def freeze(block):
        os.kill(os.getpid(), signal.SIGSTOP)
        return block

    try:
        gives_up("stuck", da.from_array(X).map_blocks(freeze, meta=X[:0, :0]), Y)
        gives_up("has not answered", X, Y)
    finally:
        os.kill(pid, signal.SIGCONT)


@pytest.mark.long
def test_a_block_that_computes_for_longer_than_the_timeout(lone):
    def toil(block):
        end = time.monotonic() + 4
        while time.monotonic() < end:
            np.sort(np.arange(10**5))
        return block

    slow = da.from_array(X).map_blocks(toil, meta=X[:0, :0])
    np.testing.assert_array_equal(fkf.screen(slow, Y, timeout=2.5).scores, EXPECTED)


def test_an_asynchronous_client_is_refused_with_a_remedy_that_works(cluster):
    async def main():
        async with Client(cluster.scheduler_address, asynchronous=True) as client:
            for given in (None, client):
                with pytest.raises(fkf.InputError, match=r"asyncio\.to_thread"):
                    fkf.screen(X, Y, client=given)
            return await asyncio.to_thread(fkf.screen, X, Y, client=client)

    np.testing.assert_array_equal(asyncio.run(main()).scores, EXPECTED)
