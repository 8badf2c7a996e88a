"""Joint selection and `include`, against a slow version that solves each ridge regression anew."""

import math
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import ks_2samp, spearmanr
from sklearn.base import clone

import fkf_dask as fkf
from fkf_dask.formats import store as store_format
from fkf_dask.screening import joint, pools
from tests.pages import RANKS, SELECTED, SET_UP, written_report
from tests.reference import normal_scores
from tests.releases import samples
from tests.support import FIXTURES, TECATOR, assert_same_on_a_cluster_and_resumed, forked, tecator
from tests.warned import MISSING_VALUES, SORTED_LABELS, allows

JOINT = {"select": "joint"}


def copies(n=160, p=200, seed=0, kind="continuous"):
    """Columns 0 to 11 are copies of one strong signal. Columns 50 and 60 are weaker ones."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, :12] = X[:, :1] + 0.1 * X[:, :12]
    y = 2 * X[:, 0] + X[:, 50] + X[:, 60] + 0.3 * rng.normal(size=n)
    X[:, 100:120] = X[:, 100:120].round()
    cuts = {"continuous": None, "two": [0.3], "four": [-2.2, -0.4, 1.5]}[kind]
    return X, y if cuts is None else np.digitize(y, cuts)


def slow_selection(X, y, d, scores, covariates=None, by_class=False):
    """The manual's rule, word for word."""
    is_ordered = y.dtype.kind == "f"
    Y = normal_scores(y)[:, None] if is_ordered else 1.0 * (y[:, None] == np.unique(y))
    ranking = np.argsort(-scores, kind="stable").tolist()
    chosen = ranking[: math.ceil(d / 2)]
    if by_class:
        K = np.array([[ks_2samp(x[i], x[~i], method="asymp")[0] for x in X.T] for i in Y.T > 0])
        weighted = (Y.var(axis=0)[:, None] * K**2).round(12)
        ranking = np.argsort(-weighted.sum(axis=0).round(11), kind="stable").tolist()
        turns = np.argsort(-weighted.max(axis=1))
        chosen = []
        for turn in range(math.ceil(d / 2)):
            own = np.argsort(-weighted[turns[turn % len(turns)]], kind="stable").tolist()
            chosen.append(next(j for j in own if j not in chosen))
    design = np.ones((len(y), 1)) if covariates is None else pd.get_dummies(covariates) * 1.0

    def units(values):
        left = values - np.asarray(design) @ np.linalg.lstsq(design, values)[0]
        return left / np.linalg.norm(left, axis=0)

    N, Y = units(np.transpose([normal_scores(x) for x in X.T])), units(Y)

    def loss(columns):
        A = N[:, columns]
        slopes = np.linalg.solve(A.T @ A + 0.5 * np.eye(len(columns)), A.T @ Y)
        return ((Y - A @ slopes) ** 2).sum() + 0.5 * (slopes**2).sum()

    while len(chosen) < d:
        others = [j for j in ranking[: 20 * d] if j not in chosen]
        chosen.append(min(others, key=lambda j: loss([*chosen, j])))
    return chosen


@pytest.mark.parametrize("method", ["fkf", "smooth"])
@pytest.mark.parametrize("kind", ["continuous", "two", "four"])
def test_it_follows_the_rule_with_or_without_every_score(kind, method):
    X, y = copies(kind=kind)
    plain = fkf.screen(X, y, method=method)
    result = fkf.screen(X, y, 7, method=method, **JOINT)
    expected = slow_selection(X, y, 7, plain.scores, by_class=(kind, method) == ("four", "fkf"))
    table = result.to_frame()
    assert table["index"].tolist() == expected
    assert table["rank"].tolist() == list(range(1, 8))
    assert table["reason"].tolist() == ["score"] * 4 + ["added"] * 3
    np.testing.assert_array_equal(result.scores, plain.scores)
    np.testing.assert_array_equal(table["score"], plain.scores[expected])
    assert fkf.screen(X, y, 7, method=method, top_only=True, **JOINT).to_frame().equals(table)


def test_it_finds_what_the_copies_crowd_out_and_says_what_each_column_is_like():
    X, y = copies()
    X[:, 3] *= -1
    assert set(fkf.screen(X, y, 8).selected) < set(range(12))
    result = fkf.screen(X, y, 8, **JOINT)
    assert {50, 60} < set(result.selected) and "Selected 8 of 200 features jointly." in repr(result)
    table = result.to_frame()
    correlations = spearmanr(X[:, result.selected]).statistic
    assert table["most_like"][0] == "" and np.isnan(table["correlation"][0])
    for place in range(1, 8):
        earlier = np.abs(correlations[place, :place]).argmax()
        assert table["most_like"][place] == table["name"][earlier]
        assert table["correlation"][place] == pytest.approx(correlations[place, earlier])
    everything = result.to_frame(all=True).set_index("index")
    assert set(everything.index[everything["reason"] != ""]) == set(result.selected)


@pytest.mark.parametrize("method", ["fkf", "smooth"])
def test_covariates_are_taken_out(method):
    X, y = copies()
    batch = np.array(list("abcd") * 40)
    y += 6 * (batch == "a")
    X[:, 70] += 3 * (batch == "a")
    options = {"adjust_for": batch, "method": method}
    expected = slow_selection(X, y, 10, fkf.screen(X, y, **options).scores, batch)
    assert fkf.screen(X, y, 10, **options, **JOINT).selected.tolist() == expected
    assert 70 in fkf.screen(X, y, 10, method=method, **JOINT).selected and 70 not in expected


def test_each_class_gets_its_marker_though_one_is_far_easier():
    rng = np.random.default_rng(0)
    y = np.repeat(list("abcd"), 50)
    X = rng.normal(size=(200, 300))
    X[y == "a", :150] += 9
    X[:, 200:203] += 2 * (y[:, None] == list("bcd"))
    batch = np.arange(200) % 2 == 0
    for options in ({}, {"adjust_for": batch}):
        table = fkf.screen(X, y, 8, **options, **JOINT).to_frame()
        assert {200, 201, 202} < set(table["index"][:4])
    renamed = fkf.screen(X, np.repeat(list("zbya"), 50), 5, **JOINT)
    assert renamed.to_frame().equals(fkf.screen(X, y, 5, **JOINT).to_frame())
    assert len(fkf.screen(X, y, 8, adjust_for=y == "a", **JOINT).selected) == 8


@pytest.mark.parametrize("kind", ["continuous", "four"])
def test_transforms_kernels_forms_and_budgets_change_nothing(kind, tmp_path):
    X, y = copies(kind=kind)
    X[:, 13] = X[:, 50]  # Of two equal columns, the same one wins each time.
    expected = fkf.screen(X, y, 12, **JOINT).to_frame()
    fkf.convert(X, tmp_path / "s.zarr", y)
    for data, response, options in [
        (np.exp(X), y**3, {"kernel": "numba"}),
        (sparse.csr_array(X), y, {"memory": "48MiB"}),
        (da.from_array(X, chunks=(50, 7)), y, {"top_only": True}),
        (tmp_path / "s.zarr", None, {"memory": "48MiB"}),
    ]:
        assert fkf.screen(data, response, 12, **options, **JOINT).to_frame().equals(expected)


@pytest.mark.parametrize(("kind", "top_only"), [("continuous", False), ("four", True)])
def test_on_a_cluster_and_resumed(kind, top_only, client, tmp_path):
    X, y = copies(200, 12_000, kind=kind)
    fkf.convert(X, stored := tmp_path / "s.zarr", y, memory="4MiB")
    options = {"d": 10, "top_only": top_only, **JOINT}
    assert_same_on_a_cluster_and_resumed(X, y, stored, client, tmp_path / "kept", **options)


def test_classes_take_one_pass_and_then_only_the_pools_chunks_are_read(tmp_path, monkeypatch):
    X, y = copies(200, 24_000, kind="four")
    X[:, 200:] = 0
    fkf.convert(X, tmp_path / "s.zarr", y, memory="4MiB")
    keys, load = [], store_format._ChunkReader._load  # noqa: SLF001
    monkeypatch.setattr(
        store_format._ChunkReader,  # noqa: SLF001
        "_load",
        lambda self, key, into: keys.append(key) or load(self, key, into),
    )
    fkf.screen(tmp_path / "s.zarr", d=5, **JOINT)
    reads = pd.Series(keys).value_counts()
    assert len(reads) > 10 and reads.pop("X/c/0/0") == 2 and set(reads) == {1}


@pytest.mark.parametrize("options", [{}, {"top_only": True, "include": "x150"}])
def test_each_group_and_response_is_selected_as_it_would_be_alone(options, tmp_path):
    X, y = copies(kind="four")
    Y = pd.DataFrame({"classes": y, "level": copies()[1], 2: y == 2})
    many = fkf.screen_many(X, Y, 6, **options, **JOINT)
    groups = fkf.screen_groups(X, y, 6, **options, **JOINT)
    for key in Y:
        alone = fkf.screen(X, Y[key], 6, **options, **JOINT).to_frame()
        assert many[key].to_frame().equals(alone)
    assert groups[2].to_frame()[list(alone)].equals(alone)
    for results in (many, groups):
        results.save(tmp_path / "r.zarr", force=True)
        for again in (fkf.load_result(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(results))):
            assert again.to_frame().equals(results.to_frame())


def test_the_fixture_of_version_4_opens():
    saved = fkf.load_result(FIXTURES / "v4" / "groups.zarr")
    new = fkf.screen_groups(samples.X, samples.TABLE["kind"], 4, method="smooth", **JOINT)
    pd.testing.assert_frame_equal(saved.to_frame(), new.to_frame(), atol=1e-9, rtol=0)


def test_pools_are_read_in_as_many_turns_as_the_budget_needs(monkeypatch):
    X, _ = copies(1000, 700)
    Y = X[:, 20:30] + X[:, 40:50]
    expected = fkf.screen_many(X, Y, 30, **JOINT).to_frame()
    sizes = []
    monkeypatch.setattr(
        joint,
        "read_pools",
        lambda each, run: sizes.append(len(each)) or pools.read_pools(each, run),
    )
    assert fkf.screen_many(X, Y, 30, memory="32MiB", **JOINT).to_frame().equals(expected)
    assert sum(sizes) == 10 and 1 < len(sizes) < 10


@pytest.mark.long
def test_the_pool_keeps_to_the_budget_that_it_asks_for():
    X, y = copies(6000, 2500)
    X = X.astype(np.float32)
    with pytest.raises(fkf.InputError, match=r"of 120 features needs (\d+).*lower d") as refused:
        fkf.screen(X, y, 120, memory="20MiB", **JOINT)
    budget = str(refused.value).partition("(--memory) to ")[2].partition(" or more")[0]
    tracemalloc.start()
    result = fkf.screen(X, y, 120, memory=budget, kernel="numpy", **JOINT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.run["memory"] + 25 * 2**20  # Those are asked for, and never touched.


def test_tall_data_is_fitted_on_evenly_spread_rows_that_keep_a_rare_class(monkeypatch):
    monkeypatch.setattr(pools, "MOST_ROWS", 100)
    seen = []
    monkeypatch.setattr(
        joint, "read_pools", lambda each, run: seen.extend(each) or pools.read_pools(each, run)
    )
    X, y = copies(2000)
    assert {50, 60} < set(fkf.screen(X, y, 6, **JOINT).selected)
    assert np.sort(y.argsort().argsort()[seen[0].rows]).tolist() == list(range(10, 2000, 20))
    is_rare = y > np.sort(y)[-31]
    fkf.screen(X, is_rare, 6, method="smooth", **JOINT)
    assert (len(seen[1].rows), is_rare[seen[1].rows].sum()) == (100, 30)


def test_d_past_the_limit_is_refused_before_the_pass_or_lowered(monkeypatch):
    X, y = copies(p=600)
    unreadable = da.from_array(X).map_blocks(lambda block: 1 / 0, meta=X[:0, :0])
    with pytest.raises(fkf.InputError, match="500 features at most, and not 501"):
        fkf.screen(unreadable, y, 501, **JOINT)
    assert sorted(fkf.screen(X[:, :9], y, 501, **JOINT).selected) == list(range(9))
    monkeypatch.setattr(joint, "MOST_SELECTED", 20)
    result = fkf.screen(X, y, **JOINT)
    assert len(result.selected) == 20 and "20 features at most" in result.notes[0]


@allows(MISSING_VALUES)
def test_a_missing_value_is_lowest_or_in_the_middle():
    X, y = copies()
    X[:, 14], X[:, 15] = np.nan, 1
    X[::5, [0, 1, 50]] = np.nan
    lowest = fkf.screen(X, y, 8, **JOINT).to_frame()
    assert lowest.equals(fkf.screen(np.nan_to_num(X, nan=-99), y, 8, **JOINT).to_frame())
    table = fkf.screen(X, y, 4, include=["x2", "x0"], missing="omit", **JOINT).to_frame()
    middle = (X[:, 0].argsort().argsort() + 1) / (np.isfinite(X[:, 0]).sum() + 1)
    middle[::5] = 0.5
    expected = np.corrcoef(middle, X[:, 2].argsort().argsort())[0, 1]
    assert table["correlation"][1] == pytest.approx(expected, abs=1e-3)


@allows(SORTED_LABELS)
@pytest.mark.parametrize("top_only", [False, True])
@pytest.mark.parametrize("kind", ["continuous", "four"])
def test_a_text_feature_counts_as_it_was_scored(kind, top_only):
    X, y = copies(400, kind=kind)
    order = np.random.default_rng(0).permutation(40)
    towns = [f"t{code:02}" for code in order[X[:, 50].argsort().argsort() // 10]]
    frame = pd.DataFrame(X).add_prefix("g").assign(g50=towns)
    options = {"top_only": top_only, **JOINT}
    encoded = fkf.screen(frame, y, 6, label_order="response", **options).to_frame()
    plain = fkf.screen(frame, y, label_order="response").scores
    assert "g50" in encoded["name"].tolist()
    np.testing.assert_array_equal(encoded["score"], plain[encoded["index"]])
    assert "g50" not in fkf.screen(frame, y, 6, **options).selected_names


@pytest.mark.parametrize("top_only", [False, True])
def test_included_columns_come_first_and_the_others_must_add_to_them(top_only):
    X, y = copies()
    scores = fkf.screen(X, y).scores
    options = {"include": ["x199", "x0"], "top_only": top_only}
    top = fkf.screen(X, y, 6, **options)
    best = [j for j in np.argsort(-scores, kind="stable") if j][:4]
    assert top.selected.tolist() == [199, 0, *best] and "including 'x199', 'x0'" in repr(top)
    assert top.to_frame()["reason"].tolist() == ["included"] * 2 + ["score"] * 4
    together = fkf.screen(X, y, 4, **options, **JOINT)
    assert together.selected[:2].tolist() == [199, 0] and set(together.selected[2:]) == {50, 60}
    rounds = fkf.screen(X, y, 9, rounds=2, **options)
    assert rounds.selected[:2].tolist() == [199, 0] and {50, 60} < set(rounds.selected)
    only = fkf.screen(X, y, 2, **options)
    for result in (top, together, rounds, only):
        np.testing.assert_array_equal(result.to_frame()["score"], scores[result.selected])
    assert fkf.subset(X, y, together).columns[1:].tolist() == together.selected_names


def test_included_columns_join_the_discoveries_and_raise_a_default_d():
    X, y = copies(kind="two")
    found = fkf.screen(X, y, fdr=0.01).selected.tolist()
    assert fkf.screen(X, y, fdr=0.01, include="x199").selected.tolist() == [199, *found]
    many = [f"x{j}" for j in range(100, 150)]
    assert fkf.screen(X, y, include=many).selected_names == many


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"include": "g500"}, "no feature 'g500' to include.*Did you mean 'g50'"),
        ({"include": "g3", "exclude": "g3"}, "excluded column is no feature"),
        ({"include": ["g1", "g2"], "d": 1}, "names 2 features, but d is 1"),
        ({"fdr": 0.1, **JOINT}, "select='joint' does not work with fdr"),
        ({"rounds": 2, **JOINT}, "select='joint' does not work with rounds"),
        ({"select": "best"}, "one of 'top', 'joint'"),
    ],
)
def test_bad_requests(options, words):
    X, y = copies()
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen(pd.DataFrame(X).add_prefix("g"), y, **options)


def test_the_selector_and_the_command(tmp_path):
    X, y = tecator()
    expected = fkf.screen(X, y, 6, include="a001", **JOINT)
    selector = clone(fkf.FusedKolmogorovFilter(6, include=["a001"], **JOINT)).fit(X, y)
    assert selector.get_feature_names_out().tolist() == sorted(expected.selected_names)
    flags = "--response fat --exclude water --exclude protein -d 6 --select joint --include a001"
    forked("screen", TECATOR / "tecator.csv", *flags.split(), "--output", "t.json", cwd=tmp_path)
    table = pd.read_json(tmp_path / "t.json")
    assert table.drop(columns=["score", "correlation"]).equals(
        expected.to_frame().drop(columns=["score", "correlation"])
    )


@pytest.mark.long
def test_a_report_points_here_only_if_a_plain_selection_is_mostly_copies(tmp_path):
    X, y = tecator()
    fkf.screen(X, y, 5).save(tmp_path / "r.zarr")
    page = written_report(fkf.load_result(tmp_path / "r.zarr"), tmp_path)
    assert "4 of its first 5" in page[SELECTED].text and "--select joint" in page[SELECTED].text
    page = written_report(fkf.screen(X, y, 5, **JOINT), tmp_path)
    assert "near-copies" not in page.source and "selection is joint" in page[SET_UP].text
    assert RANKS in page.pictures
    assert "near_copies" not in fkf.screen(*copies(), 24).run  # 11 of 24
    assert fkf.screen(*copies(), 20).run["near_copies"] == 11
