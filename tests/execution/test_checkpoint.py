import os
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

import fkf_dask as fkf
from fkf_dask.execution.checkpoint import remaining_blocks
from tests.support import FIXTURES, SLOW_SLICES, command, full_disk, problem
from tests.warned import MISSING_RESPONSE, RESPONSE_AS_FEATURE, allows


def test_a_rerun_with_another_plan_scores_only_the_rest(store, tmp_path, client):
    path, expected = store
    options = {"slices": SLOW_SLICES, "checkpoint": tmp_path, "kernel": "numpy"}
    total = fkf.screen(path, memory="32MiB", **options).run["blocks_scored"]
    lost, damaged, emptied = sorted(tmp_path.glob("*/*.block"))[2:7:2]
    lost.unlink()
    damaged.write_bytes(b"\1" + damaged.read_bytes()[1:])
    emptied.write_bytes(b"")
    with pytest.warns(fkf.ScreeningWarning, match="2 damaged blocks"):
        result = fkf.screen(path, client=client, **options)
    np.testing.assert_array_equal(result.scores, expected)
    assert result.run["blocks_reused"] == total - 3 and result.run["blocks_scored"] <= 6


def test_remaining_blocks_cover_exactly_what_is_not_done():
    edges, blocks = remaining_blocks(np.array([0, 10, 20, 30]), [(0, 4), (4, 12), (25, 27)])
    assert [(edges[b], edges[b + 1]) for b in blocks] == [(12, 20), (20, 25), (27, 30)]


@allows(MISSING_RESPONSE, RESPONSE_AS_FEATURE)
@pytest.mark.parametrize("form", ["array", "zarr", "dask", "npy", "csv"])
@pytest.mark.long
def test_a_checkpoint_of_anything_else_is_never_reused(form, tmp_path):
    X, y = problem()

    def written(values):
        if form in ("zarr", "dask"):
            array = zarr.open_array(
                tmp_path / "X.zarr", mode="a", shape=X.shape, chunks=(60, 5), dtype=float
            )
            array[:] = values
            return array if form == "zarr" else da.from_zarr(str(tmp_path / "X.zarr"))
        if form == "array":
            return values
        path = tmp_path / f"X.{form}"
        (np.save if form == "npy" else np.savetxt)(path, values)
        os.utime(path, (0, 0))  # As after a copy that preserves times.
        return path

    def reused(source, response, **options):
        result = fkf.screen(source, response, checkpoint=tmp_path / "kept", **options)
        np.testing.assert_array_equal(result.scores, fkf.screen(source, response, **options).scores)
        return result.run["blocks_reused"] > 0

    source = written(X)
    assert not reused(source, y)
    assert reused(source, y, d=3)
    assert not reused(source, y[::-1])
    assert not reused(source, np.r_[np.nan, y[1:]])
    for options in (
        {"slices": [2]},
        {"missing": "omit"},
        {"exclude": "x0"},
        {"method": "sis"},
        {"per_scheme": True},
    ):
        assert not reused(source, y, **options)
    X[:, -1] = y
    assert not reused(written(X), y)


def test_version_1_opens(tmp_path):
    X, y = np.arange(240).reshape(60, 4) * 7 % 61, np.arange(60)
    result = fkf.screen(
        X, y, checkpoint=shutil.copytree(FIXTURES / "v1" / "checkpoint", tmp_path / "c")
    )
    assert (result.run["blocks_reused"], result.run["blocks_scored"]) == (1, 0)
    np.testing.assert_array_equal(result.scores, fkf.screen(X, y).scores)


@pytest.mark.long
def test_a_full_disk_leaves_no_draft_and_a_killed_runs_are_cleared(store, tmp_path):
    done = command("screen", store[0], "--checkpoint", tmp_path, status=75, **full_disk(1000))
    (folder,) = tmp_path.iterdir()
    assert "disk is full" in done.stderr and os.listdir(folder) == ["format.json"]
    for name, time in (("a", (0, 0)), ("b", None)):
        (folder / f".{name * 32}").touch()
        os.utime(folder / f".{name * 32}", time)
    fkf.screen(store[0], checkpoint=tmp_path)
    assert [path.name[1] for path in folder.glob(".*")] == ["b"]
