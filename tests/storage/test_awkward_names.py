"""Names with wildcards and URL syntax in them mean themselves, on a disk and in a bucket."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.cli.job_file import load_job
from fkf_dask.cli.running import run_job
from fkf_dask.storage import atomic
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import output_lock
from fkf_dask.storage.urls import options_for
from tests.support import long_except, problem

X, Y = problem(60, 8)
#: Each piece of a name, and what a pattern or a URL parser would take it for.
MISTAKEN_FOR = {"[1]": "1", "*": "all", "?": "q", "#1": "", "%41": "A", " ": "%20"}


def screen(data, y=Y, **options):
    return fkf.screen(data, y, kernel="numpy", **options)


@pytest.fixture
def root(request, tmp_path):
    """An empty folder: "disk" or "s3"."""
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/out"
    (tmp_path / "out").mkdir()
    return str(tmp_path / "out")


def put(url, content):
    file = Location.of(url)
    if file.is_local:
        os.makedirs(file.parent.path, exist_ok=True)
    file.fs.pipe_file(file.path, content)


def as_csv(values):
    return pd.DataFrame(values).add_prefix("x").to_csv(index=False).encode()


def awkward_name(seed):
    """Return a name made of some awkward pieces, and the names that it could be mistaken for.

    Seed 0 gives one piece, and seed 5 all six.
    """
    rng = np.random.default_rng(seed)
    pieces = rng.permutation(list(MISTAKEN_FOR))[: 1 + seed % len(MISTAKEN_FOR)].tolist()
    name = "run" + "".join(pieces)
    as_pattern = [MISTAKEN_FOR[piece] if piece in ("[1]", "*", "?") else piece for piece in pieces]
    mistaken = {
        "run" + "".join(as_pattern),
        "run" + "".join(MISTAKEN_FOR[piece] for piece in pieces),
        name.partition("?")[0],
        name.partition("#")[0],
    }
    return name, sorted(mistaken - {name})


def add_neighbours(root, stems):
    """Put a file wherever an output of these stems has one, and return the folder's listing."""
    for stem in stems:
        for name in (
            *(f"{stem}.zarr/{key}" for key in ("zarr.json", "scores/c/0", "X/c/0/0")),
            *(f"{stem}{ending}" for ending in (".csv", ".parquet", ".html", ".kept/format.json")),
            f".{stem}.zarr.lock",
            f".{stem}.csv.receipt.json",
        ):
            put(f"{root}/{name}", name.encode())
    return Location.of(root).listing()


def check_only_added(root, before, outputs):
    """The files of `before` are untouched, and all others belong to the `outputs`."""
    after = Location.of(root).listing()
    assert {name: after.get(name) for name in before} == before
    assert {name.partition("/")[0] for name in after.keys() - before.keys()} == set(outputs)


@pytest.mark.parametrize("root", ["disk", "s3"], indirect=True)
def test_replacing_a_result_spares_the_neighbour_that_its_name_matches(root):
    before = add_neighbours(root, ["run1"])
    screen(X[::-1]).save(url := f"{root}/run[1].zarr")
    screen(X).save(url, force=True)
    np.testing.assert_array_equal(fkf.load_result(url).scores, screen(X).scores)
    check_only_added(root, before, ["run[1].zarr"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("root", "seed"),
    [*(("disk", seed) for seed in range(6)), ("s3", 2), ("s3", 5)],
    indirect=["root"],
)
def test_every_output_is_written_replaced_and_read_under_its_very_name(root, seed, tmp_path):
    name, mistaken = awkward_name(seed)
    root = f"{root}/{name}"  # The folder's name is awkward too.
    stem = f"{root}/{name}"
    before = add_neighbours(root, [*mistaken, *(f"store-{other}" for other in mistaken)])
    store = f"{root}/store-{name}.zarr"
    outputs = {
        "output": f"{stem}.csv",
        "save": f"{stem}.zarr",
        "subset": f"{stem}.parquet",
        "report": f"{stem}.html",
    }
    options = {"checkpoint": f"{stem}.kept", "kernel": "numpy", "d": 2}
    job = {"data": store, "options": options, "outputs": outputs | {"force": True}}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    for values in (X[:, ::-1], X):
        fkf.convert(values, store, Y, force=True)
        run_job(load_job(str(tmp_path / "job.yaml")), quiet=True, repeatable=True)
    expected = screen(X, d=2)
    np.testing.assert_array_equal(fkf.load_result(outputs["save"]).scores, expected.scores)
    with Location.of(outputs["output"]).open() as file:
        assert pd.read_csv(file)["index"].tolist() == expected.selected.tolist()
    subset = screen(outputs["subset"], "response")
    np.testing.assert_array_equal(subset.scores, expected.scores[expected.selected])
    assert b"<html" in Location.of(outputs["report"]).read()
    assert fkf.screen(store, **options).run["blocks_scored"] == 0
    endings = (".csv", ".zarr", ".parquet", ".html", ".kept")
    written = [name + ending for ending in endings]
    check_only_added(root, before, [*written, f"store-{name}.zarr", f".{name}.csv.receipt.json"])


@pytest.mark.long
@pytest.mark.parametrize("root", ["s3"], indirect=True)
def test_a_failed_upload_removes_only_its_files_and_an_expired_lock_is_cleared(root, monkeypatch):
    before = add_neighbours(root, ["run1"])
    url = f"{root}/run[1].zarr"

    def refuse(draft):
        raise fkf.InputError("refused")

    with monkeypatch.context() as patch, pytest.raises(fkf.InputError, match="refused"):
        patch.setattr(atomic.Draft, "check_complete", refuse)
        fkf.convert(X, url, Y)
    check_only_added(root, before, [])
    put(output_lock(Location.of(url)).url, b"0")
    put(f"{url}/X/c/0/0", b"what a killed run left")
    fkf.convert(X, url, Y, force=True)
    np.testing.assert_array_equal(screen(url, None).scores, screen(X).scores)
    check_only_added(root, before, ["run[1].zarr"])


@pytest.mark.parametrize("root", long_except(["disk", "s3"], "disk"), indirect=True)
def test_an_input_is_a_pattern_only_where_nothing_has_its_name(root):
    for name, values in {
        "t[1].csv": X,
        "t1.csv": X[:, ::-1],
        "t?.csv": -X[::-1],
        "run[1]/part-1.csv": X[:30],
        "run[1]/part-2.csv": X[30:],
        "run1/part-1.csv": X[::-1],
        "run1/other.csv": X[::-1],
    }.items():
        put(f"{root}/{name}", as_csv(values))
    for name, values in {
        "t[1].csv": X,
        "t?.csv": -X[::-1],
        "t[0-9].csv": X[:, ::-1],
        "run[1]": X,
        "run[1]/part-*.csv": X,
        "run[1]/part-?.csv": X,
        "run[0-9]/part-*.csv": X[::-1],
    }.items():
        np.testing.assert_array_equal(screen(f"{root}/{name}").scores, screen(values).scores, name)
    with pytest.raises(fkf.InputError, match="does not exist"):
        screen(f"{root}/run[1]/other.csv")


def test_a_local_folder_with_two_colons_is_no_chained_url(tmp_path):
    screen(X).save(path := tmp_path / "a::b" / "r.zarr")
    np.testing.assert_array_equal(fkf.load_result(path).scores, screen(X).scores)


def test_a_question_mark_starts_a_query_only_in_http_or_before_a_version(bucket):
    key = Location.of(f"{bucket}/why?.csv")
    assert (key.name, key.query, str(key)) == ("why?.csv", "", f"{bucket}/why?.csv")
    assert options_for("s3://b/why?/x", {"s3://b/why": {"anon": True}}) == {}
    version = Location.of(f"{bucket}/X.npy?versionId=3")
    assert (version.name, version.query) == ("X.npy", "versionId=3")
    with pytest.raises(fkf.InputError, match="can only be read"):
        screen(X).save(f"{bucket}/r.zarr?versionId=3")
    assert "s3cr3t" not in str(Location.of(f"{bucket}/X.npy?X-Amz-Signature=s3cr3t"))
    for url in ("http://127.0.0.1/X.npy?s3cr3t", "simplecache::http://127.0.0.1/X.npy?s3cr3t"):
        web = Location.of(url)  # This makes no request.
        assert (web.name, web.query) == ("X.npy", "s3cr3t") and "s3cr3t" not in str(web)
