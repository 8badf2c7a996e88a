"""A web server on loopback that serves files but lists no folder."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr

import fkf_dask as fkf
from tests.support import problem


class NoListing(SimpleHTTPRequestHandler):
    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(NoListing, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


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
