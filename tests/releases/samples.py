"""The runs whose stored forms are kept as fixtures of a release.

To hold a new release, run this with that release installed:

    python -m tests.releases.samples tests/fixtures/release-X.Y.Z
"""

import pickle
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import fkf_dask as fkf
from fkf_dask.cli.job_file import load_job
from fkf_dask.cli.running import run_job
from fkf_dask.storage.locations import Location

ROWS = np.arange(90)
#: Arithmetic, and no random generator, so that every NumPy gives the same table.
TABLE = pd.DataFrame({f"g{j}": (ROWS * (3 + 4 * j) + j * j) % 97 for j in range(12)})
TABLE["y"] = 2 * TABLE["g3"] + TABLE["g7"] + ROWS % 5 / 8
TABLE["z"] = (TABLE["g5"] - 48) ** 2 + ROWS / 128
TABLE["kind"] = np.array(["a", "b", "c"])[TABLE["g2"] // 33]
TABLE["batch"] = np.array(["u", "v"])[ROWS % 2]
X, Y = TABLE.filter(like="g"), TABLE[["y", "z"]]

RESULTS = {
    "top": lambda: fkf.screen(X, Y["y"], 3, top_only=True, per_scheme=True, directions=True),
    "rounds": lambda: fkf.screen(X, Y["y"], 5, rounds=2),
    "adjusted": lambda: fkf.screen(X, Y["y"], 3, adjust_for=TABLE["batch"]),
    "rival": lambda: fkf.screen(X, Y["y"], 3, method="dcs"),
    "groups": lambda: fkf.screen_groups(X, TABLE["kind"], fdr=0.05, keep_top=0),
    "top-groups": lambda: fkf.screen_groups(
        X, TABLE["kind"], 2, top_only=True, reference="a", direction="up", keep_top=2
    ),
    "many": lambda: fkf.screen_many(X, Y, 3, directions=True),
    "top-many": lambda: fkf.screen_many(X, Y, 3, top_only=True),
}
JOBS = {
    "screen": "response: y\noptions: {d: 3, exclude: [z, kind, batch]}",
    "screen-groups": "response: kind\noptions: {d: 2, direction: up, exclude: [y, z, batch]}",
    "screen-many": "response: [y, z]\noptions: {d: 3, adjust_for: batch, exclude: kind}",
}
#: Runs on `table.csv` that share one checkpoint. Their digests take in the options for reading.
CHECKPOINTED = {
    "plain": (fkf.screen, "y", {"exclude": ["z", "kind", "batch"]}),
    "top": (fkf.screen, "y", {"d": 3, "top_only": True, "exclude": ["z", "kind", "batch"]}),
    "groups": (fkf.screen_groups, "kind", {"pvalues": True, "exclude": ["y", "z", "batch"]}),
    "top-many": (
        fkf.screen_many,
        ["y", "z"],
        {"d": 3, "top_only": True, "exclude": ["kind", "batch"]},
    ),
}


def fitted_selector():
    return fkf.FusedKolmogorovFilter(5, rounds=2).fit(X, Y["y"])


@contextmanager
def beside_the_table(folder):
    """Work in a folder with `table.csv`. Files count by their names, not by path or time."""

    def name(place):
        return place.name

    TABLE.to_csv(folder / "table.csv", index=False)
    with chdir(folder), mock.patch.multiple(Location, __str__=name, __repr__=name, version=name):
        yield


def run_command(command):
    outputs = f"outputs: {{output: {command}.csv}}"
    Path("job.yaml").write_text(f"command: {command}\ndata: table.csv\n{JOBS[command]}\n{outputs}")
    return run_job(load_job("job.yaml"), quiet=True, repeatable=True)


def write(target):
    target.mkdir()
    for name, make in (RESULTS | {"selector": fitted_selector}).items():
        (target / f"{name}.pickle").write_bytes(pickle.dumps(make()))
    for name in ("rounds", "adjusted", "top-many"):  # The other kinds have fixtures by version.
        RESULTS[name]().save(target / f"{name}.zarr")
    with tempfile.TemporaryDirectory() as folder, beside_the_table(Path(folder)):
        for command in JOBS:
            run_command(command)
            receipt = Path(f".{command}.csv.receipt.json").read_text().replace(f"{folder}/", "")
            (target / f"{command}.receipt.json").write_text(receipt)
        for function, response, options in CHECKPOINTED.values():
            function("table.csv", response, checkpoint="checkpoint", **options)
        shutil.copytree("checkpoint", target / "checkpoint")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
