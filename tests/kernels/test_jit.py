import os
import runpy
import shutil
import subprocess
import sys

import numba
import pytest

from tests.support import ROOT

SCRIPT = """
import numpy as np
from fkf_dask.kernels.numba_kernel.jit import entry

@entry
def mark(values):
    values[0] += 7

mark(values := np.zeros(1))
assert values[0] == 7
"""


def test_a_damaged_cache_costs_time_only(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (script := tmp_path / "script.py").write_text(SCRIPT)
    runpy.run_path(str(script))
    (cached,) = tmp_path.glob("cache/*/*.nbc")
    cached.write_bytes(b"damaged")
    runpy.run_path(str(script))
    assert cached.read_bytes() != b"damaged"


@pytest.mark.long
@pytest.mark.parametrize("part", ["nbc", "nbi"])
def test_a_damaged_cache_is_replaced(tmp_path, part):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, check=True)

    (tmp_path / "script.py").write_text(SCRIPT)
    run()
    (cached,) = tmp_path.glob(f"cache/*/*.{part}")
    cached.write_bytes(b"damaged")
    run()
    assert cached.read_bytes() != b"damaged"


@pytest.mark.long
def test_an_upgrade_of_an_inner_module_alone_is_compiled(tmp_path):
    """The cached function's own file stays the same, which is all that numba would look at."""
    shutil.copytree(ROOT / "fkf_dask", tmp_path / "fkf_dask", ignore=lambda *_: ["__pycache__"])
    script = SCRIPT.replace("\n@entry", "from fkf_dask.kernels.step import STEP\n@entry")
    (tmp_path / "script.py").write_text(script.replace("7", "STEP"))
    for step in ("7", "700"):
        (tmp_path / "fkf_dask/kernels/step.py").write_text(f"STEP = {step}")
        subprocess.run([sys.executable, tmp_path / "script.py"], check=True)
