"""What the driver's host runs. The data exists only in its memory, and in the bucket."""

import json
import os
import socket
import sys
import threading
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
from distributed import Client

import fkf_dask as fkf
from tests.support import SLOW_SLICES, problem, wait_for


def bucket_answers():
    with socket.socket() as probe:
        return probe.connect_ex(("10.0.0.1", 9000)) == 0


def main(name):
    X, y = problem(1000, 8000, dtype=np.float32)
    options = {"slices": SLOW_SLICES, "kernel": "numpy"}
    local = fkf.screen(X, y, **options).scores
    wait_for(bucket_answers)
    (fs := fsspec.filesystem("s3")).mkdir("data")
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    for at in (0, 500):
        fs.pipe_file(f"data/parquet/{at}.parquet", frame[at : at + 500].to_parquet(index=False))
    with Client("tcp://10.0.0.2:8786", timeout=120) as client:
        client.wait_for_workers(2, 120)
        Path("drivers").touch()
        shared = client.run(os.path.exists, os.path.abspath("drivers"))
        if name == "zarr":
            fkf.convert("s3://data/parquet", "s3://data/zarr", "y", client=client, memory="16MiB")

        def tell_midway():
            wait_for(lambda: len(list(Path().glob("kept/*/*.block"))) > 1)
            print("midway", flush=True)

        threading.Thread(target=tell_midway, daemon=True).start()
        options |= {"client": client, "memory": "64MiB", "checkpoint": "kept"}
        result = fkf.screen(f"s3://data/{name}", "y", **options)
        told = {
            "equal": np.array_equal(result.scores, local),
            "folder in common": any(shared.values()),
            "workers": [result.run["workers"], len(client.nthreads())],
        }
    print(json.dumps(told))


if __name__ == "__main__":
    main(sys.argv[1])
