"""Responses and covariates from files and frames, in columns or in rows, read and paired alike."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.text import table as text_table
from fkf_dask.screening.pipeline import open_inputs
from tests.support import FIXTURES, problem
from tests.warned import MISSING_RESPONSE, allows

CASES = FIXTURES / "cases"
N = 60
X, Y = problem(N, 8)
IDS = pd.Index([f"s{row}" for row in range(N)], name="sample")
FEATURES = pd.DataFrame(X, IDS).add_prefix("g")
RESPONSE = pd.Series(Y, IDS, name="y")
COVARIATES = pd.DataFrame({"age": X[:, 0] + X[:, 1], "site": np.tile(list("abc"), N // 3)}, IDS)
QUICK = {"d": 1, "kernel": "numpy"}


def opened(data, y=None, function="screen_many", **options):
    """The pairs of data and response, by name."""
    settings = Settings.of(function, **options)
    with reading_for(settings) as reading:
        return open_inputs(data, y, settings, reading).pairs


def best(results):
    return {name: result.selected_names[0] for name, result in results.items()}


@pytest.fixture
def in_case(monkeypatch):
    return lambda name: monkeypatch.chdir(CASES / name)


@pytest.fixture
def parsed(monkeypatch):
    """The names of the text files that are parsed, once for each time."""
    names = []
    read_table = text_table.read_table

    def recording(parts, *arguments):
        names.append(parts[0].location.name)
        return read_table(parts, *arguments)

    monkeypatch.setattr(text_table, "read_table", recording)
    return names


# One reader and one pairing.


@pytest.mark.parametrize("options", [{}, {"id_column": "id"}])
def test_a_frames_column_of_ids_pairs_its_rows(options, in_case):
    in_case("frame-with-id-column")
    data, table = pd.read_csv("X.csv"), pd.read_csv("Y.csv")
    assert best(fkf.screen_many(data, table, **QUICK, **options)) == {"a": "G3", "b": "G5"}
    one = fkf.screen(data, table[["id", "a"]], adjust_for=table[["b", "id"]], **QUICK, **options)
    assert (one.selected_names, one.run["adjusted_for"]) == (["G3"], ["b"])


@pytest.mark.parametrize("index", [range(N), np.arange(N)[::-1] * 3])
def test_distinct_whole_numbers_cut_from_the_data_are_no_ids(index):
    table = FEATURES.assign(y=Y, days=np.arange(N) * 7 % N + 900, z=X[:, 0]).set_axis(index)
    columns = table[["days", "z"]] if isinstance(index, range) else table[["days", "z"]][::-1]
    assert list(opened(table, columns)) == ["days", "z"]
    (paired,) = opened(table, "y", "screen", adjust_for=columns).values()
    assert [column.tolist() for column in paired.covariates] == table[
        ["days", "z"]
    ].T.values.tolist()


def test_ranks_with_the_names_of_ranked_features_are_no_ids():
    ranks = FEATURES.rank().astype(int).reset_index(drop=True)
    responses = ranks[["g0", "g1"]].set_axis(["g2", "g3"], axis=1)
    pairs = opened(ranks, responses)
    assert [paired.response.tolist() for paired in pairs.values()] == responses.T.values.tolist()


def test_a_file_is_parsed_once_for_all_its_columns(in_case, parsed):
    in_case("wide-response-file")
    expected = pd.read_csv("Y.csv", index_col="sample")
    pairs = opened("X.csv", response_file="Y.csv")
    assert parsed == ["Y.csv", "X.csv"]
    np.testing.assert_array_equal([paired.response for paired in pairs.values()], expected.T)
    parsed.clear()
    pairs = opened("X.csv", ["t3", "t1"], response_file="Y.csv", adjust_for=["t9", "t0"])
    assert parsed == ["Y.csv", "X.csv"]
    np.testing.assert_array_equal(pairs["t1"].covariates, expected[["t9", "t0"]].T)


def test_numbers_held_as_text_in_parquet_need_no_name_to_be_numbers(tmp_path):
    ages = pd.DataFrame({"age": (np.arange(N) % 40 + 5).astype(str), "y": Y}, IDS)
    ages.to_parquet(file := tmp_path / "y.parquet")
    assert opened(FEATURES, response_file=file)["age"].response.tolist()[4:7] == [9, 10, 11]


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_frames_responses_are_copied_only_to_reorder_them(shuffled):
    n = 5000
    index = pd.Index(np.arange(n) + 10, name="id")
    responses = pd.DataFrame(np.random.default_rng(0).random((n, 300), np.float32), index)
    data = pd.DataFrame({"g": np.arange(n) / 7}, index[::-1] if shuffled else index)
    tracemalloc.start()
    try:
        pairs = opened(data, responses)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert pairs[299].response.dtype == np.float32
    assert peak < (shuffled + 0.75) * responses.to_numpy().nbytes


@pytest.mark.parametrize("form", ["file", "frame"])
def test_responses_in_the_rows_of_a_bed_table(form, in_case):
    in_case("responses-in-rows")
    frame = pd.read_csv("expr.bed", sep="\t")
    given = {"response_file": "expr.bed"} if form == "file" else {"Y": frame}
    results = fkf.screen_many("g.bed", **given, **QUICK)
    assert best(results) == {"GA": "rs7", "GB": "rs11"}
    assert any("each row was taken as a response" in line for line in results.notes)


def test_one_response_and_one_covariate_are_named_among_rows(in_case):
    in_case("responses-in-rows")
    rows = pd.read_csv("expr.bed", sep="\t", index_col="gene_id").iloc[:, 3:]
    (paired,) = opened("g.bed", "GB", "screen", response_file="expr.bed", adjust_for="GA").values()
    np.testing.assert_array_equal([*paired.covariates, paired.response], rows)
    with pytest.raises(fkf.InputError, match=r"no column 'GAA'\. Did you mean 'GA'"):
        opened("g.bed", "GAA", "screen", response_file="expr.bed")


def test_covariates_in_rows(in_case):
    in_case("covariates-in-rows")
    result = fkf.screen("g.bed", response_file="pheno.txt", covariate_file="cov.txt", **QUICK)
    assert (result.selected_names, result.run["adjusted_for"]) == (["rs7"], ["PC1", "PC2"])


@pytest.mark.parametrize(
    "ids", [IDS, pd.RangeIndex(1, N + 1, name="sample")], ids=["text", "whole"]
)
@pytest.mark.parametrize("form", ["file", "named", "frame", "frame with names"])
def test_rows_of_numbers_and_rows_of_labels(form, ids, tmp_path):
    covariates = COVARIATES.assign(sex=np.arange(N) % 2 + 1).set_axis(ids)
    rows = covariates[::-1].T.rename_axis(index="id", columns=None)
    rows.to_csv(file := tmp_path / "c.txt", sep="\t")
    options = {
        "file": {"covariate_file": file},
        "named": {"covariate_file": file, "adjust_for": ["age", "site", "sex"]},
        "frame": {"adjust_for": rows},
        "frame with names": {"adjust_for": rows.reset_index()},
    }[form]
    (paired,) = opened(FEATURES.assign(y=Y).set_axis(ids), "y", "screen", **options).values()
    assert {c.name: c.tolist() for c in paired.covariates} == covariates.to_dict("list")


def test_a_stray_word_in_a_row_is_named(tmp_path):
    rows = FEATURES[["g0", "g1", "g2"]].T.astype(object).rename_axis("id")
    rows.loc["g1", "s7"] = "unknown"
    rows.to_csv(file := tmp_path / "c.csv")
    with pytest.raises(fkf.InputError, match=r"line 3.*'unknown'"):
        opened(FEATURES, RESPONSE, "screen", covariate_file=file)


# A name is no identity.


def test_files_without_headers_share_no_columns(in_case):
    in_case("headerless-eigenvec")
    options = {"covariate_file": "pca.eigenvec", **QUICK}
    result = fkf.screen("g.bed", response_file="pheno.txt", **options)
    assert (result.selected_names, result.run["adjusted_for"]) == (["rs7"], ["x2", "x3"])
    results = fkf.screen_many("g.bed", response_file="pheno2.txt", **options)
    assert best(results) == {"x2": "rs7", "x3": "rs11"}
    pairs = opened(
        "g.bed", response_file="pheno2.txt", covariate_file="pca.eigenvec", adjust_for="x2"
    )
    assert list(pairs) == ["x2", "x3"] and pairs["x2"].covariates[0].abs().max() < 1


def test_features_with_the_names_of_responses_stay(in_case):
    in_case("namesake-features")
    results = fkf.screen_many("rna.csv", response_file="protein.csv", **QUICK)
    assert best(results) == {"G3": "G3", "G5": "G5"}
    assert (
        "Still features, as they share only their names with responses: 'G3', 'G5'."
        in results.notes
    )


@pytest.mark.parametrize(
    ("in_data", "in_file", "is_copy"),
    [
        (Y, Y, True),
        (Y.astype(np.float32), Y, True),
        (Y, np.exp(Y), True),
        (np.where(IDS == "s3", np.nan, Y), Y, True),
        (1 * (Y > 0), np.where(Y > 0, "case", "control"), True),
        (Y[::-1], Y, False),
        (Y, 1 * (Y > 0), False),
    ],
)
def test_a_feature_goes_only_if_it_holds_the_columns_values(in_data, in_file, is_copy, tmp_path):
    pd.DataFrame({"z": in_file}, IDS)[::-1].to_csv(file := tmp_path / "z.csv")
    data = FEATURES.assign(z=in_data)
    for y, option in (("z", "response_file"), (RESPONSE, "covariate_file")):
        (paired,) = opened(data, y, "screen", **{option: file}).values()
        assert paired.dataset.has_column("z") != is_copy


def test_a_note_names_each_column_that_is_dropped(tmp_path):
    COVARIATES.assign(y=Y).to_csv(file := tmp_path / "c.csv")
    result = fkf.screen(FEATURES.join(COVARIATES["age"]), RESPONSE, covariate_file=file, **QUICK)
    assert (result.n_features, result.run["adjusted_for"]) == (8, ["age", "site"])
    assert "Taken as responses, not covariates: 'y'." in result.notes
    assert "The data's column 'age' is the covariate, so it is no feature." in result.notes


def test_a_response_is_no_covariate_but_its_namesake_may_be(tmp_path):
    RESPONSE.to_csv(file := tmp_path / "y.csv")
    for data, y, options in (
        (FEATURES.assign(y=Y), "y", {}),
        (FEATURES, "y", {"response_file": file}),
        (FEATURES, RESPONSE, {"covariate_file": file}),
    ):
        with pytest.raises(fkf.InputError, match="'y' is both a response and a covariate"):
            opened(data, y, "screen", adjust_for="y", **options)
    (paired,) = opened(FEATURES, RESPONSE.rename("g0"), "screen", adjust_for="g0").values()
    np.testing.assert_array_equal(paired.covariates, [X[:, 0]])


def test_a_matrix_keeps_its_version_unless_its_columns_change(in_case):
    """The digests are those that the last release gave."""

    def version(*arguments, **options):
        return next(iter(opened(*arguments, **options).values())).dataset.matrix.version()

    in_case("namesake-features")
    assert version("rna.csv", response_file="protein.csv") != "9e6c12ef16cca3cb613da449f5c3a20d"
    assert (
        version("rna.csv", ["G3"], response_file="rna.csv", adjust_for="G5")
        == "03943981ee6295d6a8213d329acde21c"
    )
    in_case("plink-raw")
    assert (
        version("g.raw", ["snp0_A"], exclude="snp1_A", response_type="count")
        == "0e43cf5925e34c5e1f9be0c6ccf2324b"
    )


# PLINK's codes.


@allows(MISSING_RESPONSE)
def test_minus_nine_is_missing_under_a_header_in_lower_case(in_case):
    in_case("minus-nine-lowercase")
    result = fkf.screen("g.bed", "y", response_file="pheno.ped", **QUICK)
    assert (result.selected_names, result.slicing.n_rows) == (["rs11"], 90)
    frame = pd.read_csv("pheno.ped", sep=" ")[["fid", "iid", "y"]]
    np.testing.assert_array_equal(fkf.screen("g.bed", frame, **QUICK).scores, result.scores)


@pytest.mark.parametrize("ids", [("FID", "IID"), ("Fid", "Iid")])
def test_minus_nine_is_missing_in_every_response_and_covariate_of_the_data(ids, tmp_path):
    values = FEATURES.mask(FEATURES > 1).reset_index(drop=True)
    table = pd.DataFrame(dict(zip(ids, (0, IDS), strict=True))).join(values.fillna(-9))
    table.to_csv(file := tmp_path / "t.txt", sep=" ", index=False)
    pairs = opened(file, ["g0", "g1"], adjust_for="g2")
    columns = [pairs["g0"].response, pairs["g1"].response, *pairs["g0"].covariates]
    np.testing.assert_array_equal(columns, values[["g0", "g1", "g2"]].T)


@pytest.mark.parametrize("place", ["file", "headerless file", "fam"])
def test_zeros_stay_in_a_count_and_otherwise_the_rule_is_named(place, tmp_path):
    case = CASES / "zero-one-two-score"
    grades = pd.read_csv(case / "pheno.txt", sep=" ").sort_values("IID")
    for ending in ("bed", "bim"):
        (tmp_path / f"g.{ending}").write_bytes((case / f"g.{ending}").read_bytes())
    style = {"sep": " ", "index": False}
    fam = grades.assign(father=0, mother=0, sex=1).iloc[:, [0, 1, 3, 4, 5, 2]]
    fam.to_csv(tmp_path / "g.fam", header=False, **style)
    grades[::-1].to_csv(tmp_path / "p.txt", header=place == "file", **style)
    options = {"y": "phenotype"} if place == "fam" else {"response_file": tmp_path / "p.txt"}
    result = fkf.screen(tmp_path / "g.bed", response_type="count", **options, **QUICK)
    assert (result.selected_names, result.slicing.n_rows) == (["rs5"], 160)
    with pytest.warns(
        fkf.ScreeningWarning, match="70 rows.*PLINK takes 0.*response_type"
    ) as caught:
        result = fkf.screen(tmp_path / "g.bed", **options, **QUICK)
    assert (len(caught), result.slicing.n_rows) == (1, 90)


# Covariates and their options.


def test_barcodes_of_slides_draw_a_warning_whose_remedy_works(in_case):
    in_case("slide-barcodes")
    options = {"response_file": "sheet.csv", "adjust_for": "Slide", "kernel": "numpy", "fdr": 0.05}
    with pytest.warns(
        fkf.ScreeningWarning, match="'Slide' holds only 12 .* from 2000.*categorical"
    ):
        fkf.screen("beta.csv", "Group", **options)
    assert fkf.screen("beta.csv", "Group", categorical="Slide", **options).selected_names == ["cg9"]


@pytest.mark.parametrize(
    ("values", "looks_like_batches"),
    [
        (20210104 + np.arange(N) % 6 * 7, True),
        (pd.Timestamp("2021-01-04") + pd.to_timedelta(np.arange(N) % 6 * 7, "D"), True),
        (pd.date_range("2021-01-04", periods=N), False),
        (np.arange(N) * 1237 + 150_001, False),
        (np.arange(N) % 12 * 25_000 + 150_000, False),
        (np.arange(N) % 12 + 2001, False),
    ],
    ids=["run dates as numbers", "run dates", "birthdays", "read depths", "prices", "years"],
)
def test_long_numbers_and_dates_pass_for_batches_only_if_they_repeat(values, looks_like_batches):
    if looks_like_batches:
        with pytest.warns(fkf.ScreeningWarning, match="If they stand for batches"):
            fkf.screen(X, Y, adjust_for=values, **QUICK)
    else:
        assert not fkf.screen(X, Y, adjust_for=values, **QUICK).warnings


def test_a_covariate_file_of_only_the_response_borrows_no_other_columns(tmp_path):
    COVARIATES.assign(y=Y).to_csv(sheet := tmp_path / "sheet.csv")
    RESPONSE.to_csv(file := tmp_path / "c.csv")
    with pytest.raises(fkf.InputError, match="no column but its ids and the response"):
        opened(FEATURES, "y", "screen", response_file=sheet, covariate_file=file)


def test_na_values_reach_a_text_covariate_file_beside_a_frame(tmp_path):
    covariates = COVARIATES.assign(age=COVARIATES["age"].mask(IDS == "s3"))
    covariates.to_csv(file := tmp_path / "c.csv", na_rep="lost")
    pairs = opened(FEATURES, RESPONSE, "screen", covariate_file=file, na_values="lost")
    np.testing.assert_array_equal(pairs["y"].covariates[0], covariates["age"])
    covariates.to_parquet(file := tmp_path / "c.parquet")
    with pytest.raises(fkf.InputError, match="na_values applies to"):
        opened(FEATURES, RESPONSE, "screen", covariate_file=file, na_values="lost")


def test_covariates_passed_as_values_may_be_declared_categorical():
    batches = pd.Series(np.arange(N) % 6, name="batch")
    expected = fkf.screen(X, Y, adjust_for=batches.astype("category"), **QUICK).scores
    data = FEATURES.reset_index(drop=True)
    for values, name in (
        (batches, "batch"),
        (batches.to_frame(), "batch"),
        (batches.values, "covariate"),
    ):
        result = fkf.screen(data, Y, adjust_for=values, categorical=name, **QUICK)
        np.testing.assert_array_equal(result.scores, expected)
    with pytest.raises(fkf.InputError, match="categorical"):
        fkf.screen(X, Y, adjust_for=batches, categorical="btach")
