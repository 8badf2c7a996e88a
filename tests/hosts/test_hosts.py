"""A scheduler, two workers, the driver and S3, each on a host of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import BIN, ROOT

ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zarr", "parquet"])
def test_a_workers_link_is_cut_midway(name, tmp_path):
    if not all(map(shutil.which, ("ip", "unshare", "nsenter"))) or subprocess.call(
        [*ISOLATED, "true"]
    ):
        pytest.skip("needs iproute2, util-linux and user namespaces")
    kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    own = {"PRIVATE": str(tmp_path), "PYTHONPATH": str(ROOT), "PATH": f"{BIN}:{kept['PATH']}"}
    network, driver = (Path(__file__).with_name(file) for file in ("network.sh", "driver.py"))
    done = subprocess.run(
        [*ISOLATED, "sh", network, sys.executable, driver, name],
        env=kept | own,
        capture_output=True,
        text=True,
        timeout=400,
    )
    *said, last = done.stdout.splitlines() or [""]
    assert said == ["midway"], done.stderr
    # The run ends only once the scheduler has given the cut worker up, so it was cut in time.
    assert json.loads(last) == {"equal": True, "folder in common": False, "workers": [2, 1]}
