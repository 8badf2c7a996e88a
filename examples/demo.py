"""Hide the 100 Tecator channels among a million Cauchy columns, and find them again."""

import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd

import fkf_dask as fkf

noise_columns = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
table = pd.read_csv(Path(__file__).parent / "data" / "tecator" / "tecator.csv")
channels = table.iloc[:, :100].to_numpy(np.float32)
shape = (len(table), noise_columns)
uniform = da.random.default_rng(0).random(shape, dtype=np.float32, chunks=(-1, 20_000))
X = da.concatenate([da.tan(np.pi * (uniform - 0.5)), channels], axis=1)  # Noise wins any tie.

with tempfile.TemporaryDirectory() as folder:
    print(f"Writing {X.shape[0]} x {X.shape[1]:,} values ({X.nbytes / 1e6:,.0f} MB) to Zarr...")
    fkf.convert(X, f"{folder}/tecator.zarr", table["fat"], progress=True)
    for run in ("First run (numba may compile)", "Second run"):
        started = time.perf_counter()
        result = fkf.screen(f"{folder}/tecator.zarr", d=100, progress=True)
        print(f"{run}: {time.perf_counter() - started:.1f} s, {result.run['kernel']} kernel")

print(result)
print(f"Recovered {np.sum(result.selected >= noise_columns)} of the 100 real channels.")
