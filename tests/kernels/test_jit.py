import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from fkf_dask.kernels.numba_kernel.jit import entry

@entry
def mark(values):
    values[0] += 7

mark(values := np.zeros(1))
assert values[0] == 7
"""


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
