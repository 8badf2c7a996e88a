"""Screening in rounds."""

import pickle

import bed_reader
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from sklearn.base import clone

import fkf_dask as fkf
from fkf_dask.base.options import SliceOptions
from fkf_dask.kernels.residuals import NormalScoreFit
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.covariates import CompleteRows
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.target import make_target
from tests.pages import POSITIONS, RANKS, SELECTED, SET_UP, TITLE, checked_report
from tests.reference import (
    literal_basis,
    literal_marks,
    literal_residuals,
    literal_scores,
    marks_of_slicing,
    normal_scores,
)
from tests.support import confounded, counting, forked, problem, summary
from tests.warned import (
    BY_POSITION,
    MISSING_RESPONSE,
    MISSING_VALUES,
    RESPONSE_AS_FEATURE,
    TEMPORARY_COPY,
    allows,
)


def hidden(n=200, p=300, seed=0):
    """Column 3 is in the formula for y, and uncorrelated with y."""
    rng = np.random.default_rng(seed)
    common, error = rng.normal(size=(2, n))
    X = (common[:, None] + rng.normal(size=(n, p))) * 0.5**0.5
    X[:, 3] = common
    return X, 5 * X[:, :3].sum(axis=1) - 15 * 0.5**0.5 * common + error


def literal_round(X, y, chosen, Z):
    """Every column's score beside the `chosen`, and the share of y that those explain."""
    lowest, ordered = np.nan_to_num(X, nan=-np.inf), y.dtype.kind == "f"
    scores = np.apply_along_axis(normal_scores, 0, lowest)
    left = literal_residuals(scores, np.c_[np.ones(len(y)), scores[:, chosen]]).round(9)
    both = Z.join(pd.DataFrame(lowest[:, chosen]))
    values = normal_scores(y) if ordered else 1.0 * (y[:, None] == np.unique(y))
    before, after = (
        (literal_residuals(values, basis) ** 2).sum() / (len(y) - np.linalg.matrix_rank(basis))
        for basis in map(literal_basis, (Z, both))
    )
    if Z.shape[1]:  # The covariates may get extra terms, and the chosen columns get none.
        given = [
            Covariate(name, x.to_numpy(), x.dtype.kind not in "if", flexible=name in Z)
            for name, x in both.items()
        ]
        rows = CompleteRows(as_response(y), given, np.zeros(len(y), bool))
        slicing = make_target(None, rows, SliceOptions()).slicing
        assert all(place < Z.shape[1] for kind, place, _ in slicing.extra_terms if kind != "index")
        marks = marks_of_slicing(slicing, both)
    else:
        marks = literal_marks(y, both, ordered)
    return np.array(literal_scores(left, marks)), 1 - after / before


@allows(MISSING_VALUES)
@pytest.mark.parametrize("covariates", [[], ["batch", "age"]], ids=["alone", "adjusted"])
@pytest.mark.parametrize("classes", [False, True])
def test_each_round_matches_the_definition(classes, covariates):
    X, y, Z = confounded(p=60)
    y, Z = np.digitize(y, [1.5, 3]) if classes else y, Z[covariates]
    options = {"adjust_for": Z if covariates else None}
    result, plain = fkf.screen(X, y, 14, rounds=3, **options), fkf.screen(X, y, 14, **options)
    np.testing.assert_array_equal(result.scores, plain.scores)
    assert (
        result.to_frame(all=True)
        .drop(columns="selected", errors="ignore")
        .equals(plain.to_frame(all=True).drop(columns="selected", errors="ignore"))
    )
    chosen, scores = [], [plain.scores]
    for _ in range(2):
        chosen += np.argsort(-scores[-1].round(9), kind="stable")[:3].tolist()
        later, explained = literal_round(X, y, chosen, Z)
        later[chosen] = -1
        scores.append(later)
    found = {column: at // 3 + 1 for at, column in enumerate(chosen)}
    orders = {3: np.argsort(-later.round(9), kind="stable"), 1: plain.selected}
    shares, taken = {3: 2 / 3 * explained, 1: 1 - 2 / 3 * explained}, {3: 0, 1: 0}
    while len(found) < 14:
        turn = min(taken, key=lambda round: taken[round] / shares[round])
        found.setdefault(orders[turn][taken[turn]], turn)
        taken[turn] += 1
    table = result.to_frame()
    assert list(zip(table["index"], table["round"], strict=True)) == list(found.items())
    assert table["rank"].tolist() == list(range(1, 15))
    np.testing.assert_array_equal(table["score"], plain.scores[result.selected])
    expected = np.array(scores)[table["round"] - 1, table["index"]]
    np.testing.assert_allclose(table["round_score"], expected, atol=1e-9, rtol=0)


def test_a_hidden_column_is_found_whatever_the_scales():
    X, y = hidden()
    assert 3 not in fkf.screen(X, y).selected
    table = fkf.screen(X, y, rounds=3).to_frame()
    assert table.set_index("index").loc[3, "round"] == 2
    assert fkf.screen(np.exp(2 * X), np.sinh(y / 3), rounds=3).to_frame().equals(table)


def test_where_the_chosen_explain_little_the_first_round_keeps_its_places():
    X, y, _ = fkf.simulate("7", p=2000)
    assert set(fkf.screen(X, y, rounds=4).selected) >= set(fkf.screen(X, y, 25).selected)


def test_one_round_is_the_plain_filter():
    X, y = problem()
    assert fkf.screen(X, y, rounds=1).to_frame().equals(fkf.screen(X, y).to_frame())


@allows(MISSING_RESPONSE, MISSING_VALUES)
def test_every_path_gives_the_same_table():
    X, y, _ = confounded(p=200)
    y[::11], options = np.nan, {"rounds": 3, "per_scheme": True}
    expected = fkf.screen(X, y, kernel="numpy", **options)
    for data, more in (
        (X, {"kernel": "numba"}),
        (np.asfortranarray(X), {"top_only": True}),
        (sparse.csr_array(X), {"kernel": "numba", "top_only": True}),
        (counting(X, []), {}),
    ):
        result = fkf.screen(data, y, **options, **more)
        assert result.to_frame().equals(expected.to_frame())
        assert result.tied_at_cutoff == expected.tied_at_cutoff


@allows(BY_POSITION, MISSING_VALUES)
def test_packed_genotypes_with_missing_calls(tmp_path):
    X, y = hidden()
    G = np.where(np.random.default_rng(1).random(X.shape) < 0.02, np.nan, np.digitize(X, [0, 1]))
    bed_reader.to_bed(bed := tmp_path / "g.bed", G)
    found, expected = (fkf.screen(data, y, rounds=3).to_frame() for data in (bed, G))
    assert found.drop(columns="name").equals(expected.drop(columns="name"))


def test_nothing_is_left_of_a_column_that_the_chosen_determine():
    """Else its rounding errors, which follow the chosen, would be scored."""
    X, _ = hidden(p=4)
    others = np.c_[np.exp(X[:, 0]), -X[:, 1], np.ones(200), X[:, 3]]
    left = NormalScoreFit(np.c_[X[:, :3], 2 * X[:, 0]]).residuals(others)
    assert left.any(axis=0).tolist() == [False, False, False, True]


def test_each_round_reads_the_data_once_and_the_chosen_columns_chunks():
    (X, y), reads = hidden(), []
    fkf.screen(counting(X, reads), y, rounds=3)
    assert 3 * X.size < sum(reads) <= 3 * X.size + 6 * len(X) * 10


@allows(TEMPORARY_COPY)
@pytest.mark.long
def test_a_temporary_copy_serves_every_round(tmp_path):
    X, y = problem(200, 30_000)
    zarr.create_array(path := tmp_path / "rows.zarr", data=X, chunks=(4, 30_000))
    result = fkf.screen(path, y, rounds=3, memory="48MiB")
    assert sum("temporary column-chunked copy" in line for line in result.warnings) == 1
    assert result.to_frame().equals(fkf.screen(X, y, rounds=3).to_frame())


@pytest.mark.long
def test_on_a_cluster_and_resumed_in_the_round_where_it_stopped(store, client, tmp_path):
    X, y = problem(200, 24_000, dtype="float32")
    expected = fkf.screen(X, y, rounds=3).to_frame()
    options = {"rounds": 3, "checkpoint": tmp_path, "memory": "32MiB"}
    first = fkf.screen(store[0], client=client, **options)
    assert first.to_frame().equals(expected)
    next(tmp_path.glob("round-3/v*/0-*.block")).unlink()
    again = fkf.screen(store[0], client=client, **options)
    assert again.to_frame().equals(expected)
    assert (again.run["blocks_scored"], again.run["blocks_reused"] + 1) == (
        1,
        first.run["blocks_scored"],
    )


def test_a_checkpoint_of_other_rounds_is_not_mistaken(tmp_path):
    X, y = hidden()
    for d, options in (
        (10, {}),
        (20, {}),
        (20, {"per_scheme": True}),
        (20, {"adjust_for": X[:, 9]}),
    ):
        kept = fkf.screen(X, y, d, rounds=3, checkpoint=tmp_path, **options)
        assert kept.to_frame().equals(fkf.screen(X, y, d, rounds=3, **options).to_frame())


@allows(r"Stopped after \d rounds?, since the next cannot adjust")
@allows(RESPONSE_AS_FEATURE)
def test_it_stops_early_and_says_why():
    X, y = hidden()
    settled = fkf.screen(X, y, 5, rounds=9)
    assert settled.run["rounds"] == 2 and "The best 5 were settled after 2 rounds." in settled.notes
    assert settled.to_frame()["round"].tolist() == [1, 1, 1, 2, 2]
    determined = fkf.screen(X, np.exp(X[:, 7]), rounds=3)
    assert any("after 1 round" in w and "determine the response" in w for w in determined.warnings)
    np.testing.assert_array_equal(determined.selected, fkf.screen(X, X[:, 7]).selected)
    short = fkf.screen(X[:30], y[:30], 20, rounds=6)
    assert short.run["rounds"] == 3 and len(set(short.selected)) == 20
    assert any("degrees of freedom" in line for line in short.warnings)
    assert sorted(fkf.screen(X[:, :4], y, rounds=5).selected) == [0, 1, 2, 3]


def test_a_budget_too_small_for_later_rounds_is_refused_before_the_first():
    (X, y), reads = problem(20_000, 10), []
    fkf.screen(X, y, memory="20MiB")
    with pytest.raises(fkf.InputError, match="memory"):
        fkf.screen(counting(X, reads), y, rounds=2, memory="20MiB")
    assert not reads


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fdr": 0.05}, "do not hold with rounds"),
        ({"pvalues": True}, "do not hold with rounds"),
        ({"rounds": 0}, "rounds must be"),
        ({"method": "sis"}, "rounds does not work with method 'sis'"),
        ({"missing": "omit"}, "rounds does not work with missing='omit'"),
        ({"cuts": [0]}, "rounds does not work with cuts"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen(*problem(), **{"rounds": 2} | options)


def test_a_score_function_cannot_give_a_selection():
    with pytest.raises(fkf.InputError, match="rounds"):
        fkf.fused_kolmogorov(*problem(), rounds=2)


def test_the_selector():
    X, y = hidden()
    selector = clone(fkf.FusedKolmogorovFilter(8, rounds=2)).fit(X, y)
    kept = np.sort(fkf.screen(X, y, 8, rounds=2).selected)
    assert 3 in kept
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(selector)).transform(X), X[:, kept])


@pytest.mark.long
@pytest.mark.parametrize("top_only", [False, True])
def test_the_command_and_its_outputs(top_only, tmp_path):
    X, y = hidden()
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    (job := tmp_path / "job.yaml").write_text(
        f"data: t.csv\nresponse: y\noptions: {{rounds: 3, top_only: {top_only}}}\n"
        "outputs: {save: r.zarr, report: r.html, output: top.csv, subset: s.csv}"
    )
    expected = fkf.screen(X, y, rounds=3)
    assert summary(forked("run", job, "--json"))["rounds"] == 3
    loaded, table = fkf.load_result(tmp_path / "r.zarr"), expected.to_frame()
    assert loaded.to_frame().equals(table) and loaded.tied_at_cutoff == expected.tied_at_cutoff
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "top.csv"), table, check_dtype=False)
    page = checked_report(tmp_path / "r.html", loaded)
    assert "There were 3 rounds" in page[SET_UP].text and "in 3 rounds" in page[TITLE].text
    assert set(page[SELECTED].table["round"]) == {"1", "2", "3"}
    assert list(page["Scores"].images) == ([RANKS] if top_only else [RANKS, POSITIONS])
    assert set(pd.read_csv(tmp_path / "s.csv")) >= set(table["name"])
    printed = forked("screen", "t.csv", "--response", "y", "--rounds", 3, cwd=tmp_path).stdout
    assert "in 3 rounds" in printed and "round_score" in printed
