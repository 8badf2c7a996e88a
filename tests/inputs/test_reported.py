"""Commands from public bug reports that once ranked the wrong thing, or were refused."""

import shlex

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.inputs.test_cases import CASES, invoke
from tests.warned import BY_POSITION, MISSING_RESPONSE, RESPONSE_AS_FEATURE, allows

TRAIT = "g.bed --response-file pheno.txt"
#: The folder, the command, and the first feature of each ranking with the rows that it used.
REPORTS = [
    ("headerless-eigenvec", f"screen {TRAIT} --covariate-file pca.eigenvec", "rs7", 160),
    (
        "headerless-eigenvec",
        "screen-many g.bed --response-file pheno2.txt --covariate-file pca.eigenvec",
        {"x2": "rs7", "x3": "rs11"},
        None,
    ),
    (
        "namesake-features",
        "screen-many rna.csv --response-file protein.csv",
        {"G3": "G3", "G5": "G5"},
        None,
    ),
    (
        "frame-with-id-column",
        "screen-many X.csv --response-file Y.csv",
        {"a": "G3", "b": "G5"},
        None,
    ),
    (
        "subcluster-labels",
        "screen-groups X.csv --response-file labels.csv --direction up",
        {"1.1": "G1", "1.10": "G4", "1.2": "G6"},
        None,
    ),
    ("nan-in-arrow-response", "screen t.parquet --response y", "G3", 91),
    ("minus-nine-lowercase", "screen g.bed --response-file pheno.ped --response y", "rs11", 90),
    ("na-values-float", "screen g.bed --response-file y.csv --na-values -9", "rs11", 90),
    ("bed-gene-names", "screen expr.bed --features-in-rows --response-file y.csv", "ENSG3", None),
    (
        "bimbam",
        "screen geno.txt --features-in-rows --response-file pheno.txt --match position",
        "rs0",
        None,
    ),
    ("zero-one-two-score", f"screen {TRAIT} --response-type count", "rs5", 160),
    (
        "responses-in-rows",
        "screen-many g.bed --response-file expr.bed",
        {"GA": "rs7", "GB": "rs11"},
        None,
    ),
    ("covariates-in-rows", f"screen {TRAIT} --covariate-file cov.txt", "rs7", None),
    (
        "mudata",
        "screen-groups m.h5mu --key rna --response ct --direction up",
        {"A": "g1", "B": "g3", "C": "g5"},
        None,
    ),
    ("oxford-sample", "screen g.bed --response-file g.sample --response y", "rs11", None),
    (
        "trailing-tab-covariates",
        "screen g.bed --response phenotype --covariate-file cov.txt",
        "rs7",
        None,
    ),
    ("duckdb-uuid", "screen t.parquet --response y --id-column id", "G3", None),
]


@allows(MISSING_RESPONSE, BY_POSITION)
@pytest.mark.parametrize(("folder", "command", "first", "rows"), REPORTS)
def test_the_right_feature_comes_first(folder, command, first, rows, tmp_path, monkeypatch):
    if folder == "mudata":
        pytest.importorskip("anndata")
    monkeypatch.chdir(CASES / folder)
    summary = invoke(*shlex.split(command), "-d", 1, "--output", tmp_path / "top.csv")
    top = pd.read_csv(tmp_path / "top.csv", dtype=str)
    if isinstance(first, str):
        assert top["name"].tolist() == [first]
    else:
        assert dict(zip(top.iloc[:, 0], top["name"], strict=True)) == first
    assert rows in (None, summary.get("rows"))


@allows(RESPONSE_AS_FEATURE, BY_POSITION)  # The column "a" is the row numbers, as y is.
def test_cells_that_are_arrays_of_one_number():
    """Radiomics tools give each feature so."""
    rows = [{"b": np.array(row % 3 * 1.0), "a": np.array(float(row))} for row in range(30)]
    assert fkf.screen(pd.DataFrame(rows), np.arange(30), 1).selected_names == ["a"]
