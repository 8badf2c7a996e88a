"""Screen a store many times the memory budget. Pass a number of columns to go larger."""

import subprocess
import sys
import tempfile

import fkf_dask as fkf

columns = sys.argv[1] if len(sys.argv) > 1 else "400000"

with tempfile.TemporaryDirectory() as folder:
    store = f"{folder}/data.zarr"
    subprocess.run(
        [sys.executable, "-m", "fkf_dask", "simulate", "3", store, "-p", columns], check=True
    )
    result = fkf.screen(store, d=2, memory="64MiB", checkpoint=f"{folder}/checkpoint")

print("Found", sorted(result.selected_names), "in", result.run["blocks_scored"], "blocks")
