"""Runs with covariates, some of whose answers release 0.2.0 got wrong.

Its results and checkpoints for them are fixtures, written with that release installed:

    python -m tests.releases.adjusted tests/fixtures/release-0.2.0/covariates
"""

import pickle
import shutil
import sys
from pathlib import Path

import fkf_dask as fkf
from tests.releases.samples import ROWS, TABLE, X

FACTORS = TABLE[["batch", "kind"]]
#: The response and the options of `screen`.
UNCHANGED = {
    "one-factor": (TABLE["y"], {"adjust_for": TABLE["batch"]}),
    "two-factors": (TABLE["y"] > 140, {"adjust_for": FACTORS}),
    "rounds": (TABLE["y"] // 60 + ROWS % 9 * 4, {"rounds": 2}),
}
CORRECTED = {
    "pvalues": (TABLE["y"], {"adjust_for": TABLE["batch"], "pvalues": True}),
    "hinges": (TABLE["y"], {"adjust_for": TABLE["g3"] + 0.5}),
    "tied": (TABLE["y"].clip(140), {"adjust_for": TABLE["z"]}),
}
RUNS = UNCHANGED | CORRECTED


def screen(name, **more):
    y, options = RUNS[name]
    return fkf.screen(X.to_numpy(), y, 5, kernel="numpy", **options, **more)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    for name in RUNS:
        screen(name, checkpoint=target / name)
        for draws in (target / name).glob("null-*"):  # They are large, and no run seeks them now.
            shutil.rmtree(draws)
        (target / f"{name}.pickle").write_bytes(pickle.dumps(screen(name)))
