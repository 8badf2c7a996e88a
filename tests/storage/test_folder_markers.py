"""The empty objects that Hadoop and the S3 console store for folders are no files."""

from pathlib import PurePosixPath

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from deltalake import write_deltalake

import fkf_dask as fkf
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location
from fkf_dask.storage.watching import Changed, Watch
from tests.support import long_except, problem

X, Y = problem(60, 8)
FRAME = pd.DataFrame(X).add_prefix("x")
ENDINGS = ("/", "_$folder$")


def screen(data, y=Y, **options):
    return fkf.screen(data, y, kernel="numpy", **options)


def put(bucket, key, content=b""):
    """Store an object under exactly this key."""
    name = bucket.removeprefix("s3://")
    fsspec.filesystem("s3").call_s3("put_object", Bucket=name, Key=key, Body=content)


def upload_with_markers(folder, bucket):
    for path in [folder, *folder.rglob("*")]:
        key = str(PurePosixPath(path.relative_to(folder.parent)))
        if path.is_file():
            put(bucket, key, path.read_bytes())
        else:
            for ending in ENDINGS:
                put(bucket, key + ending)


def write_parts(folder, ending):
    for site, part in (("a", FRAME[:30]), ("b", FRAME[30:])):
        (folder / f"site={site}").mkdir(parents=True)
        getattr(part, f"to_{ending}")(folder / f"site={site}/0.{ending}", index=False)


WRITERS = {
    "parquet": lambda folder: write_parts(folder, "parquet"),
    "csv": lambda folder: write_parts(folder, "csv"),
    "delta": lambda folder: write_deltalake(folder, FRAME),
    "store": lambda folder: fkf.convert(X, folder),
    "array": lambda folder: zarr.create_array(folder, data=X, chunks=(60, 4)),
    "group": lambda folder: xr.Dataset({"v": (("sample", "feature"), X)}).to_zarr(folder),
    "group2": lambda folder: xr.Dataset({"v": (("sample", "feature"), X)}).to_zarr(
        folder, zarr_format=2
    ),
}


@pytest.mark.filterwarnings("error::zarr.errors.ZarrUserWarning:zarr.core.group")
@pytest.mark.parametrize("kind", long_except(list(WRITERS), "group2"))
def test_a_folder_with_markers_reads_as_one_without(kind, bucket, tmp_path):
    WRITERS[kind](tmp_path / "t")
    upload_with_markers(tmp_path / "t", bucket)
    expected = screen(tmp_path / "t")
    patterns = ["t/*/*", "t/**"] if kind in ("parquet", "csv") else []
    for name in ("t", *patterns):
        result = screen(f"{bucket}/{name}", checkpoint=tmp_path / "kept")
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    assert screen(f"{bucket}/t/", checkpoint=tmp_path / "kept").run["blocks_scored"] == 0


@pytest.mark.long
@pytest.mark.parametrize("marker", ["t/", "t/site=a/", "t/site=a_$folder$", "t/site=empty/"])
def test_any_one_marker_among_parts(marker, bucket, tmp_path):
    write_parts(tmp_path / "t", "parquet")
    for part in tmp_path.glob("t/*/*"):
        put(bucket, part.relative_to(tmp_path).as_posix(), part.read_bytes())
    put(bucket, marker)
    np.testing.assert_array_equal(screen(f"{bucket}/t").scores, screen(tmp_path / "t").scores)


def test_a_marker_that_was_copied_to_a_disk_is_no_part(tmp_path):
    write_parts(tmp_path, "parquet")
    expected = screen(tmp_path).scores
    (tmp_path / "site=a_$folder$").touch()
    np.testing.assert_array_equal(screen(tmp_path).scores, expected)


@pytest.mark.long
def test_outputs_and_checkpoints_go_among_markers(bucket):
    for ending in ENDINGS:
        for folder in ("out", "out/r.zarr", "out/r.zarr/old", "out/kept"):
            put(bucket, folder + ending)
    result = screen(X, checkpoint=f"{bucket}/out/kept")
    assert not [note for note in result.notes if "checkpoint" in note]
    result.save(url := f"{bucket}/out/r.zarr")  # A folder with no file is free.
    put(bucket, "out/r.zarr/scores/")
    np.testing.assert_array_equal(fkf.load_result(url).scores, result.scores)
    result.save(url, force=True)
    place = Location.of(url)
    # Before 2026.2, s3fs drops a key's last slash, and so cannot delete such a marker.
    left = set() if place.fs.split_path("b/k/")[1] == "k/" else {"old/", "scores/"}
    assert place.objects().keys() - place.listing().keys() == {"/", *left}
    assert screen(X, checkpoint=f"{bucket}/out/kept").run["blocks_scored"] == 0


def test_the_watch_minds_files_and_not_markers(bucket):
    put(bucket, "t/site=a/0.csv", b"x\n1\n")
    put(bucket, "t/site=a/")
    watch = Watch()
    watch.add(folder := Location.of(f"{bucket}/t"))
    assert (folder / "site=a").kind() == "directory"
    assert list(folder.listing()) == ["site=a/0.csv"]
    for key in ("t/", "t/site=b/", "t/site=a_$folder$"):
        put(bucket, key)
    watch.check()
    put(bucket, "t/site=b/0.csv")
    with pytest.raises(Changed):
        watch.check()


def test_versions_are_the_earlier_releases_with_markers_and_question_marks(bucket):
    for key in ("t?1/", "t?1/c/", "t?1/c/0"):
        put(bucket, key)
    folder = Location.of(f"{bucket}/t?1")
    stamps = {
        name.removeprefix(f"{folder.path}/"): (
            *("0", "None", "None", info["ETag"], str(info["LastModified"]), "None", "None"),
        )
        for name, info in folder.fs.find(folder.path, detail=True).items()
    }
    assert list(stamps) == ["", "c/", "c/0"]
    expected = digest(f"{bucket}/t", sorted(stamps.items()), "://?1")
    assert folder.version() == expected
    Watch().add(folder)  # From here on the listing is cached.
    assert folder.version() == expected
