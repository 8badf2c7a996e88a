"""P-values with covariates: their parts against slow versions, and their calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

import fkf_dask as fkf
from fkf_dask.significance import gaussian
from fkf_dask.significance.adjusted import moments, range_law
from fkf_dask.significance.adjusted.thresholds import thresholds_of
from fkf_dask.slicing.basis import Basis, Covariate
from fkf_dask.slicing.covariates import marks_of
from tests.reference import literal_basis, literal_residuals, marks_of_slicing
from tests.support import confounded, long_except
from tests.warned import MISSING_VALUES, RARE_SLICE, SMALL_SLICE, allows


def test_the_normal_tail_and_its_inverse():
    z = np.linspace(-3, 37, 1001)
    np.testing.assert_allclose(gaussian.log_tail(z), stats.norm.logsf(z), atol=1e-5)
    np.testing.assert_allclose(gaussian.quantile(stats.norm.logsf(z)), z, atol=5e-3)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([1] * 100, [14, 31, 50, 69, 86]),
        ([49, 42, 9], [49, 91]),
        ([1, 48, 42, 9], [49, 91]),  # A few missing values.
        ([90] + [1] * 10, [90, 95]),
        ([1] * 10 + [80] + [1] * 10, [5, 10, 90, 95]),
        ([99, 1], [99]),
        ([50, 50], [50]),
        ([100], []),
    ],
)
def test_thresholds_lie_at_the_ends_of_runs(counts, expected):
    column = np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))
    values, rows_below = thresholds_of(np.array([column[::-1], column]))
    assert rows_below[1][rows_below[1] > 0].tolist() == expected
    assert [np.sum(column <= value) for value in values[1][: len(expected)]] == expected


@allows(MISSING_VALUES)
@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_a_column_of_two_values_gets_the_test_of_its_one_sum(direction):
    X, y, Z = confounded(4000)
    X, Z = X[:, 12:] > 0.2, Z[["batch", "site"]]
    inside = y > np.median(y)
    result = fkf.screen_groups(X, inside, adjust_for=Z, direction=direction, pvalues=True)[True]
    marks = np.diff(marks_of_slicing(result.slicing, Z)[0])[:, 0]
    basis = literal_basis(Z)
    squares = marks**2 / (1 - (np.linalg.pinv(basis).T * basis).sum(axis=1))
    variances = squares - literal_residuals(squares, basis)
    z = marks @ X / np.sqrt(variances @ literal_residuals(1.0 * X, basis) ** 2)
    z = {"up": z, "down": -z, "both": abs(z)}[direction]
    sides = 1 + (direction == "both")
    # Compared as z-statistics, since the correction for skewness grows far in the tail.
    np.testing.assert_allclose(stats.norm.isf(result.pvalues / sides)[z > 0], z[z > 0], 0.02, 0.01)
    assert (result.pvalues[z < 0] == 1).all()
    assert result.run["pvalue_method"] == "asymptotic"


def plain_law(y):
    slicing = fkf.slice_response(y)
    constant = Covariate("", np.zeros(len(y), int), True)
    marks = marks_of(slicing, Basis([constant], slicing.used))
    return marks, *range_law.law_of(slicing, marks, 0)


def test_the_law_for_equal_classes_is_that_of_a_normal_range():
    _, law, _ = plain_law(np.arange(120) % 6)
    sizes = np.array([1, 2.5, 3.5, 4.5, 5.5])
    exact = stats.studentized_range.sf(sizes * 2**0.5, 6, np.inf)
    standard_errors = np.array([0.01, 0.015, 0.04, 0.07, 0.11])  # Over seeds.
    assert (np.abs(law.log_tail(sizes) - np.log(exact)) < 4 * standard_errors).all()


def test_the_law_for_several_schemes_matches_plain_draws():
    marks, law, variance = plain_law(np.arange(120))
    table = marks.by_slice[:, :-1] / marks.scale
    sums = np.random.default_rng(0).multivariate_normal(0 * table[:, 0], table @ table.T, 400_000)
    gaps = range_law.summed_gaps(sums.T, tuple(marks.firsts)) / variance**0.5
    chances = np.array([0.5, 0.05, 1e-3])
    np.testing.assert_allclose(np.exp(law.log_tail(np.quantile(gaps, 1 - chances))), chances, 0.25)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("classes", [None, [2], [1.5, 3]])
def test_no_form_kernel_or_block_changes_a_pvalue(classes, monkeypatch):
    X, y, Z = confounded(300, 60)
    X[:, 20] = y + Z["age"] * 1e-6
    y = np.digitize(y, classes) if classes else y
    options = {"adjust_for": Z, "pvalues": True}
    first = fkf.screen(X, y, kernel="numpy", **options).pvalues
    assert first[5] == first[6] == 1 and 0 < first[20] < 1e-12
    np.testing.assert_array_equal(fkf.screen(X[:, 7:30], y, **options).pvalues, first[7:30])
    monkeypatch.setattr(moments, "_INDICATOR_VALUES", 2000)
    monkeypatch.setattr(moments, "_FEWEST_INDICATORS", 1)
    for values, kernel in ((sparse.csr_array(X), "numpy"), (np.exp(X), "numba")):
        np.testing.assert_array_equal(
            fkf.screen(values, y, kernel=kernel, **options).pvalues, first
        )


def test_a_column_that_the_covariates_determine_is_no_discovery():
    _, y, Z = confounded(3000)
    X = np.c_[Z["batch"] > "b", pd.factorize(Z["site"])[0], Z["age"]]
    assert fkf.screen(X, y, adjust_for=Z, pvalues=True).pvalues.min() > 0.01


def study(name, rng):
    """Return null columns, a response and covariates."""
    n, p = (100 if name == "pairs" else 1200), 2000
    z, error = rng.normal(size=(2, n))
    batch = rng.integers(4, size=n)
    noise = rng.standard_normal((n, p), np.float32)
    near_z = z[:, None] + 0.5 * noise
    if name == "zero-inflated":
        return near_z, (rng.random(n) > 0.7) * np.exp(error), z
    if name == "counts":
        return near_z, rng.poisson(np.exp(0.3 * z + 1)), z
    if name == "logistic":
        return near_z, rng.random(n) < expit(3 * z), z
    if name == "jumps":
        jumps = np.sign(np.sin(3 * z))
        return jumps[:, None] + noise, jumps + error, z
    if name == "two strong covariates":
        return noise + (z + error)[:, None], rng.random(n) < expit(2 * (z + error)), np.c_[z, error]
    if name == "pairs":
        X = np.repeat(noise[::2], 2, axis=0) * (-1) ** np.arange(n)[:, None]
        return X, error, pd.Categorical(np.arange(n) // 2)
    if name == "rare":
        X = (noise > 1.6) & (batch[:, None] == np.arange(p) % 4)
        return X, rng.random(n) < 0.01 * 2.0**batch, pd.Categorical(batch)
    X = rng.poisson(np.exp(rng.normal(size=(4, p))[batch] - 0.5))
    y = np.exp(batch / 2) * error if name == "spread" else np.digitize(error + batch, [1, 2])
    return X, y, pd.Categorical(batch)


STUDIES = ["zero-inflated", "counts", "logistic", "jumps", "two strong covariates", "pairs"]
STUDIES += ["rare", "spread", "three classes"]


@allows(SMALL_SLICE, RARE_SLICE)
@pytest.mark.parametrize("name", long_except(STUDIES, "zero-inflated", "rare"))
def test_null_columns_pass_no_more_often_than_they_should(name):
    pvalues = []
    for seed in range(5):
        X, y, covariates = study(name, np.random.default_rng(seed))
        pvalues.append(fkf.screen(X, y, adjust_for=covariates, pvalues=True).pvalues)
    assert 0.01 < np.mean(np.array(pvalues) <= 0.05) < 0.06
    assert np.sum(np.array(pvalues) <= 1e-3) <= 20  # 10 are due.


@pytest.mark.parametrize("ordered", long_except([False, True], False))
def test_covariates_of_pure_noise_cost_few_discoveries(ordered):
    rng = np.random.default_rng(0)
    y = rng.normal(size=1000)
    X = rng.binomial(2, expit(np.outer(y, 0.2 * (np.arange(600) < 200)) - 1))
    y = y if ordered else y > 0
    plain, adjusted = (
        np.sum(fkf.screen(X, y, fdr=0.05, adjust_for=covariates).selected < 200)
        for covariates in (None, rng.normal(size=(1000, 3)))
    )
    assert adjusted >= 0.85 * plain > 50
