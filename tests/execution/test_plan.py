"""The memory budget: what is planned, what is refused, and what is really used."""

import re
import tracemalloc
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from zarr.storage import LocalStore

import fkf_dask as fkf
from fkf_dask.base.options import RunOptions
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.execution import collectors
from fkf_dask.execution.plan import Workspace, plan_blocks
from fkf_dask.execution.runtime import Runtime
from fkf_dask.storage.locations import Location
from tests.support import annotated, long_except, problem
from tests.warned import TEMPORARY_COPY, allows

X, Y = problem(1200, 12_000, dtype=np.float32)
BUDGET = 48 * 2**20
CSR = scipy.sparse.csr_matrix(X[:, :5400])  # With its indices, as large as the rest.
LAYOUTS = {
    "columns": lambda p: zarr.create_array(p, data=X, chunks=(1200, 500), compressors=None),
    "tiles": lambda p: zarr.create_array(p, data=X, chunks=(300, 300)),
    "shards": lambda p: zarr.create_array(p, data=X, chunks=(200, 200), shards=(600, 3000)),
    "rows": lambda p: zarr.create_array(p, data=X, chunks=(50, 12_000), compressors=None),
    "c.npy": lambda p: np.save(p, X) or p,
    "parquet": lambda p: pd.DataFrame(X).add_prefix("x").to_parquet(p) or p,
    "store": lambda p: fkf.convert(X, p) or p,
    "dask rows": lambda p: da.from_array(X, (50, 12_000)).map_blocks(np.copy),
    "csr.h5ad": lambda p: annotated(CSR).write_h5ad(p) or p,
}


@pytest.fixture(scope="module")
def expected():
    return fkf.screen(X, Y, kernel="numpy").scores


@pytest.mark.long
@allows(TEMPORARY_COPY)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_peak_stays_in_the_budget(layout, tmp_path, expected):
    source = LAYOUTS[layout](tmp_path / layout)
    options = {"memory": BUDGET, "temp_dir": tmp_path / "temp"}
    tracemalloc.start()
    result = fkf.screen(source, Y, kernel="numpy", **options)
    fkf.convert(source, tmp_path / "converted.zarr", Y, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < BUDGET < min(X.nbytes, CSR.data.nbytes + CSR.indices.nbytes)
    expected = expected[: CSR.shape[1]] if layout == "csr.h5ad" else expected
    np.testing.assert_array_equal(result.scores, expected)
    converted = fkf.screen(tmp_path / "converted.zarr", kernel="numba")
    np.testing.assert_array_equal(converted.scores, expected)
    if layout in ("rows", "dask rows", "csr.h5ad"):
        assert "temporary column-chunked copy" in result.warnings[0]
    assert not list(tmp_path.glob("temp/*"))


@allows(TEMPORARY_COPY)
@pytest.mark.parametrize("layout", long_except(["rows", "tiles"], "rows"))
def test_no_stored_chunk_is_read_many_times(layout, tmp_path, monkeypatch):
    array, reads, get = LAYOUTS[layout](tmp_path / layout), Counter(), LocalStore.get

    async def counting(self, key, *arguments, **options):
        reads[key] += 1
        return await get(self, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", counting)
    fkf.screen(array, Y, memory=BUDGET)
    assert len(reads) == array.nchunks and max(reads.values()) <= 2


@pytest.mark.long
def test_a_temporary_copy_on_a_cluster(tmp_path, client, expected):
    with pytest.warns(fkf.ScreeningWarning, match="temporary"):
        result = fkf.screen(LAYOUTS["rows"](tmp_path / "rows"), Y, memory=BUDGET, client=client)
    np.testing.assert_array_equal(result.scores, expected)


def test_a_budget_that_cannot_work_is_refused_with_one_that_can(expected):
    with pytest.raises(fkf.InputError, match="Raise memory") as caught:
        fkf.screen(X[:, :9], Y, memory="1MiB")
    needed = re.search(r"to (\S+) or more", str(caught.value))[1]
    np.testing.assert_array_equal(fkf.screen(X[:, :9], Y, memory=needed).scores, expected[:9])


def test_the_default_budget_comes_from_the_workers(client):
    limit = min(w["memory_limit"] for w in client.scheduler_info()["workers"].values())
    assert Runtime.of(client, RunOptions()).memory == limit // 2


def test_a_billion_columns_plan_lazily_and_limits_refuse_at_once(tmp_path, monkeypatch):
    huge = zarr.create_array(
        tmp_path / "X.zarr", shape=(1000, 10**9), chunks=(1000, 2000), dtype="f4"
    )
    monkeypatch.setattr(collectors, "memory_limit", lambda: 2**34)
    with dask.config.set(num_workers=2), pytest.warns(fkf.ScreeningWarning, match="500,000 chunks"):
        lazy = fkf.fused_scores(huge, fkf.slice_response(range(1000)), memory="2GiB")
        with pytest.raises(fkf.InputError, match="on the driver"):
            fkf.screen(huge, range(1000))
    assert lazy.shape == (10**9,) and lazy.npartitions <= 60_000


@pytest.mark.parametrize("megabytes", [40, 150, 400, 1000, 8000])
@pytest.mark.parametrize("cluster", [None, object()])
@pytest.mark.parametrize("place", ["/disk", "http://127.0.0.1:1/never-asked"])
def test_pieces_on_their_way_count_against_the_budget(megabytes, cluster, place):
    matrix = ArrayMatrix(np.broadcast_to(np.float32(0), (1000, 10**7)))
    matrix.location, matrix.chunks = Location.of(place), (1000, 2000)
    runtime = Runtime(RunOptions(), megabytes * 2**20, threads=2, client=cluster)
    plan = plan_blocks(matrix, Workspace(lambda width: 2**22, 12), runtime)
    piece, block = (int(np.diff(edges).max()) for edges in (plan.pieces, plan.edges))
    held = (1 + plan.ahead) * (3 if "http" in place else 1) + (block > piece)
    assert plan.concurrency * (held * piece * 4000 + 12 * block + 2**22) <= runtime.memory
    assert np.isin(plan.edges, plan.pieces).all() and plan.edges[-1] == 10**7
    assert (plan.ahead > 0) == ("http" in place and megabytes >= 150)
