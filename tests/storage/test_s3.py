"""S3, against moto on loopback, behind a filter that can fail requests."""

import json
import os
import pickle
import shutil
import socket

import dask
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from bed_reader import to_bed
from deltalake import DeltaTable, write_deltalake

import fkf_dask as fkf
from fkf_dask.operations import chunk_writing
from fkf_dask.storage import drafts, failures
from tests.pages import SET_UP, checked_report
from tests.support import command, forked, problem, summary

X, Y = problem(100, 300)
EXPECTED = fkf.screen(X, Y).scores


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize("ours", [True, False])
def test_errors_that_pass_and_errors_that_stay(bucket, s3_server, ours, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0, 0, 0))
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    if ours:
        fkf.convert(X, source := f"{bucket}/X.zarr")
    else:
        source = zarr.create_array(f"{bucket}/X.zarr", data=X, chunks=X.shape)
    for s3_server.answer in ("500 InternalError", "503 SlowDown"):
        s3_server.failures = 3
        np.testing.assert_array_equal(fkf.screen(source, Y).scores, EXPECTED)
        assert s3_server.failures == 0
    s3_server.failures = 999
    with pytest.raises(fkf.TransientError, match="try again"):
        fkf.screen(source, Y)
    s3_server.answer = "403 AccessDenied"
    with pytest.raises(fkf.InputError, match="list the bucket"):
        fkf.screen(source, Y)


@pytest.fixture
def settings(bucket, monkeypatch):
    """All that leads to the server. Without them, requests go to a port that nothing listens on."""
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        s3fs.S3FileSystem.clear_instance_cache()
        yield {"endpoint_url": endpoint, "key": "another-key", "secret": "another-secret"}
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.mark.long
def test_settings_reach_every_reader_and_writer(bucket, settings, client, tmp_path):
    given, frame = {"storage_options": settings}, pd.DataFrame(X).add_prefix("x")
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"] = X
    np.save(tmp_path / "X.npy", X.copy("F"))
    np.save(tmp_path / "y.npy", Y)
    frame.to_csv(tmp_path / "X.csv", index=False)
    frame.to_parquet(tmp_path / "X.parquet")
    zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(100, 150))
    shutil.make_archive(tmp_path / "X", "zip", tmp_path / "X.zarr")
    write_deltalake(tmp_path / "delta", frame * 0)
    write_deltalake(tmp_path / "delta", frame[:50], mode="overwrite")
    DeltaTable(tmp_path / "delta").create_checkpoint()
    write_deltalake(tmp_path / "delta", frame[50:], mode="append")
    to_bed(tmp_path / "X.bed", calls := (X > 0).astype("int8"))
    fsspec.filesystem("s3", **settings).put(f"{tmp_path}/", f"{bucket}/", recursive=True)
    beside = given | {"response_file": f"{bucket}/y.npy", "match": "position"}
    fkf.convert(f"{bucket}/X.csv", f"{bucket}/ours.zarr", **beside)
    expected = {
        "X.bed": fkf.screen(calls, Y),
        "delta": fkf.screen(tmp_path / "delta", Y, match="position"),
    }
    for name in ("ours.zarr", "X.zarr", "X.h5", "X.npy", "X.csv", "X.parquet", "X.bed", "delta"):
        result = fkf.screen(f"{bucket}/{name}", client=client, checkpoint=f"{bucket}/k", **beside)
        np.testing.assert_array_equal(
            result.scores, expected[name].scores if name in expected else EXPECTED
        )
    opened = zarr.open_group(f"{bucket}/ours.zarr", mode="r", **given)
    chained = [f"zip://::{bucket}/X.zip", f"simplecache::{bucket}/X.zarr"]
    for source, options in ((opened, {}), *((url, given) for url in chained)):
        result = fkf.screen(source, Y, client=client, **options)
        np.testing.assert_array_equal(result.scores, EXPECTED)
    result.save(f"{bucket}/r.zarr", **given)
    result = fkf.load_result(f"{bucket}/r.zarr", **given)
    fkf.subset(f"{bucket}/X.npy", Y, result, f"{bucket}/subset.csv", **given)
    lazy = fkf.fused_scores(f"{bucket}/X.zarr", result.slicing, **given)
    np.testing.assert_array_equal(client.compute(lazy).result(), EXPECTED)
    selector = fkf.FusedKolmogorovFilter(2)
    np.testing.assert_array_equal(
        selector.fit_transform(f"{bucket}/X.npy", Y, **given), X[:, [3, 5]]
    )
    assert b"another-secret" not in pickle.dumps((selector, result))


@pytest.mark.long
def test_settings_as_flags_and_in_a_job_file(bucket, settings, tmp_path, monkeypatch):
    pairs = [f"--storage-options={key}={value}" for key, value in settings.items()]
    monkeypatch.setenv("SECRET", settings["secret"])
    monkeypatch.setenv("ANON", "false")
    (tmp_path / "job.yaml").write_text(
        f"data: {bucket}/s.zarr\noutputs: {{save: '{bucket}/r.zarr'}}\noptions:\n"
        "  storage_options:\n    s3:\n      key: another-key\n      secret: ${SECRET}\n"
        "      anon: ${ANON}\n      config_kwargs: {read_timeout: 20}\n"
        f"      endpoint_url: {settings['endpoint_url']}\n"
    )
    runs = [
        forked("simulate", 3, f"{bucket}/s.zarr", "-p", 20, *pairs),
        forked("inspect", f"{bucket}/s.zarr", "--storage-options", json.dumps(settings)),
        forked("run", tmp_path / "job.yaml", "--json"),
        forked("report", f"{bucket}/r.zarr", *pairs),
    ]
    fs = fsspec.filesystem("s3", use_listings_cache=False, **settings)
    fs.get_file(f"{bucket}/r.html", str(tmp_path / "r.html"))
    result = fkf.load_result(f"{bucket}/r.zarr", storage_options=settings)
    page = checked_report(tmp_path / "r.html", result)
    assert f"The data in {bucket}/s.zarr has 20 features" in page[SET_UP].text
    said = "".join(done.stdout + done.stderr for done in runs).encode()
    everything = said + b"".join(fs.cat(fs.find(bucket)).values())
    assert not [value for value in settings.values() if value.encode() in everything]


def test_a_presigned_url_keeps_its_checkpoint_when_renewed(bucket, tmp_path):
    np.save(tmp_path / "X.npy", X.copy("F"))
    for version in ("s3", "s3v4"):
        fs = fsspec.filesystem("s3", config_kwargs={"signature_version": version})
        fs.put_file(tmp_path / "X.npy", url := f"{bucket}/{version}.npy")
        first, second = (
            fkf.screen(fs.sign(url, s), Y, checkpoint=tmp_path / "k") for s in (60, 99)
        )
        assert (first.run["blocks_reused"], second.run["blocks_scored"]) == (0, 0)
        np.testing.assert_array_equal(second.scores, EXPECTED)


@pytest.mark.long
def test_workers_convert_into_a_bucket_and_go_on_where_threads_stopped(
    bucket, settings, client, monkeypatch
):
    given, url, written = {"storage_options": settings}, f"{bucket}/s.zarr", []
    wide, y = problem(100, 3000)
    fkf.convert(X, url, Y, **given)

    def put(root, name, *parts):
        if len(written) == 4:
            raise KeyboardInterrupt
        written.append(name)
        drafts.put(root, name, *parts)

    monkeypatch.setattr(chunk_writing, "put", put)
    options = given | {"force": True, "memory": "4MiB"}
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=1):
        fkf.convert(wide, url, y, **options)
    np.testing.assert_array_equal(fkf.screen(url, **given).scores, EXPECTED)
    fs = fsspec.filesystem("s3", use_listings_cache=False, **settings)
    (first,) = (name for name in fs.find(bucket) if name.endswith(written[0]))
    fs.pipe_file(first, mark := bytes(fs.size(first)))
    fkf.convert(wide, url, y, client=client, **options)
    assert all("/s.zarr/" in name for name in fs.find(bucket))
    assert fs.cat_file(f"{url}/{written[0].removeprefix('files/')}") == mark  # It was not redone.
    fkf.convert(wide, url, y, client=client, **options)
    np.testing.assert_array_equal(fkf.screen(url, **given).scores, fkf.screen(wide, y).scores)
