"""Conversions on a cluster, and after an interruption."""

import signal
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client

import fkf_dask as fkf
from fkf_dask.operations import chunk_writing
from fkf_dask.storage import drafts
from tests.support import command, finish, long_except, problem, start, wait_for

X, Y = problem(600, 4000, dtype=np.float32)
SPARSE = scipy.sparse.csc_array(X * (X > 0))
SOURCES = {
    "array": lambda path: X,
    "zarr": lambda path: zarr.create_array(path, data=X, chunks=(300, 70)) and path,
    "parquet": lambda path: pd.DataFrame(X).add_prefix("x").to_parquet(path) or path,
    "dask": lambda path: da.from_array(X, (600, 130)),
    "sparse": lambda path: SPARSE,
}


def stored(path):
    group = zarr.open_group(path, mode="r")
    if "X" in group:
        return group["X"][:]
    parts = tuple(group[f"X_{name}"][:] for name in ("data", "indices", "indptr"))
    return scipy.sparse.csc_array(parts, X.shape).toarray()


def hidden(folder):
    return [path.name for path in folder.glob(".*")]


class Writes(list):
    """The files that this process puts in drafts. It is interrupted after `most` of them."""

    most = None

    def __call__(self, root, name, *parts):
        if self.most is not None and len(self) >= self.most:
            raise KeyboardInterrupt
        self.append(name)
        drafts.put(root, name, *parts)


@pytest.fixture
def writes(monkeypatch):
    monkeypatch.setattr(chunk_writing, "put", writes := Writes())
    return writes


@pytest.mark.parametrize("name", long_except(SOURCES, "zarr", "sparse"))
def test_workers_write_the_chunks(name, tmp_path, client, writes):
    fkf.convert(SOURCES[name](tmp_path / "in"), tmp_path / "s.zarr", Y, client=client)
    expected = SPARSE.toarray() if name == "sparse" else X
    np.testing.assert_array_equal(stored(tmp_path / "s.zarr"), expected)
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "s.zarr").scores, fkf.screen(expected, Y).scores
    )
    assert not hidden(tmp_path) and (not writes or (name == "sparse" and len(writes) < 10))


@pytest.mark.parametrize("name", long_except(SOURCES, "array", "sparse"))
def test_an_interrupted_conversion_resumes_and_the_old_store_stays(name, tmp_path, writes):
    source, path = SOURCES[name](tmp_path / "in"), tmp_path / "s.zarr"
    options = {"memory": "30MiB" if name == "zarr" else "8MiB", "force": True}
    fkf.convert(source, tmp_path / "whole.zarr", **options)
    fkf.convert(-X[:, :9], path)
    every, writes.most = len(writes) - 1, len(writes) // 2
    writes.clear()
    with pytest.raises(KeyboardInterrupt):
        fkf.convert(source, path, **options)
    np.testing.assert_array_equal(stored(path), -X[:, :9])
    writes.most = None
    writes.clear()
    fkf.convert(source, path, **options)
    assert 0 < len(writes) < every and not hidden(tmp_path)
    np.testing.assert_array_equal(stored(path), SPARSE.toarray() if name == "sparse" else X)


def interrupted(source, path, writes, memory="8MiB"):
    writes.most = len(writes) + 6
    with pytest.raises(KeyboardInterrupt):
        fkf.convert(source, path, memory=memory)
    writes.most = None
    assert hidden(path.parent)


def test_a_sparse_conversion_resumes_in_other_blocks(tmp_path, writes):
    interrupted(SPARSE, tmp_path / "s.zarr", writes)
    fkf.convert(SPARSE, tmp_path / "s.zarr", memory="21MiB")
    np.testing.assert_array_equal(stored(tmp_path / "s.zarr"), SPARSE.toarray())


def test_nothing_of_another_version_of_the_source_is_kept(tmp_path, writes):
    np.save(source := tmp_path / "X.npy", -X.copy("F"))
    interrupted(source, tmp_path / "s.zarr", writes)
    np.save(source, X.copy("F"))
    fkf.convert(source, tmp_path / "s.zarr", memory="8MiB")
    np.testing.assert_array_equal(stored(tmp_path / "s.zarr"), X)
    assert not hidden(tmp_path)


def test_a_draft_that_has_lost_a_chunk_is_never_published(tmp_path, writes):
    interrupted(X, path := tmp_path / "s.zarr", writes)
    for chunk in tmp_path.glob(".*/files/X/c/0/*"):
        chunk.unlink()
    with pytest.raises(fkf.TransientError, match="has lost"):
        fkf.convert(X, path, memory="8MiB")
    assert not list(tmp_path.iterdir())
    fkf.convert(X, path, memory="8MiB")
    np.testing.assert_array_equal(stored(path), X)


def test_conversions_at_the_same_time_leave_one_whole_store(tmp_path):
    path = tmp_path / "s.zarr"
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda A: fkf.convert(A, path, memory="8MiB", force=True), [X, X, -X]))
    assert any(np.array_equal(stored(path), A) for A in (X, -X)) and not hidden(tmp_path)


def test_workers_that_cannot_reach_the_store(tmp_path, client):
    np.save(tmp_path / "X.npy", X[:, :9])
    url, lazy = f"memory://{tmp_path.name}/s.zarr", da.from_array(X[:, :9], (600, 4))
    with pytest.raises(fkf.InputError, match=r"Worker .* cannot write beside"):
        fkf.convert(tmp_path / "X.npy", url, client=client)
    with Client(client.scheduler.address):  # One that is only active is passed over.
        for source in (tmp_path / "X.npy", lazy):
            fkf.convert(source, url, Y, force=True)
    np.testing.assert_array_equal(fkf.screen(url).scores, fkf.screen(X[:, :9], Y).scores)


@pytest.mark.long
def test_the_command_resumes_on_a_cluster_after_a_kill(tmp_path, client):
    big = np.tile(X, 12)
    np.save(source := tmp_path / "X.npy", big.copy("F"))
    arguments = ("convert", source, tmp_path / "s.zarr", "--memory", "2MiB")
    arguments += ("--scheduler", client.scheduler.address)
    process = start(*arguments)
    wait_for(lambda: list(tmp_path.glob(".*/done/*/*/*.block")))
    process.kill()
    finish(process, -signal.SIGKILL)
    assert not (tmp_path / "s.zarr").exists()
    assert "Reused" in command(*arguments).stderr
    np.testing.assert_array_equal(stored(tmp_path / "s.zarr"), big)
    assert not hidden(tmp_path)
