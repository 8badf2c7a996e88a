"""Chained URLs; and, simulated, Windows' paths, Azure's stamps and a disk without locks."""

import errno
import fcntl
import ntpath
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import fkf_dask as fkf
from fkf_dask.cli.job_file import load_job
from fkf_dask.cli.running import run_job
from fkf_dask.formats.omics.plink import companions
from fkf_dask.formats.parts import folder_keys
from fkf_dask.storage import locations
from fkf_dask.storage.atomic import check_no_overlap
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import exclusive
from tests.support import problem

X, Y = problem()
EXPECTED = fkf.screen(X, Y).scores


def archive(folder, name, values):
    fkf.convert(values, folder / name / "ours.zarr", force=True)
    zarr.create_array(folder / name / "plain.zarr", data=values, chunks=(60, 8), overwrite=True)
    pd.DataFrame(values).add_prefix("x").to_csv(folder / name / "X.csv", index=False)
    return shutil.make_archive(folder / name, "zip", folder / name)


def test_chained_urls(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in (("a", X), ("b", X[:, ::-1]), ("a", X[::-1])):
        expected = fkf.screen(values, Y).scores
        path = archive(tmp_path, name, values)
        for url in (
            f"zip://ours.zarr::{name}.zip",
            f"zip://plain.zarr::file://{path}",
            f"zip://X.csv::{path}",
            f"simplecache::file://{tmp_path}/{name}/ours.zarr",
        ):
            found = fkf.screen(url, Y, client=client, checkpoint="kept")
            np.testing.assert_array_equal(found.scores, expected, url)
    assert fkf.screen("zip://ours.zarr::a.zip", Y, checkpoint="kept").run["blocks_scored"] == 0
    root = shutil.make_archive("root", "zip", tmp_path / "a" / "plain.zarr")
    np.testing.assert_array_equal(fkf.screen(f"zip://::{root}", Y).scores, expected)
    with pytest.raises(fkf.InputError, match="overlaps"):
        fkf.convert("zip://X.csv::a.zip", "a.zip", force=True)
    with pytest.raises(fkf.InputError, match="no such file"):
        fkf.screen("zip://X.csv::absent.zip", Y)


def test_a_version_is_the_first_releases_wherever_that_told_objects_apart():
    (place := Location.of("memory://versions/a")).fs.pipe_file(place.path, b"abc")
    stamps = ("3", "None", str(place.fs.info(place.path)["created"]), *["None"] * 4)
    assert place.version() == digest("memory:///versions/a", [("", stamps)])


@pytest.mark.parametrize("stamp", ["etag", "last_modified"])
def test_azures_stamps_and_accounts_count(stamp):
    class Azure(MemoryFileSystem):
        def info(self, path):
            return {"name": path, "type": "file", "size": 3, stamp: next(stamps)}

    versions = set()
    for account, value in (("a", "1"), ("a", "2"), ("b", "2")):
        stamps = iter([value] * 9)
        versions.add(Location(Azure(account_name=account), "box/x").version())
    assert len(versions) == 3


def test_windows_paths(monkeypatch):
    monkeypatch.setattr(locations, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))
    bed = Location.of(r"C:\data\set.bed")
    assert [place.path for place in companions(bed)] == [r"C:\data\set.bim", r"C:\data\set.fam"]
    assert Location.of(r"C:\out\top.csv").beside(".receipt").path == r"C:\out\.receipt"
    assert (Location.of(r"C:\data\s.zarr") / "X/c").name == "c"
    with pytest.raises(fkf.InputError, match="overlaps"):
        check_no_overlap([Location.of(r"c:\DATA\s.zarr\top.csv")], [Location.of("C:/data/s.zarr")])
    check_no_overlap([Location.of(r"C:\data\s.zarr2")], [Location.of(r"C:\data\s.zarr")])
    match = bed.with_path("C:/run=1/t/site=north/0.csv")  # fsspec's matches have forward slashes.
    keys = folder_keys(Location.of(r"C:\run=1\t\*\*.csv"), [match], [1])
    assert keys.to_dict("list") == {"site": ["north"]}


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK])
def disk(request, monkeypatch):
    def flock(*arguments):
        raise OSError(request.param, "no locks here")

    if request.param:
        monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.usefixtures("disk")
def test_outputs_are_written_with_or_without_flock_and_no_lock_is_awaited_for_ever(tmp_path):
    fkf.convert(X, tmp_path / "s.zarr", Y)
    text = "data: s.zarr\noptions: {timeout: 0.1}\noutputs: {output: out/top.csv, save: out/r.zarr}"
    (tmp_path / "job.yaml").write_text(text)
    (tmp_path / "out").mkdir()
    job = load_job(str(tmp_path / "job.yaml"))
    held = exclusive(Location.of(tmp_path / "out/top.csv"), 1)
    with held, pytest.raises(fkf.TransientError, match="Another run has held"):
        run_job(job, quiet=True, repeatable=True)
    (stale := tmp_path / "out/..top.csv.publishing.lock").touch()
    os.utime(stale, (0, 0))
    run_job(job, quiet=True, repeatable=True)
    stale.unlink(missing_ok=True)
    assert sorted(os.listdir(tmp_path / "out")) == [".top.csv.receipt.json", "r.zarr", "top.csv"]
    np.testing.assert_array_equal(fkf.load_result(tmp_path / "out/r.zarr").scores, EXPECTED)


def test_a_pipe_is_refused_and_not_awaited(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(fkf.InputError, match="is a pipe"):
        fkf.screen(tmp_path / "pipe.csv", Y)
