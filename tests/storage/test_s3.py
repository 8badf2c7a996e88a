"""S3, against moto on loopback, behind a filter that can fail requests."""

import logging
import threading
import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import fkf_dask as fkf
from fkf_dask.storage import locations
from tests.support import command, forked, problem, summary

X, Y = problem(100, 300)
EXPECTED = fkf.screen(X, Y).scores


class Faulty:
    def __init__(self):
        self.app, self.failures, self.answer = (
            DomainDispatcherApplication(create_backend_app),
            0,
            "",
        )

    def __call__(self, request, respond):
        if self.failures and request["REQUEST_METHOD"] == "GET" and "/c/0/" in request["PATH_INFO"]:
            self.failures -= 1
            status, code = self.answer.split()
            respond(f"{status} {code}", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]
        return self.app(request, respond)


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    served = make_server("127.0.0.1", 0, faulty := Faulty(), threaded=True)
    threading.Thread(target=served.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{served.server_port}")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")  # So that the retries under test are ours.
        yield faulty
    served.shutdown()


@pytest.fixture
def bucket(server):
    server.failures = 0
    fsspec.filesystem("s3").mkdir(name := f"b{uuid.uuid4().hex}")
    return f"s3://{name}"


def test_a_job_whose_store_checkpoint_and_outputs_are_all_on_s3(bucket, tmp_path):
    fkf.convert(X, f"{bucket}/X.zarr", Y)
    (tmp_path / "job.yaml").write_text(
        f"data: {bucket}/X.zarr\noptions: {{checkpoint: '{bucket}/kept'}}\n"
        "cluster: {workers: 1}\n"
        f"outputs: {{output: '{bucket}/top.csv', save: '{bucket}/r.zarr'}}\n"
    )
    done = command("run", tmp_path / "job.yaml")
    assert summary(forked("run", tmp_path / "job.yaml", "--json"))["status"] == "unchanged"
    again = fkf.screen(f"{bucket}/X.zarr", checkpoint=f"{bucket}/kept")
    assert again.run["blocks_scored"] == 0
    np.testing.assert_array_equal(fkf.load_result(f"{bucket}/r.zarr").scores, EXPECTED)
    assert pd.read_csv(f"{bucket}/top.csv")["index"].tolist() == again.selected.tolist()
    fs = fsspec.filesystem("s3", use_listings_cache=False)
    everything = b"".join(fs.cat(fs.find(bucket)).values()) + done.stderr.encode()
    assert b"dummy-secret" not in everything


def test_replacing_a_store_leaves_nothing_of_the_old_one(bucket):
    fkf.screen(X, Y, per_scheme=True).save(f"{bucket}/r.zarr")
    with pytest.raises(fkf.InputError, match="exists"):
        fkf.screen(X, Y).save(f"{bucket}/r.zarr")
    fkf.screen(X, Y).save(f"{bucket}/r.zarr", force=True)
    names = fsspec.filesystem("s3", use_listings_cache=False).find(bucket)
    assert all("/r.zarr/" in name and "scheme" not in name for name in names)
    np.testing.assert_array_equal(fkf.load_result(f"{bucket}/r.zarr").scores, EXPECTED)


@pytest.mark.parametrize("ours", [True, False])
def test_errors_that_pass_and_errors_that_stay(bucket, server, ours, monkeypatch):
    monkeypatch.setattr(locations, "PAUSES", (0, 0, 0))
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    if ours:
        fkf.convert(X, source := f"{bucket}/X.zarr")
    else:
        source = zarr.create_array(f"{bucket}/X.zarr", data=X, chunks=X.shape)
    for server.answer in ("500 InternalError", "503 SlowDown"):
        server.failures = 3
        np.testing.assert_array_equal(fkf.screen(source, Y).scores, EXPECTED)
        assert server.failures == 0
    server.failures = 999
    with pytest.raises(fkf.TransientError, match="try again"):
        fkf.screen(source, Y)
    server.answer = "403 AccessDenied"
    with pytest.raises(fkf.InputError, match="list the bucket"):
        fkf.screen(source, Y)
