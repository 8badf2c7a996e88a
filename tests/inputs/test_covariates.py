"""Finding covariates, and pairing them with the rows."""

import bed_reader
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.pages import CURVES, SET_UP, TITLE, checked_report
from tests.support import annotated, forked, problem, summary
from tests.warned import MISSING_COVARIATE, UNMATCHED_IDS, allows

X, Y = problem(80, 9)
IDS = pd.Index([f"s{at}" for at in range(80)], name="sample")
FEATURES = pd.DataFrame(X, IDS).add_prefix("g")
Z = pd.DataFrame({"batch": np.where(X[:, 3] > 0, "late", "early"), "age": X[:, 5].round(1)}, IDS)
SHEET = Z.assign(y=Y)[::-1]
EXPECTED = fkf.screen(X, Y, adjust_for=Z.reset_index(drop=True)).scores


def check(result):
    np.testing.assert_allclose(result.scores, EXPECTED, atol=1e-10)
    assert sorted(result.run["adjusted_for"]) == ["age", "batch"] and not result.warnings


@pytest.mark.parametrize("form", ["frame", "dask", "csv", "parquet", "xlsx", "store", "anndata"])
def test_columns_of_the_data_are_no_features(form, tmp_path):
    data = table = FEATURES.join(SHEET)
    if form == "dask":
        data = dd.from_pandas(table, npartitions=2, sort=False)
    elif form == "store":
        fkf.convert(table, data := tmp_path / "s.zarr", "y")
    elif form == "anndata":
        annotated(X, Z.assign(y=Y)).write_h5ad(data := tmp_path / "a.h5ad")
    elif form != "frame":
        getattr(table, f"to_{form.replace('xlsx', 'excel')}")(data := tmp_path / f"t.{form}")
    check(result := fkf.screen(data, "y", 2, adjust_for=["batch", "age"]))
    assert list(fkf.subset(data, "y", result))[:4] == ["sample_id", "y", "batch", "age"]


def test_values_and_files_pair_by_id(tmp_path):
    SHEET.to_csv(sheet := tmp_path / "sheet.csv")
    Z[::-1].to_csv(own := tmp_path / "covariates.csv")
    SHEET[["y", "age"]].to_csv(part := tmp_path / "part.csv")
    FEATURES.T.to_csv(turned := tmp_path / "turned.csv")
    both, y = ["age", "batch"], SHEET["y"]
    check(given := fkf.screen(FEATURES, y, adjust_for=Z[::-1]))
    check(fkf.screen(FEATURES, y, covariate_file=own))
    check(fkf.screen(FEATURES.join(Z), y, covariate_file=own))
    check(fkf.screen(FEATURES, "y", response_file=sheet, adjust_for=both))
    check(fkf.screen(FEATURES, "y", response_file=sheet, covariate_file=sheet))
    check(fkf.screen(FEATURES.join(Z["batch"]), "y", response_file=part, adjust_for=both))
    check(fkf.screen(turned, "y", response_file=sheet, adjust_for=both, features_in_rows=True))
    check(*fkf.screen_many(FEATURES, response_file=sheet, adjust_for=both).values())
    assert fkf.subset(FEATURES, y, given).shape == (80, 11)
    with pytest.raises(fkf.InputError, match="covariate_file has none of 'sex'"):
        fkf.screen(FEATURES, y, covariate_file=own, adjust_for="sex")
    for options in ({"covariate_file": own}, {}):
        with pytest.raises(fkf.InputError, match="repeat --adjust-for"):
            fkf.screen(FEATURES.join(Z), y, adjust_for="age,batch", **options)
    assert any("with the covariate's" in line for line in given.notes)
    with pytest.warns(fkf.ScreeningWarning, match="covariates.*paired by position"):
        fkf.screen(FEATURES, y, adjust_for=X[:, 3])


@allows(MISSING_COVARIATE, UNMATCHED_IDS)
def test_rows_that_lack_one_are_dropped_and_counted():
    holes = Z[3:].assign(age=Z["age"].mask(np.arange(80) % 40 == 10))
    result, kept = fkf.screen(FEATURES, SHEET["y"], adjust_for=holes), holes.dropna().index
    assert "Left out 5 rows with a missing covariate: 'batch', 'age'." in result.warnings
    assert result.slicing.n_rows == 75 and not any("missing response" in w for w in result.warnings)
    alone = fkf.screen(FEATURES.loc[kept], SHEET["y"][kept], adjust_for=Z.loc[kept])
    np.testing.assert_array_equal(result.scores, alone.scores)


def test_numbered_batches_draw_a_warning_until_they_are_declared(tmp_path):
    table = FEATURES.assign(y=Y, batch=np.arange(80) % 8)
    with pytest.warns(fkf.ScreeningWarning, match="'batch'.*name it in categorical"):
        fkf.screen(table, "y", adjust_for="batch")
    table[["batch"]].to_csv(file := tmp_path / "c.csv")
    table.drop(columns="batch").to_csv(text := tmp_path / "t.csv")
    expected = fkf.screen(X, Y, adjust_for=pd.Categorical(np.arange(80) % 8))
    for data, options in (
        (table, {"adjust_for": "batch"}),
        (table, {"covariate_file": file}),
        (text, {"covariate_file": file}),
    ):
        declared = fkf.screen(data, "y", categorical="batch", **options)
        np.testing.assert_array_equal(declared.scores, expected.scores)
        assert not declared.warnings


def test_a_misspelt_batch_is_named():
    batches = Z["batch"].mask(IDS == "s7", "Early")
    for column in (batches, batches.astype("category")):
        with pytest.warns(fkf.ScreeningWarning, match="'batch' has 1 level of one row: 'Early'"):
            fkf.screen(FEATURES, SHEET["y"], adjust_for=column)


@allows(MISSING_COVARIATE)
@pytest.mark.parametrize("header", [True, False])
def test_plinks_covariate_files(header, tmp_path):
    """-9 is missing. A 0 among 1s and 2s is not, though it would be in a phenotype."""
    G, keys = np.digitize(X, [0, 1]), {"FID": [f"f{at % 7}" for at in range(80)], "IID": IDS}
    properties = {"fid": keys["FID"], "iid": IDS}
    bed_reader.to_bed(bed := tmp_path / "g.bed", G.astype(np.int8), properties=properties)
    covariates = pd.DataFrame({"PC1": np.r_[np.nan, X[1:, 3]], "APOE": G[:, 5]})
    style = {"sep": " ", "index": False, "na_rep": "-9"}
    pd.DataFrame(keys).join(covariates)[::-1].to_csv(tmp_path / "c.cov", header=header, **style)
    pd.DataFrame(keys).assign(height=Y).to_csv(tmp_path / "p.txt", **style)
    result = fkf.screen(bed, response_file=tmp_path / "p.txt", covariate_file=tmp_path / "c.cov")
    with pytest.raises(fkf.InputError, match=r"Did you mean 'g\.bed'"):
        fkf.screen(tmp_path / "g", response_file=tmp_path / "p.txt")
    assert result.slicing.n_rows == 79 and len(result.run["adjusted_for"]) == 2
    np.testing.assert_allclose(
        result.scores, fkf.screen(G, Y, adjust_for=covariates).scores, atol=1e-10
    )


@pytest.mark.long
def test_the_command_and_a_job_that_notices_new_covariates(tmp_path):
    FEATURES.assign(y=Y).to_csv(tmp_path / "t.csv")
    Z.assign(unused=1)[::-1].to_csv(tmp_path / "c.csv")
    flags = ["--covariate-file", "c.csv", "--adjust-for", "age", "--adjust-for", "batch"]
    assert (
        "adjusted for 'age', 'batch'."
        in forked("screen", "t.csv", "--response", "y", *flags, cwd=tmp_path).stdout
    )
    (job := tmp_path / "job.yaml").write_text(
        "data: t.csv\nresponse: y\noptions: {covariate_file: c.csv, adjust_for: [age, batch]}\n"
        "outputs: {save: r.zarr, report: r.html, subset: s.zarr, force: true}"
    )
    assert summary(forked("run", job, "--json"))["adjusted_for"] == ["age", "batch"]
    check(fkf.load_result(tmp_path / "r.zarr"))
    page = checked_report(tmp_path / "r.html", fkf.load_result(tmp_path / "r.zarr"))
    assert "Scores were adjusted for 'age', 'batch', from " in page[SET_UP].text
    assert "adjusted for 'age', 'batch'" in page[TITLE].text
    assert "before any adjustment" in page[CURVES].text
    assert fkf.screen(tmp_path / "s.zarr", adjust_for="age").n_features == 9
    assert summary(forked("run", job, "--json"))["status"] == "unchanged"
    Z[1:].to_csv(tmp_path / "c.csv")
    assert summary(forked("run", job, "--json"))["rows"] == 79
