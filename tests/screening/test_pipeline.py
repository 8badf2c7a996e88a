"""What the one pipeline gives to all three functions alike."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import fkf_dask as fkf
from fkf_dask.base.options import METHODS
from fkf_dask.scorers.methods import SCORERS, add_method
from fkf_dask.screening import pipeline
from tests.screening import extension
from tests.support import ROOT, counting, forked, summary

OF_ROUNDS = ["rank", "index", "score", "round", "round_score"]


def classes(n=180, p=40, seed=0):
    """Column 1 marks class a, 2 marks b and 3 marks c. Column 4 matters only beside column 1."""
    rng = np.random.default_rng(seed)
    y = rng.choice(list("abc"), n)
    X = rng.normal(size=(n, p))
    X[:, 1:4] += 2 * (y[:, None] == list("abc"))
    X[:, 1] += 1.5 * X[:, 4]
    X[:, 10:20] = X[:, 10:20].round()
    return X, y


def indicators(y):
    return pd.DataFrame({label: y == label for label in np.unique(y).tolist()})


def assert_same_table(first, second, columns=None):
    tables = (result.to_frame()[columns or slice(None)] for result in (first, second))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def reloaded(result, folder):
    result.save(folder / "r.zarr", force=True)
    return fkf.load_result(folder / "r.zarr")


def saved_version(folder):
    return zarr.open_group(folder / "r.zarr").attrs["fkf_dask"]["version"]


@pytest.fixture
def extended(monkeypatch):
    monkeypatch.setattr(pipeline, "STEPS", [*pipeline.STEPS, extension.DropWeak])
    add_method("means", "the range of the slices' means", extension.MeanGapScorer)
    yield
    del METHODS["means"], SCORERS["means"]


@pytest.mark.parametrize("top_only", [False, True])
def test_a_method_and_a_step_from_outside_serve_every_function(extended, top_only, tmp_path):
    X, y = classes()
    options = {"d": 6, "method": "means", "top_only": top_only, "checkpoint": tmp_path / "kept"}
    alone = {key: fkf.screen(X, y == key, **options) for key in "abc"}
    groups = fkf.screen_groups(X, y, **options)
    many = fkf.screen_many(sparse.csc_array(X), indicators(y), **options)
    for results in (alone, groups, many, reloaded(groups, tmp_path), reloaded(many, tmp_path)):
        for key, result in results.items():
            gaps = abs(X[y == key].mean(axis=0) - X[y != key].mean(axis=0))
            strong = [j for j in np.argsort(-gaps)[:6] if gaps[j] >= gaps.max() / 2]
            table = result.to_frame()
            assert 0 < len(strong) < 6 and table["index"].tolist() == strong
            np.testing.assert_allclose(table["score"], gaps[strong])
            np.testing.assert_allclose(table["share"], gaps[strong] / gaps.max())
    assert fkf.screen_groups(X, y, **options).run["blocks_scored"] == 0
    assert list(fkf.subset(X, y, groups["a"]))[1:] == groups["a"].selected_names


def test_the_manual_shows_that_method_and_step():
    source = (ROOT / "tests" / "screening" / "extension.py").read_text()
    assert source[source.index("class Mean") :] in (ROOT / "docs" / "architecture.md").read_text()


@pytest.mark.parametrize("top_only", [False, True])
@pytest.mark.parametrize("adjusted", [False, True])
def test_each_group_and_response_goes_through_the_rounds_as_it_would_alone(top_only, adjusted):
    X, y = classes()
    batch = np.arange(len(y)) % 2 == 0
    options = {
        "d": 10,
        "rounds": 3,
        "top_only": top_only,
        "adjust_for": batch if adjusted else None,
    }
    Y = indicators(y).assign(level=X[:, 5] + X[:, 6] * X[:, 7] - X[:, 8])
    many = fkf.screen_many(X, Y, per_scheme=True, **options)
    groups = fkf.screen_groups(X, y, **options)
    for key in Y:
        alone = fkf.screen(X, Y[key], per_scheme=True, **options)
        assert_same_table(many[key], alone)
        assert (many[key].tied_at_cutoff, repr(many[key])) == (alone.tied_at_cutoff, repr(alone))
        if key in groups:
            assert_same_table(groups[key], alone, OF_ROUNDS)
    assert groups["a"].to_frame().set_index("index").loc[4, "round"] == 2
    rows = np.isin(y, ["a", "c"])
    options["adjust_for"] = batch[rows] if adjusted else None
    alone = fkf.screen(X[rows], y[rows] == "a", **options)
    options["adjust_for"] = batch if adjusted else None
    assert_same_table(fkf.screen_groups(X, y, reference="c", **options)["a"], alone, OF_ROUNDS)


def test_a_one_sided_round_looks_on_its_side_alone():
    X, y = classes()
    found = {}
    for direction in ("up", "down"):
        result = fkf.screen_groups(X, y, 20, rounds=2, direction=direction)["a"]
        found[direction] = result.to_frame().set_index("index")
    # Beside column 1, group a has the lower values of column 4. But only "up" chooses column 1.
    assert 1 in found["up"].index[:3] and 4 not in found["up"].query("round == 2").index
    X[:, 4] *= -1
    table = fkf.screen_groups(X, y, 20, rounds=2, direction="up")["a"].to_frame()
    assert table.loc[3, ["index", "round"]].tolist() == [4, 2]


def test_one_pass_serves_the_rounds_of_all_and_each_may_stop_early():
    (X, y), reads = classes(p=400), []
    Y = indicators(y).assign(copy=np.exp(X[:, 7]))
    with pytest.warns(fkf.ScreeningWarning, match="For 'copy': Stopped after 1 round"):
        results = fkf.screen_many(counting(X, reads), Y, 10, rounds=3)
    assert 3 * X.size < sum(reads) < 4 * X.size
    assert [result.run["rounds"] for result in results.values()] == [3, 3, 3, 1]
    assert_same_table(results["b"], fkf.screen(X, Y["b"], 10, rounds=3))
    assert "in 3 rounds" in repr(results)


@pytest.mark.parametrize("function", [fkf.screen_groups, fkf.screen_many])
def test_several_rounds_on_a_cluster_resumed_and_saved(function, client, tmp_path):
    X, y = classes()
    y = y if function is fkf.screen_groups else indicators(y)
    expected = function(X, y, 10, rounds=2)
    options = {"rounds": 2, "checkpoint": tmp_path / "kept", "top_only": True}
    assert_same_table(function(X, y, 10, client=client, **options), expected)
    resumed = function(X, y, 10, **options)
    assert (resumed.run["blocks_reused"], resumed.run["blocks_scored"]) == (2, 0)
    for results in (resumed, expected):
        for again in (reloaded(results, tmp_path), pickle.loads(pickle.dumps(results))):
            assert_same_table(again, expected)
            assert repr(again["a"]) == repr(expected["a"])
        assert saved_version(tmp_path) == (4 if function is fkf.screen_groups else 3)
    reloaded(function(X, y, 10), tmp_path)
    assert saved_version(tmp_path) == 3


@pytest.mark.parametrize("top_only", [False, True])
def test_groups_order_labels_by_their_own_indicator(top_only, tmp_path):
    X, y = classes()
    towns = [f"t{3 * (row % 4) + 'abc'.index(label):02}" for row, label in enumerate(y)]
    frame = pd.DataFrame(X).add_prefix("g").assign(town=towns)
    with pytest.warns(fkf.ScreeningWarning, match="labels of 'town'.*--label-order") as caught:
        assert fkf.screen_groups(frame, y, 3)["b"].selected_names[0] == "g2"
    assert len(caught) == 1
    options = {"d": 3, "label_order": "response", "top_only": top_only}
    results = fkf.screen_groups(frame, y, directions=True, **options)
    for key, result in [*results.items(), *reloaded(results, tmp_path).items()]:
        alone = fkf.screen(frame, y == key, **options)
        assert result.selected_names[0] == "town" and result.to_frame()["direction"][0] == 1
        assert_same_table(result, alone, ["rank", "index", "score"])
        np.testing.assert_array_equal(result.top_values, alone.top_values)


@pytest.mark.parametrize("method", ["sis", "dcs"])
def test_groups_take_a_rival_and_are_still_described(method):
    X, y = classes()
    plain, results = (fkf.screen_groups(X, y, method=name) for name in ("fkf", method))
    for key, result in results.items():
        np.testing.assert_allclose(result.scores, fkf.screen(X, y == key, method=method).scores)
        ours, theirs = (r.to_frame(all=True).set_index("index") for r in (result, plain[key]))
        assert ours["mean"].sort_index().equals(theirs["mean"].sort_index())
    X[5, 9] = np.inf
    with pytest.raises(fkf.InputError, match=r"'x9'.*missing or infinite"):
        fkf.screen_groups(X, y, method=method)


def emitted(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fkf.ScreeningWarning)
        results = function(*arguments, **options)
    assert [str(warning.message) for warning in caught] == results.warnings
    assert all(warning.filename == __file__ for warning in caught)
    return results.warnings


@pytest.mark.parametrize("top_only", [False, True])
def test_groups_and_responses_draw_the_warnings_of_screen_once(top_only):
    X, y = classes()
    codes = np.searchsorted(list("abc"), y)
    leaky = np.c_[X, codes]
    (message,) = emitted(fkf.screen_groups, leaky, codes, top_only=top_only)
    assert message.startswith("For '0', '2': Feature 'x40' holds the response's own values")
    one_hot = np.c_[X, indicators(y)]
    for function, response in ((fkf.screen_groups, y), (fkf.screen_many, indicators(y).to_numpy())):
        (message,) = emitted(function, one_hot, response, top_only=top_only)
        assert "Feature 'x40' holds" in message and "The like holds for" in message
        holes = np.where(X > 3, np.nan, X)
        assert emitted(function, holes, response, top_only=top_only) == (
            emitted(fkf.screen, holes, y == "a")
        )
        mostly_constant = np.c_[X[:, :4], np.zeros((len(y), 30))]
        assert emitted(function, mostly_constant, response, 5, top_only=top_only) == (
            emitted(fkf.screen, mostly_constant, y == "a", 5)
        )
    assert len(emitted(fkf.screen, holes, y) + emitted(fkf.screen, mostly_constant, y, 5)) == 2


def test_groups_keep_their_best_values_as_screen_does(tmp_path, monkeypatch):
    X, y = classes()
    result = fkf.screen_groups(X, y)["b"]
    np.testing.assert_array_equal(result.top_values, X[:, result.selected[:4]])
    assert fkf.screen_groups(X, y, keep_top=0)["b"].top_values is None
    fkf.convert(X, tmp_path / "s.zarr", y)
    assert fkf.screen_groups(tmp_path / "s.zarr")["b"].top_values is None
    flags = ["--save", "r.zarr", "--rounds", 2, "--directions", "--json"]
    assert summary(forked("screen-groups", "s.zarr", *flags, cwd=tmp_path))["rounds"] == 2
    saved = fkf.load_result(tmp_path / "r.zarr")["b"]
    np.testing.assert_array_equal(saved.top_values, X[:, saved.selected[:4]])
    monkeypatch.setattr("fkf_dask.screening.result_builder._MOST_UNASKED_BYTES", 1000)
    assert fkf.screen_groups(X, y)["b"].top_values is None
    assert fkf.screen_groups(X, y, keep_top=1)["b"].top_values.shape == (len(y), 1)
