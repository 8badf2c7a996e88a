"""Adjusting for covariates: the scores."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fkf_dask as fkf
from tests.reference import literal_marks, literal_scores, literal_sums, marks_of_slicing
from tests.support import assert_same_on_a_cluster_and_resumed, confounded, long_except, problem
from tests.warned import (
    FEW_PERMUTATIONS,
    MISSING_COVARIATE,
    MISSING_RESPONSE,
    MISSING_VALUES,
    allows,
)

RESPONSES = {
    "continuous": (lambda y: y, True),
    "tied": (lambda y: (3 * y).round(), True),
    "two classes": (lambda y: y > 2.5, False),
    "three classes": (lambda y: np.digitize(y, [1.5, 3]), False),
}


@allows(MISSING_VALUES)
@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("covariates", [["batch"], ["age"], ["batch", "age", "site"]], ids="+".join)
def test_scores_match_the_definition_on_every_path(response, covariates):
    (X, y, Z), (change, ordered) = confounded(), RESPONSES[response]
    y, Z = change(y), Z[covariates]
    slicing = fkf.screen(X, y, adjust_for=Z).slicing
    assert slicing.sliced_as_is == (response == "tied")
    if slicing.sliced_as_is:
        np.testing.assert_array_equal(slicing.cells, fkf.slice_response(y).cells)
    is_cubic = not (slicing.extra_terms or slicing.sliced_as_is)
    marks = literal_marks(y, Z, ordered) if is_cubic else marks_of_slicing(slicing, Z)
    few = np.where(X > 2, np.nan, np.digitize(X, [0, 1]))
    close = 1 + np.nan_to_num(X) * 1e-15 + (np.arange(len(X)) == 0)[:, None]
    for values in (X, X.astype(np.float32), few, close, np.abs(X).round() > 0):
        first = fkf.screen(values, y, adjust_for=Z, kernel="numpy").scores
        np.testing.assert_allclose(first, literal_scores(values * 1.0, marks), atol=1e-9, rtol=0)
        for form, kernel in (
            (sparse.csr_array, "numpy"),
            (sparse.csc_array, "numba"),
            (np.array, "numba"),
        ):
            again = fkf.screen(form(values), y, adjust_for=Z, kernel=kernel).scores
            np.testing.assert_array_equal(again, first)


@allows(MISSING_VALUES)
def test_tall_columns_and_a_rare_value_among_few():
    X, y, Z = confounded(3100, 12)
    few = (X > 0) * 1.0
    few[1501, 5] = 0.5
    for values in (X, few):
        found = [fkf.screen(values, y, adjust_for=Z, kernel=k).scores for k in ("numpy", "numba")]
        np.testing.assert_array_equal(*found)
        marks = marks_of_slicing(fkf.screen(values, y, adjust_for=Z).slicing, Z)
        expected = literal_scores(values[:, 4:8], marks)
        np.testing.assert_allclose(found[0][4:8], expected, atol=1e-9, rtol=0)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long
def test_bands_and_strips_of_tall_columns_hide_no_gap(seed, monkeypatch):
    monkeypatch.setattr("fkf_dask.kernels.marks._CACHED_BYTES", 2**17)
    X, y, Z = confounded(700 + 333 * seed, 40, seed)
    X[:, 12:20], X[:, 20] = X[:, 12:20].round(1 + seed % 2), y
    y = np.digitize(y, np.linspace(1, 4, 6)).astype(str) if seed % 3 == 2 else y
    result = fkf.screen(X, y, adjust_for=Z, kernel="numpy")
    found = result.scores
    expected = literal_scores(X[:, 16:21], marks_of_slicing(result.slicing, Z))
    np.testing.assert_allclose(found[16:21], expected, atol=1e-9, rtol=0)
    for values, kernel in ((sparse.csc_array(X), "numpy"), (X, "numba")):
        np.testing.assert_array_equal(
            fkf.screen(values, y, adjust_for=Z, kernel=kernel).scores, found
        )
    few = sparse.csc_array(np.where(np.arange(40) % 3, 0, X))
    np.testing.assert_array_equal(
        fkf.screen(few, y, adjust_for=Z, kernel="numpy").scores[::3], found[::3]
    )


@allows(MISSING_VALUES)
def test_covariates_that_say_nothing_new_change_nothing():
    X, y, Z = confounded()
    plain = fkf.screen(X, y, per_scheme=True)
    flat = fkf.screen(X, y, adjust_for=np.ones(len(y)), per_scheme=True)
    np.testing.assert_allclose(flat.scheme_scores, plain.scheme_scores, atol=1e-10)
    np.testing.assert_array_equal(flat.selected, plain.selected)
    np.testing.assert_array_equal(fkf.screen(X, y, adjust_for=[]).scores, plain.scores)
    twice = Z.assign(again=Z["batch"], late=Z["batch"] > "b", months=12 * Z["age"])
    np.testing.assert_allclose(
        fkf.screen(np.exp(X), y**3, adjust_for=twice).scores,
        fkf.screen(X, y, adjust_for=Z).scores,
        atol=1e-10,
    )


def test_a_batch_no_longer_fills_the_top():
    rng = np.random.default_rng(0)
    batch = rng.integers(4, size=600)
    y = rng.random(600) < 0.2 * (batch + 1)
    X = rng.poisson(np.exp(np.c_[np.outer(y, [0.9] * 5), rng.normal(size=(4, 300))[batch]] - 0.5))
    assert np.median(fkf.screen(X, y, 5).selected) >= 5  # Most are false.
    found = fkf.screen(X, y, adjust_for=pd.Categorical(batch), fdr=0.01)
    assert sorted(found.selected) == list(range(5))


@pytest.mark.parametrize("top_only", [False, True])
def test_in_any_blocks_on_a_cluster_and_after_a_resume(top_only, store, client, tmp_path):
    X, y = problem(200, 24_000, dtype="float32")
    options = {"adjust_for": X[:, 3], "top_only": top_only}
    assert_same_on_a_cluster_and_resumed(X, y, store[0], client, tmp_path, **options)
    two = {"checkpoint": tmp_path, "top_only": top_only}
    runs = [fkf.screen(X[:, :9], y > 0, adjust_for=z, **two) for z in (None, X[:, 3], X[:, 4])]
    assert not any(own.run["blocks_reused"] for own in runs)


@allows(FEW_PERMUTATIONS)
@pytest.mark.parametrize(
    "response", long_except(["continuous", "two classes", "three classes"], "two classes")
)
def test_permutations_are_those_of_the_marks_in_random_order(response):
    _, y, Z = confounded(200)
    y, X = RESPONSES[response][0](y), np.random.default_rng(1).normal(size=(200, 20_000))
    scores = fkf.screen(X, y, adjust_for=Z).scores
    shares_above = 1 - np.searchsorted(np.sort(scores), scores) / X.shape[1]
    permuted = fkf.screen(X[:, :500], y, adjust_for=Z, pvalues=True, permutations=5000)
    np.testing.assert_allclose(permuted.pvalues, shares_above[:500], atol=0.03)


@allows(MISSING_VALUES)
def test_each_set_of_marks_has_its_own_null_in_the_checkpoint(tmp_path):
    X, y, Z = confounded()
    options = {"pvalues": True, "permutations": 999}
    for covariates in (None, Z, Z["age"]):
        kept = fkf.screen(X, y > 2, adjust_for=covariates, checkpoint=tmp_path, **options)
        fresh = fkf.screen(X, y > 2, adjust_for=covariates, **options)
        np.testing.assert_array_equal(kept.pvalues, fresh.pvalues)


@allows(FEW_PERMUTATIONS, MISSING_COVARIATE, MISSING_RESPONSE, MISSING_VALUES)
@pytest.mark.parametrize("reference", [None, 1])
def test_each_group_is_adjusted_as_it_would_be_alone(reference):
    X, y, Z = confounded()
    y, Z.loc[:4, "site"] = pd.Series(np.digitize(y, [1.5, 2.5, 3.5])), None
    for form, count in ((X, None), (sparse.csr_array(X), 99)):
        options = {"adjust_for": Z, "pvalues": True, "permutations": count}
        for key, result in fkf.screen_groups(form, y, reference=reference, **options).items():
            alone = fkf.screen(
                X, (y == key).where(y.isin([key, reference]) | (not reference)), **options
            )
            np.testing.assert_array_equal(result.scores, alone.scores)
            np.testing.assert_allclose(result.pvalues, alone.pvalues, rtol=1e-9)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_a_groups_direction_and_threshold_are_those_of_its_marks(direction):
    X, y, Z = confounded()
    result = fkf.screen_groups(X, y > 2, adjust_for=Z, direction=direction)[True]
    (marks,) = marks_of_slicing(result.slicing, Z)
    leads = marks[:, 0] - marks[:, 1]
    for row in result.to_frame(all=True).itertuples():
        sums = literal_sums(x := X[:, row.index], leads)
        expected = {"up": sums.max(), "down": -sums.min(), "both": abs(sums).max()}[direction]
        assert row.score == pytest.approx(expected, abs=1e-9)
        lead = leads[np.isnan(x) | (x <= row.threshold)].sum() if row.score else 0
        assert lead == pytest.approx(row.direction * row.score, abs=1e-9)


@allows(FEW_PERMUTATIONS, MISSING_RESPONSE, MISSING_VALUES)
def test_many_responses_are_each_adjusted():
    X, y, Z = confounded()
    Y = pd.DataFrame({"a": y, "b": np.where(y > 4, np.nan, y > 2), "c": -y})
    for options, kernel in itertools.product(
        ({"top_only": True}, {"pvalues": True, "permutations": 99}), ("numpy", "numba")
    ):
        for name, result in fkf.screen_many(X, Y, adjust_for=Z, kernel=kernel, **options).items():
            assert result.to_frame().equals(
                fkf.screen(X, Y[name], adjust_for=Z, **options).to_frame()
            )


@allows("has 144 levels of one row")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda y: {"adjust_for": np.exp(y)}, "determine the response"),
        (lambda y: {"adjust_for": y > 2, "y": y > 2}, "determine the response"),
        (lambda y: {"adjust_for": pd.Categorical(np.arange(150) % 147)}, "147 degrees of freedom"),
        (lambda y: {"adjust_for": y * np.nan}, "Every row lacks"),
        (lambda y: {"adjust_for": y[1:]}, "covariates.*149 values"),
        (lambda y: {"adjust_for": list("ab" * 75)}, "no column 'a'.*as an array"),
        (lambda y: {"adjust_for": 3}, "adjust_for must be"),
        (lambda y: {"adjust_for": "x1", "cuts": [2]}, "not work with cuts"),
        (lambda y: {"adjust_for": "x1", "method": "sis"}, "not work with method 'sis'"),
        (lambda y: {"adjust_for": "x1", "missing": "omit"}, "not work with missing='omit'"),
        (lambda y: {"adjust_for": "x1", "missing": "raise"}, "'x8'.*missing values"),
        (lambda y: {"adjust_for": "x1", "y": "x1"}, "both a response and a covariate"),
    ],
)
def test_refusals(options, words):
    X, y, _ = confounded()
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen(X, **{"y": y} | options(y))


def test_a_group_that_is_a_batch_is_named():
    X, y, Z = confounded()
    with pytest.raises(fkf.InputError, match="determine the group 'own'"):
        fkf.screen_groups(X, np.where(Z["batch"] == "a", "own", y > 2), adjust_for=Z)
