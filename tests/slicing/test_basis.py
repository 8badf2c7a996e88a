"""The basis of the covariates: its extra terms, its large forms, and when it warns or refuses."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import fkf_dask as fkf
from fkf_dask.slicing import basis, extra_terms
from fkf_dask.slicing.basis import Basis, Covariate
from tests.reference import literal_basis, literal_residuals, normal_scores
from tests.support import confounded
from tests.warned import MISSING_VALUES, allows

UNCAPTURED = "which the adjustment does not capture"


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def terms_of(y, covariates):
    return fkf.screen(noise(len(y), 2, seed=9), y, adjust_for=covariates).slicing.extra_terms


def test_only_a_covariate_that_explains_the_response_gets_terms():
    Z = noise(2000, 4)
    assert terms_of(Z[:, 3], Z[:, :3]) == ()
    assert terms_of(Z[:, 1] + Z[:, 3], Z[:, :3]) == (("hinges", 1, 8),)


def test_steps_lie_where_the_response_jumps():
    z, error = noise(2, 3000)
    terms = terms_of(np.sign(np.sin(3 * z)) + 0.3 * error, z)
    steps = np.array([rows for kind, _, rows in terms if kind == "step"])
    for turn in range(-2, 3):
        assert np.abs(steps - np.sum(z < turn * np.pi / 3)).min() <= 1


def test_an_ordered_response_gives_way_to_its_residual_on_every_term():
    z, error = noise(2, 500)
    y = np.sign(z) + z + error
    slicing = fkf.screen(noise(500, 2, seed=1), y, adjust_for=z).slicing
    assert {kind for kind, _, _ in slicing.extra_terms} == {"hinges", "step"}
    terms = literal_basis(pd.DataFrame(z), slicing.extra_terms)
    expected = fkf.slice_response(literal_residuals(normal_scores(y), terms))
    np.testing.assert_array_equal(slicing.cells, expected.cells)


def test_an_index_is_a_logistic_regression():
    Z = noise(3000, 2)
    y = 1.0 * (np.random.default_rng(1).random(3000) < expit(Z @ [2, 1] - 1))
    assert "index" in [kind for kind, _, _ in terms_of(y, Z)]
    cubic = Basis([Covariate("", z, False) for z in Z.T], np.ones(3000, bool))
    design = literal_basis(pd.DataFrame(Z))
    expected = LogisticRegression(C=1e6, max_iter=999).fit(design, y).predict_proba(design)[:, 1]
    np.testing.assert_allclose(expit(extra_terms.fit_log_odds(cubic, y)), expected, atol=0.02)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("classes", [False, True])
def test_the_fit_for_large_data_gives_the_same(classes, monkeypatch):
    X, y, Z = confounded(600)
    rng = np.random.default_rng(1)
    plate = rng.integers(40, size=600)
    Z = Z.assign(
        plate=pd.Categorical(plate),
        well=pd.Categorical(rng.integers(30, size=600)),
        run=pd.Categorical(plate // 2),  # It says nothing new.
    )
    y = y > 2.5 if classes else y
    small = fkf.screen(X, y, adjust_for=Z, pvalues=True)
    monkeypatch.setattr(basis, "_FEW_VALUES", 100)
    monkeypatch.setattr(basis, "_VALUES_AT_ONCE", 1000)
    large = fkf.screen(X, y, adjust_for=Z, pvalues=True)
    np.testing.assert_allclose(large.scores, small.scores, atol=1e-9, rtol=0)
    np.testing.assert_allclose(large.pvalues, small.pvalues, rtol=0.1)  # Leverages are estimated.


@allows(MISSING_VALUES)
def test_the_order_of_the_rows_changes_nothing():
    X, y, Z = confounded(400)
    order = np.random.default_rng(1).permutation(400)
    first = fkf.screen(X, y > 2, adjust_for=Z, pvalues=True)
    second = fkf.screen(
        X[order], y[order] > 2, adjust_for=Z.take(order).reset_index(drop=True), pvalues=True
    )
    assert len(first.slicing.extra_terms) > 1
    np.testing.assert_allclose(second.scores, first.scores, atol=1e-9, rtol=0)
    np.testing.assert_allclose(second.pvalues, first.pvalues, rtol=1e-2)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("kind", ["residual", "tied", "groups"])
def test_a_stored_result_rebuilds_its_marks(kind, tmp_path):
    X, y, Z = confounded(400)
    if kind == "groups":
        y = np.digitize(y, [1.5, 3])
        result = fkf.screen_groups(X, y, adjust_for=Z)
    else:
        y = (3 * y).round() if kind == "tied" else y
        result = fkf.screen(X, y, adjust_for=Z)
    result.save(tmp_path / "r.zarr")
    for stored in (fkf.load_result(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(result))):
        stored = stored[2] if kind == "groups" else stored
        assert stored.slicing.extra_terms
        assert stored.slicing.sliced_as_is == (kind == "tied")
        scores = fkf.fused_scores(X, stored.slicing, adjust_for=Z).compute()
        np.testing.assert_array_equal(scores, stored.scores)


def _uncaptured():
    z, w, error = noise(3, 1500)
    a, b = pd.Categorical(w > 0), pd.Categorical(z > 0)
    return {
        "two numbers": (z * w + error, {"z": z, "w": w}, "'z' and 'w'.*product"),
        "a number in a factor": (z * np.sign(w) + error > 0, {"z": z, "a": a}, "'z' and 'a'"),
        "two factors": (np.sign(z * w) + error, {"a": a, "b": b}, "'a' and 'b'.*Join the two"),
        "fine detail": (np.sin(60 * z) + error, {"z": z}, "'z' acts .* in fine detail"),
    }


@pytest.mark.parametrize("case", _uncaptured())
def test_a_warning_says_what_the_basis_misses(case):
    y, covariates, words = _uncaptured()[case]
    for screen, response in ((fkf.screen, y), (fkf.screen_groups, y > 0)):
        with pytest.warns(fkf.ScreeningWarning, match=words) as caught:
            screen(noise(1500, 2, seed=1), response, adjust_for=pd.DataFrame(covariates))
        assert len(caught) == 1


@pytest.mark.parametrize("seed", range(4))
def test_effects_that_add_up_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    Z = pd.DataFrame(rng.normal(size=(2000, 3))).assign(site=rng.choice(list("abcde"), 2000))
    index = (Z[0] + Z[1] + (Z["site"] > "b")).to_numpy()
    for y in (index + rng.normal(size=2000), rng.random(2000) < expit(2 * index - 4)):
        assert not fkf.screen(noise(2000, 2), y, adjust_for=Z).warnings


def _too_large():
    n = 60_000
    y, Z = noise(n, seed=1), noise(n, 40).astype(np.float32)
    return {
        "marks": (fkf.screen, y, {"adjust_for": Z[:, 0]}, "Adjusting for covariates needs"),
        "fit": (fkf.screen, y > 0, {"adjust_for": Z}, "Fitting .* needs"),
        "rounds": (fkf.screen, y, {"rounds": 2}, "A later round needs"),
        "many": (fkf.screen_many, Z > 0, {"adjust_for": y}, "Adjusting for covariates needs"),
        "groups": (fkf.screen_groups, np.arange(n) % 300, {"adjust_for": y}, "this many groups"),
    }


@pytest.mark.long
@pytest.mark.parametrize("case", ["marks", "fit", "rounds", "many", "groups"])
def test_what_cannot_fit_is_refused_before_the_memory_is_taken(case):
    screen, y, options, words = _too_large()[case]
    X = noise(len(y), 8)
    tracemalloc.start()
    try:
        with pytest.raises(fkf.InputError, match=f"{words}.*Raise memory"):
            screen(X, y, memory="40MB", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.long
@pytest.mark.parametrize("screen", [fkf.screen_many, fkf.screen_groups])
def test_the_smooth_statistic_stops_fitting_targets_at_the_budget(screen):
    X, Z, Y = noise(4000, 2), noise(4000, 5, seed=1), noise(4000, 100, seed=2)
    y = Y if screen is fkf.screen_many else np.arange(4000) % 100
    tracemalloc.start()
    try:
        with pytest.raises(fkf.InputError, match=r"Adjusting for covariates needs.*Raise memory"):
            screen(X, y, method="smooth", adjust_for=Z, memory="20MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6  # All of them would take over 200 MB.
