"""HTTP servers on loopback that ignore, shorten, shift or compress the ranges asked of them."""

import gzip
import os
import re
import shutil
import threading
import tracemalloc
from functools import lru_cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from bed_reader import to_bed

import fkf_dask as fkf
from fkf_dask.storage import failures
from fkf_dask.storage.locations import Location
from tests.support import long_except, problem

#: The habits of servers whose files can be read all the same.
READABLE = [
    "honest",
    "ignores",  # As `python -m http.server` does.
    "ignores, with no length",
    "shortens",  # It sends only the start of a long range, and says so.
    "shortens even a whole file",
    "hides the size",
    "starts early",
    "starts late",
    "sends the range as status 200",
    "sends less than its Content-Range",
    "refuses to overshoot",
    "gzips unless told not to",  # It then cuts the range out of the compressed file.
    "gzips",
    "gzips in members",
]
#: The habits of the others, with the error that each draws.
UNREADABLE = {
    "hangs up early": fkf.TransientError,
    "sends less, with no length": fkf.TransientError,
    "sends more, with no length": fkf.TransientError,
    "gzips, and ends early": fkf.TransientError,
    "always sends the first bytes": fkf.InputError,
    "claims brotli": fkf.InputError,
}
SHORTENED_BYTES = 3000
CONTENT = np.random.default_rng(0).bytes(10_000)


@lru_cache(maxsize=8)
def gzipped(content, n_members):
    step = len(content) // n_members + 1
    members = (content[start : start + step] for start in range(0, len(content) + 1, step))
    return b"".join(gzip.compress(member, 1, mtime=0) for member in members)


class Handler(SimpleHTTPRequestHandler):
    """Serves files in the way that its server's `habit` names."""

    def do_GET(self):
        self.server.requests.append(self.headers.get("Range"))
        self.answer(super().do_GET)

    def do_HEAD(self):
        self.answer(super().do_HEAD)

    def answer(self, as_python_does):
        habit = self.server.habit
        path = Path(self.translate_path(self.path))
        if habit == "is unavailable":
            return self.send_error(503)
        if habit == "ignores" or not path.is_file():
            return as_python_does()
        content = path.read_bytes()
        headers = {"Last-Modified": self.date_time_string(path.stat().st_mtime)}
        is_spared = "unless" in habit and "gzip" not in self.headers["Accept-Encoding"]
        if habit.startswith("gzips") and not is_spared:
            content = gzipped(content, 3 if "members" in habit else 1)
            content = content[: len(content) // 2] if "ends early" in habit else content
            headers["Content-Encoding"] = "gzip"
        elif habit == "claims brotli" and self.command == "GET":
            headers["Content-Encoding"] = "br"
        status, body = 200, content
        if span := self.span(len(content)):
            start, stop = span
            size = "*" if habit == "hides the size" else len(content)
            status, body = 206, content[start:stop]
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
            if start >= stop or stop > len(content):
                status, body, headers = 416, b"", {"Content-Range": f"bytes */{size}"}
            elif habit == "sends the range as status 200":
                status = 200
                del headers["Content-Range"]
            elif habit.startswith("sends less"):
                body = body[: len(body) // 2]
            elif habit.startswith("sends more"):
                body = content
        if "no length" not in habit:
            headers["Content-Length"] = len(body)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if habit == "hangs up early" else body)

    def span(self, size):
        """Return the start and stop of the range to send, or None to send the whole file."""
        habit = self.server.habit
        asked = self.headers.get("Range")
        if self.command == "HEAD" or habit.startswith("ignores"):
            return None
        if habit == "always sends the first bytes":
            return 0, 10
        if asked is None and (habit != "shortens even a whole file" or size <= SHORTENED_BYTES):
            return None
        first, last = re.fullmatch(r"bytes=(\d*)-(\d*)", asked or "bytes=0-").groups()
        start = int(first) if first else max(0, size - int(last))
        stop = int(last) + 1 if first and last else size
        if habit.startswith("shortens"):
            stop = min(stop, start + SHORTENED_BYTES)
        elif habit == "starts early":
            start -= start % 512
        elif habit == "starts late":
            start += 1
        return start, stop if habit == "refuses to overshoot" else min(stop, size)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0, 0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.habit = "honest"
        server.requests = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *details: None  # A client may hang up.
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def scores(data, y, **options):
    return fkf.screen(data, y, kernel="numpy", match="position", **options).scores


@pytest.mark.parametrize("habit", READABLE)
def test_any_range_gives_the_files_bytes(habit, server, tmp_path):
    server.habit = habit
    (tmp_path / "data").write_bytes(CONTENT)
    (tmp_path / "empty").touch()
    location = Location.of(f"{server.url}/data")
    spans = [(None, None), (0, 1), (5, 5), (-100, None), (-20_000, None), (4000, None), (7, -7)]
    spans += [(9000, 12_000), (10_000, 10_001), (15_000, None)]
    spans += np.sort(np.random.default_rng(1).integers(0, len(CONTENT), (3, 2))).tolist()
    for start, stop in spans:
        assert location.read(start, stop) == CONTENT[start:stop], (start, stop)
    assert Location.of(f"{server.url}/empty").read(0, 10) == b""
    with location.fs.open(location.path, block_size=500) as file:
        assert file.seek(0, os.SEEK_END) == len(CONTENT)
        for start, length in ((0, 10), (10, 4000), (9000, 2000), (100, 700), (5000, 1)):
            file.seek(start)
            assert file.read(length) == CONTENT[start : start + length]


@pytest.mark.parametrize("habit", UNREADABLE)
def test_an_answer_that_cannot_be_trusted_is_an_error(habit, server, tmp_path):
    server.habit = habit
    (tmp_path / "data").write_bytes(CONTENT)
    location = Location.of(f"{server.url}/data?sig=s3cr3t")
    with pytest.raises(UNREADABLE[habit], match=f"Cannot read {server.url}/data:") as caught:
        location.read(2000, 9000)
    assert "s3cr3t" not in str(caught.value)


def test_an_honest_server_is_asked_once_for_a_range(server, tmp_path):
    (tmp_path / "data").write_bytes(CONTENT)
    for server.habit in ("honest", "gzips unless told not to"):
        server.requests.clear()
        for span in ((None, None), (10, 20), (-8, None), (9000, 12_000)):
            Location.of(f"{server.url}/data").read(*span)
        assert server.requests == [None, "bytes=10-19", "bytes=-8", "bytes=9000-11999"]


def test_an_open_file_that_shrinks_is_not_read_short(server, tmp_path):
    (tmp_path / "data").write_bytes(CONTENT)
    with Location.of(f"{server.url}/data").open() as file:
        (tmp_path / "data").write_bytes(CONTENT[:5000])
        with pytest.raises(ConnectionError, match="different sizes"):
            file.read()


def test_a_cache_takes_a_failed_download_neither_for_whole_nor_for_absent(server, tmp_path):
    (tmp_path / "data").write_bytes(CONTENT)
    location = Location.of(f"simplecache::{server.url}/data")
    with pytest.raises(failures.Absent):
        location.beside("absent").read()
    for server.habit in ("is unavailable", "hangs up early"):
        with pytest.raises(fkf.TransientError):
            location.read()
    server.habit = "shortens even a whole file"
    assert location.read() == CONTENT


def test_ignored_ranges_cost_one_download_for_a_file_read_in_order_and_little_memory(
    server, tmp_path
):
    server.habit = "ignores"
    size = 2**26
    with open(tmp_path / "large", "wb") as file:
        file.seek(size - len(CONTENT))
        file.write(CONTENT)
    location = Location.of(f"{server.url}/large")
    tracemalloc.start()
    try:
        with location.open() as file:
            assert sum(map(len, iter(partial(file.read, 2**20), b""))) == size
        assert len(server.requests) == 1
        assert location.read(-len(CONTENT)) == CONTENT
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < size / 2


def write_hdf5(path, X):
    with h5py.File(path, "w") as file:
        file["X"] = X


def as_frame(X):
    return pd.DataFrame(X).add_prefix("x")


def write_zip(path, X):
    as_frame(X).to_csv(path.with_name("X.csv"), index=False)
    shutil.make_archive(path.with_suffix(""), "zip", path.parent, "X.csv")


WRITERS = {
    "X.h5": write_hdf5,
    "sharded.zarr": lambda path, X: zarr.create_array(
        path, data=X, chunks=(len(X), 5), shards=(len(X), 20)
    ),
    "store.zarr": lambda path, X: fkf.convert(X, path),
    "X.npy": lambda path, X: np.save(path, X.copy("F")),
    "X.npz": lambda path, X: np.savez(path, X=X),
    "X.parquet": lambda path, X: as_frame(X).to_parquet(path),
    "X.feather": lambda path, X: as_frame(X).to_feather(path),
    "X.csv": lambda path, X: as_frame(X).to_csv(path, index=False),
    "X.csv.gz": lambda path, X: as_frame(X).to_csv(path, index=False),
    "X.xlsx": lambda path, X: as_frame(X).to_excel(path, index=False),
    "X.nc": lambda path, X: xr.Dataset({"v": (("sample", "feature"), X)}).to_netcdf(
        path, engine="scipy"
    ),
    "X.bed": lambda path, X: to_bed(path, (X > 0).astype("int8")),
    "X.zip": write_zip,
}


@pytest.mark.parametrize("name", long_except(list(WRITERS), "X.h5", "sharded.zarr"))
def test_every_format_scores_as_it_does_on_a_disk(name, server, tmp_path):
    X, y = problem()
    WRITERS[name](tmp_path / name, X)
    expected = scores(tmp_path / name, y)
    links = ["zip://X.csv::", "simplecache::"] if name == "X.zip" else [""]
    for server.habit in ("ignores", "shortens", "gzips unless told not to", "gzips"):
        for link in links:
            actual = scores(f"{link}{server.url}/{name}", y)
            np.testing.assert_array_equal(actual, expected, server.habit)


@pytest.mark.long
@pytest.mark.parametrize("name", ["X.csv", "X.h5", "X.parquet", "X.zip"])
def test_a_file_of_several_blocks_from_a_server_that_ignores_ranges(name, server, tmp_path, client):
    server.habit = "ignores"
    X, y = problem(1000, 800)
    WRITERS[name](tmp_path / name, X)
    assert (tmp_path / name).stat().st_size > 6e6
    url = f"zip://X.csv::{server.url}/{name}" if name == "X.zip" else f"{server.url}/{name}"
    np.testing.assert_array_equal(scores(url, y, memory="128MiB", client=client), scores(X, y))


@pytest.mark.long
def test_workers_check_the_answers_behind_an_archive(server, tmp_path, client):
    server.habit = "shortens"
    X, y = problem()
    np.save(tmp_path / "X.npy", X.copy("F"))
    shutil.make_archive(tmp_path / "X", "zip", tmp_path, "X.npy")
    for url in (f"zip://X.npy::{server.url}/X.zip", f"blockcache::{server.url}/X.npy"):
        np.testing.assert_array_equal(scores(url, y, client=client), scores(X, y))
