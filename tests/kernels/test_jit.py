import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from fkf_dask.kernels.numba_kernel.jit import entry

@entry
def mark(values):
    values[0] += 7

mark(values := np.zeros(1))
assert values[0] == 7
"""


def test_a_damaged_cache_costs_time_only(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, check=True)

    (tmp_path / "script.py").write_text(SCRIPT)
    run()
    (cached,) = tmp_path.glob("cache/*/*.nbc")
    cached.write_bytes(b"damaged")
    run()
