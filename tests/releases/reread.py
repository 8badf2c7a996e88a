"""Runs on files that release 0.2.0 read otherwise than today's does.

Its results, selectors and checkpoints for them are fixtures, written with that release installed:

    python -m tests.releases.reread tests/fixtures/release-0.2.0/reread
"""

import pickle
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import fkf_dask as fkf
from fkf_dask.storage.locations import Location
from tests.releases.samples import ROWS, TABLE, X

CASES = Path(__file__).parents[1] / "fixtures" / "cases"
IN_ROWS = {"features_in_rows": True}
#: The data, the response and the options of `screen`. A case's files are in a folder of its name.
RUNS = {
    "customers": ("customers.csv", "churn", {}),
    "trailing-tab": ("tabs.txt", "x3", {}),
    "folders": ("parts", "site", {}),
    "cluster-labels": ("clusters.parquet", "cluster", {}),
    "namesake-features": ("rna.csv", "G3", {"response_file": "protein.csv"}),
    "bed-gene-names": ("expr.bed", None, {"response_file": "y.csv", **IN_ROWS}),
    "bimbam": ("geno.txt", None, {"response_file": "pheno.txt", "match": "position", **IN_ROWS}),
    "na-values-float": ("g.bed", None, {"response_file": "y.csv", "na_values": "-9"}),
    "minus-nine-lowercase": ("g.bed", "y", {"response_file": "pheno.ped"}),
    "zero-one-two-score": ("g.bed", None, {"response_file": "pheno.txt", "response_type": "count"}),
    "headerless-eigenvec": (
        "g.bed",
        None,
        {"response_file": "pheno.txt", "covariate_file": "pca.eigenvec"},
    ),
    "duckdb-null-partition": ("t", "label", {}),
}
#: The runs that need no option for reading, as a selector takes none.
FITTED = [name for name, (_, _, options) in RUNS.items() if not options]
D = 4


def write_inputs(name, folder):
    if (CASES / name).exists():
        shutil.copytree(CASES / name, folder, dirs_exist_ok=True)
    X.assign(customer_id=5000 + 7 * ROWS, churn=ROWS > 50).to_csv(
        folder / "customers.csv", index=False
    )
    TABLE[["g1", "g3", "g7", "y"]].assign(last="").to_csv(
        folder / "tabs.txt", sep="\t", header=False, index=False
    )
    X.assign(cluster=(TABLE["g2"] // 7).astype(str)).to_parquet(folder / "clusters.parquet")
    for site, rows in zip(["1.1", "1.10", "2"], np.split(ROWS, 3), strict=True):
        (folder / "parts" / f"site={site}").mkdir(parents=True)
        X.iloc[rows].to_csv(folder / f"parts/site={site}/0.csv", index=False)


@contextmanager
def beside_the_inputs(name, folder):
    """Work in a folder with a run's files, which count by their names and not by path or time."""

    def file_name(place):
        return place.name

    write_inputs(name, folder)
    patches = {"__str__": file_name, "__repr__": file_name, "version": file_name}
    with chdir(folder), mock.patch.multiple(Location, **patches):
        yield


def screen(name, **more):
    data, response, options = RUNS[name]
    return fkf.screen(data, response, D, kernel="numpy", **options, **more)


def selected_values(name, result):
    """Return the selected columns that `subset` gives, as floats."""
    data, response, _ = RUNS[name]
    return fkf.subset(data, response, result).iloc[:, -len(result.selected) :].to_numpy(float)


def write(target):
    target.mkdir()
    for name, (data, response, _) in RUNS.items():
        with tempfile.TemporaryDirectory() as folder, beside_the_inputs(name, Path(folder)):
            result = screen(name, checkpoint=target / "checkpoint")
            kept = {"result": screen(name), "subset": selected_values(name, result).tolist()}
            if name in FITTED:
                kept["selector"] = fkf.FusedKolmogorovFilter(D).fit(data, response)
                kept["transform"] = kept["selector"].transform(data).compute().tolist()
            (target / f"{name}.pickle").write_bytes(pickle.dumps(kept))


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
