"""HTTP, against a server on loopback that can list folders, fail, and ask for a signature."""

import json
import os
import re
import shutil
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import fkf_dask as fkf
from fkf_dask.storage import failures
from fkf_dask.storage.locations import Location
from fkf_dask.storage.urls import options_for, unsigned
from tests.pages import SET_UP, checked_report
from tests.support import forked, problem, summary
from tests.warned import CANNOT_LIST, allows

X, Y = problem()
EXPECTED = fkf.screen(X, Y).scores
SECRET = "s3cr3t%2Fvalue"


class Handler(SimpleHTTPRequestHandler):
    """Like Python's own, it ignores ranges. `get?id=NAME` is the file NAME."""

    def send_head(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        if server.failing and server.failing[0] in path:
            server.failing.pop(0)
            return self.send_error(503)
        if server.private and SECRET not in query + self.headers.get("Authorization", ""):
            return self.send_error(403)
        if path == "/get":
            self.path = "/" + parse_qs(query)["id"][0]
        return super().send_head()

    def send_error(self, code, *more):
        super().send_error(403 if code == 404 and self.server.private else code)  # As S3 does.

    def list_directory(self, path):
        return super().list_directory(path) if self.server.lists else self.send_error(404)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0, 0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.lists, server.private, server.failing = False, False, []
        server.handle_error = lambda *details: None  # A client may hang up.
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def site(server):
    return f"http://127.0.0.1:{server.server_port}"


@pytest.fixture
def files(tmp_path):
    fkf.convert(X, tmp_path / "ours.zarr")
    zarr.create_array(tmp_path / "plain.zarr", data=X, chunks=(60, 8))
    cube = xr.Dataset({"v": (("sample", "feature"), X)})
    cube.to_zarr(tmp_path / "group.zarr", zarr_format=2)
    np.save(tmp_path / "X.npy", X.copy("F"))
    pd.DataFrame(X).add_prefix("x").to_csv(tmp_path / "X.csv", index=False)
    pd.DataFrame(X).add_prefix("x").to_parquet(tmp_path / "X.parquet")
    return ["X.parquet", "ours.zarr", "plain.zarr", "group.zarr", "X.npy", "X.csv"]


def scores(*arguments, **options):
    return fkf.screen(*arguments, **options).scores


def test_stores_that_cannot_be_listed(site, tmp_path):
    X, y = problem()
    expected = fkf.screen(X, y).scores
    zarr.create_array(tmp_path / "plain.zarr", data=X)
    fkf.convert(X, tmp_path / "ours.zarr", y)
    with pytest.warns(fkf.ScreeningWarning, match="Cannot list"):
        np.testing.assert_array_equal(fkf.screen(f"{site}/plain.zarr", y).scores, expected)
    np.testing.assert_array_equal(fkf.screen(f"{site}/ours.zarr").scores, expected)
    with pytest.raises(fkf.InputError, match="cannot be listed"):
        fkf.screen(f"{site}/ours.zarr", checkpoint=tmp_path / "kept")
    for chunk in ("X/c/0/0", "column_0/c/0"):
        (tmp_path / "ours.zarr" / chunk).unlink()
        with pytest.raises(fkf.InputError, match=chunk):
            fkf.screen(f"{site}/ours.zarr")


@pytest.mark.long
def test_stores_behind_index_pages(server, site, files, tmp_path):
    server.lists, kept = True, {"checkpoint": tmp_path / "kept"}
    for name in files:
        np.testing.assert_array_equal(scores(f"{site}/{name}", Y, **kept), EXPECTED)
    assert fkf.screen(f"{site}/plain.zarr/", Y, **kept).run["blocks_scored"] == 0
    os.utime(tmp_path / "plain.zarr/c/0/1", (0, 0))
    assert fkf.screen(f"{site}/plain.zarr", Y, **kept).run["blocks_reused"] == 0
    with pytest.raises(fkf.InputError, match="is a web page"):
        fkf.screen(site, Y)
    shutil.copy(tmp_path / "X.csv", tmp_path / "table.html")  # As a script may label a table.
    np.testing.assert_array_equal(scores(f"{site}/table.html", Y), EXPECTED)


@pytest.mark.long
@allows(CANNOT_LIST)
@pytest.mark.parametrize("how", ["signature", "header"])
def test_private_data_on_a_cluster(how, server, site, files, client):
    server.private = True
    query = f"?sv=1&sig={SECRET}" if how == "signature" else ""
    options = {} if query else {"storage_options": {"headers": {"Authorization": SECRET}}}
    for name in files:
        found = scores(f"{site}/{name}{query}", Y, client=client, **options)
        np.testing.assert_array_equal(found, EXPECTED)
    with pytest.raises(fkf.InputError, match="permission denied") as caught:
        fkf.screen(f"{site}/ours.zarr?sv=1&sig=" + "outdated", Y)
    assert "sig=outdated" not in "".join(traceback.format_exception(caught.value))


@allows(CANNOT_LIST)
def test_a_brief_failure_is_retried_and_a_lasting_one_is_transient(server, site, files):
    for name, part in [
        *((name, name) for name in files),
        ("plain.zarr", "c/0"),
        ("ours.zarr", "c/0"),
    ]:
        server.failing = [part] * 3
        np.testing.assert_array_equal(scores(f"{site}/{name}", Y), EXPECTED)
        assert not server.failing
        server.failing = [part] * 999
        with pytest.raises(fkf.TransientError, match="503"):
            fkf.screen(f"{site}/{name}", Y)
    server.failing = []
    with pytest.raises(fkf.InputError, match="does not exist"):
        fkf.screen(f"{site}/absent.npy", Y)


def test_a_checkpoint_belongs_to_the_object_and_not_to_its_signature(site, tmp_path):
    for name, values in (("a", X), ("b", X[:, ::-1])):
        np.save(tmp_path / f"{name}.npy", values.copy("F"))
        os.utime(tmp_path / f"{name}.npy", (0, 0))
    run = partial(fkf.screen, y=Y, checkpoint=tmp_path / "kept")
    run(f"{site}/get?id=a.npy&X-Amz-Date=1&X-Amz-Signature={SECRET}")
    assert run(f"{site}/get?id=a.npy&X-Amz-Date=2&X-Amz-Signature=new").run["blocks_scored"] == 0
    other = run(f"{site}/get?id=b.npy&X-Amz-Date=2&X-Amz-Signature=new")
    np.testing.assert_array_equal(other.scores, EXPECTED[::-1])
    assert other.run["blocks_reused"] == 0 and "scored again" in " ".join(other.notes)
    for name, expected in (("a.npy", EXPECTED), ("b.npy", EXPECTED[::-1])):
        found = run(f"{site}/get", storage_options={"params": {"id": name}})
        np.testing.assert_array_equal(found.scores, expected)


@pytest.mark.long
def test_a_job_keeps_no_secret_and_knows_itself_under_a_new_signature(
    server, site, files, tmp_path
):
    server.private = True
    np.save(tmp_path / "y.npy", Y)
    (folder := tmp_path / "job").mkdir()
    said = ""
    for expiry, status in ((1, "done"), (2, "unchanged")):
        job = {
            "data": f"{site}/X.npy?sv=1&se={expiry}&sig={SECRET}",
            "response_file": f"{site}/y.npy?sv=1&se={expiry}&sig={SECRET}",
            "options": {"checkpoint": "kept", "storage_options": {"headers": {"Key": SECRET}}},
            "outputs": {"output": "top.csv", "save": "r.zarr", "report": "r.html"},
        }
        (folder / "job.yaml").write_text(json.dumps(job))
        done = forked("run", folder / "job.yaml", "--json")
        assert summary(done)["status"] == status
        said += done.stdout + done.stderr
    page = checked_report(folder / "r.html", fkf.load_result(folder / "r.zarr"))
    assert f"The data in {site}/X.npy" in page[SET_UP].text
    (folder / "job.yaml").unlink()
    for flags in ([SECRET], [f"no_such={SECRET}"], [f'{{"a": "{SECRET}"']):
        done = forked("screen", f"{site}/X.npy", "--storage-options", *flags, status=2)
        assert "storage" in done.stderr
        said += done.stderr
    stored = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert b"s3cr3t" not in stored + said.encode()


@pytest.mark.parametrize(
    ("query", "left"),
    [
        ("versionId=3&X-Amz-Credential=a&X-Amz-Security-Token=b&X-Amz-Signature=c", "versionId=3"),
        ("AWSAccessKeyId=a&Signature=b&Expires=1", ""),
        ("X-Goog-Date=1&generation=7&x-goog-signature=a", "generation=7"),
        ("GoogleAccessId=a&Expires=1&Signature=b", ""),
        ("sp=r&st=1&se=2&spr=https&sv=2024&sr=b&skoid=a&sig=b&snapshot=5", "snapshot=5"),
        ("st=NY&sp=cod&Expires=1", "st=NY&sp=cod&Expires=1"),
    ],
)
def test_only_a_signature_is_left_out_of_a_urls_identity(query, left):
    assert unsigned(f"https://host/a?{query}") == f"https://host/a?{left}"


def test_settings_may_be_filed_by_protocol_and_by_url():
    options = {"a": 0, "s3": {"a": 1, "b": 1}, "s3://open": {"b": 2}, "headers": {"c": 3}}
    found = [options_for(url, options) for url in ("s3://open/x", "s3://opened/x", "gs://open/x")]
    assert [(each["a"], each.get("b")) for each in found] == [(1, 2), (1, 1), (0, None)]
    assert all(each["headers"] == {"c": 3} for each in found)


@pytest.mark.long
@pytest.mark.parametrize("ours", [True, False])
def test_one_thread_has_several_requests_under_way(ours, server, site, tmp_path, monkeypatch):
    wide, y = problem(1000, 8000, dtype=np.float32)
    if ours:
        fkf.convert(wide, tmp_path / "X.zarr")
    else:
        zarr.create_array(tmp_path / "X.zarr", data=wide, chunks=(1000, 2000), compressors=None)
    server.lists, together, asked, answer = True, threading.Barrier(4), [], Handler.do_GET

    def only_together(handler):
        asked.append(handler.path)
        if re.search(r"/c/0/\d", handler.path):
            together.wait(60)
        answer(handler)

    monkeypatch.setattr(Handler, "do_GET", only_together)
    with dask.config.set(num_workers=1):
        np.testing.assert_array_equal(scores(f"{site}/X.zarr", y, memory="1GiB"), scores(wide, y))
    assert not together.broken and not [path for path in asked if "/.z" in path]


@pytest.mark.parametrize("change", ["nothing", "a file goes", "a folder goes", "a file comes"])
def test_expecting_the_earlier_files_changes_no_listing(server, site, tmp_path, change):
    server.lists = True
    for name in ("f/a/b/1", "f/a/b/2", "f/c/3", "f/4"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    folder = Location.of(f"{site}/f")
    earlier = folder.objects()
    {
        "nothing": list,
        "a file goes": (tmp_path / "f/a/b/2").unlink,
        "a folder goes": partial(shutil.rmtree, tmp_path / "f/a"),
        "a file comes": (tmp_path / "f/c/5").touch,
    }[change]()
    assert len(earlier) == 4 and folder.objects(earlier) == folder.objects()
    assert (folder.objects(earlier) == earlier) == (change == "nothing")
