"""Many responses in one pass."""

import bed_reader
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fkf_dask as fkf
from tests.pages import POSITIONS, RANKS, SET_UP, checked_report
from tests.support import FIXTURES, counting, forked, problem, summary
from tests.warned import (
    LARGE_TIE,
    MISSING_RESPONSE,
    MISSING_VALUES,
    RESPONSE_AS_FEATURE,
    SMALL_SLICE,
    UNMATCHED_IDS,
    allows,
)


def responses(X):
    """Of several types, each with its own missing rows."""
    rng, n = np.random.default_rng(0), len(X)
    Y = pd.DataFrame({"level": X[:, 3] + rng.normal(size=n), "dose": X[:, 5].round(1)})
    Y["case"], Y["kind"] = X[:, 7] > 0, np.array(list("abc"))[np.digitize(X[:, 1], [-0.4, 0.4])]
    Y["late"], Y["codes"] = X[:, 2] ** 2, [f"c{at % 70}" for at in range(n)]
    for name in ("dose", "kind", "late"):
        Y[name] = Y[name].mask(rng.random(n) < 0.2)
    return Y


def assert_same(result, alone):
    for name in ("scores", "selected", "scheme_scores", "pvalues", "feature_names", "top_values"):
        np.testing.assert_array_equal(getattr(result, name), getattr(alone, name))
    pd.testing.assert_frame_equal(result.to_frame(), alone.to_frame(), check_exact=True)
    assert (repr(result), result.tied_at_cutoff) == (repr(alone), alone.tied_at_cutoff)


@allows(LARGE_TIE, MISSING_RESPONSE, MISSING_VALUES, RESPONSE_AS_FEATURE, SMALL_SLICE)
@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize(
    "options",
    [{"per_scheme": True}, {"top_only": True, "per_scheme": True, "d": 4}, {"missing": "omit"}],
)
def test_each_result_is_that_of_screen(kernel, options):
    X, _ = problem(300, 70)
    Y, holes = responses(X), np.where(X > 2, np.nan, X.round(1))
    close = 1 + X * 1e-15 + (np.arange(300) == 0)[:, None]
    for form in (X, holes.astype(np.float32), sparse.csr_array(X * (X > 1)), X > 0, close):
        results = fkf.screen_many(form, Y, kernel=kernel, **options)
        assert list(results) == list(Y)
        for name, result in results.items():
            assert_same(result, alone := fkf.screen(form, Y[name], kernel=kernel, **options))
            assert result.warnings == alone.warnings


@pytest.mark.long
@allows(MISSING_RESPONSE)
@pytest.mark.parametrize(
    "options",
    [
        {"fdr": 0.05},
        {"pvalues": True, "permutations": 999},
        {"method": "dcs"},
        {"directions": True, "top_only": True},
    ],
)
def test_with_pvalues_and_other_options(options):
    X, _ = problem(50, 12)
    Y, X[:, -1] = responses(X)[["case", "kind"]], X[:, -1] > 0
    Y["twin"] = Y["kind"].array[::-1]
    for name, result in fkf.screen_many(X, Y, **options).items():
        assert_same(result, fkf.screen(X, Y[name], **options))


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("slices", [None, [2, 16], [3, 17]])
def test_counters_of_either_width_and_schemes_too_large_to_share(slices):
    X, _ = problem(1003, 37)
    Y, X[:, 20:] = responses(X)[["level", "dose", "late"]], X[:, 20:].round()
    options = {"slices": slices, "per_scheme": True}
    for name, result in fkf.screen_many(X, Y, kernel="numba", **options).items():
        assert_same(result, fkf.screen(X, Y[name], kernel="numpy", **options))


@allows(MISSING_RESPONSE, MISSING_VALUES)
def test_tall_data_and_packed_genotypes(tmp_path):
    X, _ = problem(3100, 9)
    Y = responses(X).iloc[:, :5]
    bed_reader.to_bed(bed := tmp_path / "g.bed", np.where(X > 2, np.nan, np.digitize(X, [0, 1])))
    for data, options in (
        (X, {"kernel": "numba"}),
        (bed, {"match": "position", "positions": True}),
    ):
        for name, result in fkf.screen_many(data, Y, **options).items():
            assert_same(result, fkf.screen(data, Y[name], **options))


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("top_only", [False, True])
def test_columns_of_the_data_are_no_features_of_each_other(top_only, tmp_path):
    X, _ = problem(140, 9)
    Y = responses(X).iloc[:, :5]
    table = pd.DataFrame(X).add_prefix("g").join(Y).assign(site=np.tile(list("qrstuvw"), 20))
    table.to_csv(path := tmp_path / "t.csv", index=False)
    options = {"top_only": top_only, "label_order": "response"}
    for data, given in ((path, list(Y)), (table, Y.columns), (table, Y)):
        for name, result in fkf.screen_many(data, given, **options).items():
            others = [other for other in Y if other != name]
            assert_same(
                result, fkf.screen(data, Y[name] if given is Y else name, exclude=others, **options)
            )
    assert list(fkf.subset(table, name, result))[:2] == [name, result.selected_names[0]]


@allows(MISSING_RESPONSE, UNMATCHED_IDS)
@pytest.mark.parametrize("ids", ["sample", "number", "plink"])
def test_a_response_file_pairs_by_id(ids, tmp_path):
    X, _ = problem(80, 9)
    Y = responses(X)[["level", "dose", "case"]].astype(float)
    names = np.arange(80) * 7 + 100 if ids == "number" else [f"s{at}" for at in range(80)]
    data = pd.DataFrame(X, pd.Index(names, name="who")).add_prefix("g")
    keys = {"FID": 0, "IID": names} if ids == "plink" else {"person": names}
    sheet = pd.DataFrame(keys).join(Y.fillna(-9) if ids == "plink" else Y)[:2:-1]
    sheet.to_csv(path := tmp_path / "y.tsv", sep="\t", index=False)
    results = fkf.screen_many(data, response_file=path)
    assert list(results) == list(Y) and sum("Matched 77" in w for w in results.warnings) == 1
    for name, result in results.items():
        assert_same(result, fkf.screen(data, name, response_file=path))
        np.testing.assert_array_equal(result.scores, fkf.screen(X[3:], Y[name][3:].array).scores)
    assert list(fkf.screen_many(data, ["case", "dose"], response_file=path)) == ["case", "dose"]


@pytest.mark.parametrize("stems", [("f", "s"), ("", "")], ids=["text", "numbers"])
def test_a_plink_file_without_a_header_keeps_its_first_row_and_its_ids(stems, tmp_path):
    X, _ = problem(80, 9)
    fid, iid = (
        [f"{stems[0]}{at % 9 + 1}" for at in range(80)],
        [f"{stems[1]}{at + 100}" for at in range(80)],
    )
    G, Y = np.digitize(X, [0, 1]).astype(np.int8), X[:, :2]
    bed_reader.to_bed(bed := tmp_path / "g.bed", G, properties={"fid": fid, "iid": iid})
    sheet = pd.DataFrame({"fid": fid, "iid": iid}).join(pd.DataFrame(Y))[::-1]
    sheet.to_csv(path := tmp_path / "y.txt", sep=" ", index=False, header=False)
    results = fkf.screen_many(bed, response_file=path)
    assert list(results) == ["x2", "x3"]
    for result, y in zip(results.values(), Y.T, strict=True):
        np.testing.assert_array_equal(result.scores, fkf.screen(G, y).scores)


def test_arrays_and_shuffled_frames(tmp_path):
    X, _ = problem(80, 9)
    np.save(tmp_path / "y.npy", Y := X[:, :2] ** 3)
    index = [f"s{at}" for at in range(80)]
    for results in (
        fkf.screen_many(X, Y),
        fkf.screen_many(X, Y.tolist()),
        fkf.screen_many(X, da.from_array(Y)),
        fkf.screen_many(X, {"a": Y[:, 0], "b": Y[:, 1]}),
        fkf.screen_many(X, response_file=tmp_path / "y.npy"),
        fkf.screen_many(pd.DataFrame(X, index).add_prefix("g"), pd.DataFrame(Y, index)[::-1]),
    ):
        for result, y in zip(results.values(), Y.T, strict=True):
            np.testing.assert_array_equal(result.scores, fkf.screen(X, y).scores)


def test_the_data_is_read_once():
    X, reads = problem(140, 40)[0], []
    fkf.screen_many(counting(X, reads), X[:, :6] + np.sin(np.arange(140))[:, None])
    assert sum(reads) == X.size


def test_responses_that_cannot_be_screened_are_named_before_any_work():
    X, reads = problem(140, 40)[0], []
    Y = responses(X).assign(flat=1.5, empty=np.nan)
    with pytest.raises(fkf.InputError, match=r"against 'flat', 'empty'.*constant"):
        fkf.screen_many(counting(X, reads), Y)
    assert not reads


@pytest.mark.parametrize(
    ("Y", "words"),
    [
        (None, "No responses"),
        ([], "empty"),
        (["x1", "x1"], "distinct"),
        (["x1", "nope"], "no column 'nope'"),
        (np.arange(60), "For one response, use screen"),
        (np.ones((59, 2)), "59 values"),
    ],
)
def test_refusals(Y, words):
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen_many(problem()[0], Y)


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("top_only", [False, True])
def test_on_a_cluster_and_after_a_resume(top_only, store, client, tmp_path):
    X, _ = problem(200, 24_000, dtype="float32")
    Y, options = responses(X).iloc[:, :4], {"top_only": top_only, "checkpoint": tmp_path}
    fkf.screen_many(store[0], Y, client=client, **options)
    next(tmp_path.glob("v4-*/0-*.block")).unlink()
    results = fkf.screen_many(store[0], Y, **options)
    assert results.run["blocks_reused"] and results.run["blocks_scored"]
    for name, result in results.items():
        assert_same(result, fkf.screen(store[0], Y[name], top_only=top_only))
    assert not fkf.screen_many(store[0], Y.iloc[:, ::-1], **options).run["blocks_reused"]


@pytest.mark.long
def test_the_command_and_a_job(tmp_path):
    X, _ = problem(140, 9)
    table = pd.DataFrame(X).add_prefix("g").join(responses(X)[["level", "case"]])
    table.to_csv(tmp_path / "t.csv", index=False)
    expected = fkf.screen_many(tmp_path / "t.csv", ["case", "level"], 2, per_scheme=True)
    flags = ["--response", "case", "--response", "level", "-d", 2, "--per-scheme"]
    assert forked("screen-many", "t.csv", *flags, cwd=tmp_path).stdout == f"{expected!r}\n"
    (tmp_path / "job.yaml").write_text(
        "command: screen-many\ndata: t.csv\nresponse: [case, level]\n"
        "options: {d: 2, per_scheme: true}\n"
        "outputs: {output: t.parquet, save: r.zarr, report: r.html, subset: s.zarr}"
    )
    assert summary(forked("run", tmp_path / "job.yaml", "--json"))["responses"]["case"] == 2
    frame = expected.to_frame()
    assert frame.columns[0] == "response" and frame["scheme_1"].isna().tolist() == [1, 1, 0, 0]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), frame)
    for name, result in fkf.load_result(tmp_path / "r.zarr").items():
        assert_same(result, expected[name])
    assert fkf.screen(tmp_path / "s.zarr", "level").selected_names[0] == "g3"
    page = checked_report(tmp_path / "r.html", fkf.load_result(tmp_path / "r.zarr"))
    assert page["level"].table["name"][0] == "g3"
    assert list(page["case"].images) == list(page["level"].images) == [RANKS, POSITIONS]
    images = {link for link in page.links if link.startswith("data:")}
    assert len(images) == 4  # Each response has pictures of its own.
    assert "The responses are 'case', 'level'." in page[SET_UP].text


def test_the_stored_form_opens():
    X, y = np.arange(240).reshape(60, 4) * 7 % 61, np.arange(60)
    for result, own in zip(
        fkf.load_result(FIXTURES / "v3" / "many.zarr").values(), (y, y % 2), strict=True
    ):
        assert_same(result, fkf.screen(X, own, 2, directions=True))
