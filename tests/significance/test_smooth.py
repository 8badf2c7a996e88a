"""P-values of the smooth statistic: the limit law, rare values, and their calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, stats

import fkf_dask as fkf
from fkf_dask.significance.smooth.chi_squared import normal_equivalent
from tests.significance.test_adjusted import STUDIES, study
from tests.support import long_except
from tests.warned import MISSING_VALUES, RESPONSE_AS_FEATURE, allows


def pvalues(X, y, **options):
    return fkf.screen(X, y, method="smooth", pvalues=True, **options).pvalues


@pytest.mark.parametrize("freedom", [1, 4, 19])
def test_equal_weights_give_the_chi_squared_tail(freedom):
    expected = np.array([0.9, 0.5, 0.05, 1e-3, 1e-8, 1e-100, 1e-299])
    totals = np.r_[stats.chi2.isf(expected, freedom), freedom]
    quantiles = normal_equivalent(3 * totals, np.full((1, 1), 3), np.full((1, 1), freedom))
    np.testing.assert_allclose(stats.norm.sf(quantiles), stats.chi2.sf(totals, freedom), rtol=0.17)


def test_unequal_weights_give_the_convolution():
    totals = np.array([1, 4, 10, 30.0])

    def tail(total):
        density = stats.chi2(3, scale=0.3).pdf
        return integrate.quad(
            lambda x: density(x) * stats.chi2.sf(total - x, 1), 0, 60, points=[total]
        )[0]

    quantiles = normal_equivalent(totals, np.array([[1], [0.3]]), np.array([[1], [3]]))
    np.testing.assert_allclose(stats.norm.sf(quantiles), list(map(tail, totals)), rtol=0.12)


@allows(RESPONSE_AS_FEATURE)
@pytest.mark.parametrize("classes", [False, True])
def test_a_pvalue_reaches_1e_minus_300_and_is_never_0(classes):
    rng = np.random.default_rng(0)
    y = rng.normal(size=4000)
    X = y[:, None] + rng.normal(size=(4000, 40)) * np.geomspace(1e-3, 20, 40)
    values = pvalues(np.c_[X, 0 * y], y > 0 if classes else y)
    assert values.min() == 1e-300 and values[-1] == 1
    assert ((values > 1e-290) & (values < 1e-100)).any()


def test_no_seed_changes_a_pvalue():
    X = np.random.default_rng(0).normal(size=(60, 50)).round(1)
    result = fkf.screen(X[:, 1:], X[:, 0], method="smooth", fdr=0.1, seed=7)
    np.testing.assert_array_equal(result.pvalues, pvalues(X[:, 1:], X[:, 0]))
    assert (result.run["pvalue_method"], result.run["permutations"]) == ("saddlepoint", 0)


@allows(RESPONSE_AS_FEATURE)
@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize("cases", [2, 5, 20])
def test_a_few_carriers_in_a_rare_class_get_no_less_than_their_exact_chance(n, cases):
    tables = [
        (total, inside) for total in (1, 2, 3, 6) for inside in range(1, min(total, cases) + 1)
    ]
    X = np.zeros((n, len(tables)))
    for column, (total, inside) in zip(X.T, tables, strict=True):
        column[:inside] = column[n - (total - inside) :][: total - inside] = 1
    order = np.random.default_rng(0).permutation(n)
    exact = [stats.hypergeom.sf(inside - 1, n, cases, total) for total, inside in tables]
    ratios = pvalues(X[order], order < cases) / exact
    assert ratios[np.array(exact) < 0.05].min() > 0.75


COLUMNS = {
    "untied": lambda rng, shape: rng.random(shape, np.float32),
    "genotypes": lambda rng, shape: rng.binomial(2, rng.uniform(0.05, 0.5, shape[1]), shape),
    "rare": lambda rng, shape: rng.binomial(2, rng.uniform(0.003, 0.02, shape[1]), shape),
    "sparse": lambda rng, shape: sparse.csc_array(np.maximum(rng.random(shape) - 0.95, 0)),
}


@pytest.mark.parametrize("columns", long_except(COLUMNS, "genotypes"))
def test_null_columns_pass_as_often_as_they_should(columns):
    rng = np.random.default_rng(0)
    X, rows = COLUMNS[columns](rng, (200, 30_000)), rng.permutation(200)
    Y = {"ordered": rows + 0.5, "zeros": np.maximum(rows - 140.0, 0), "two": rows < 80}
    Y |= {"rare": rows < 5, "many": (rows % 20).astype(str)}
    for name, result in fkf.screen_many(X, Y, method="smooth", pvalues=True).items():
        least = 0.04 if columns in ("untied", "genotypes") and name != "rare" else 0.005
        assert least < np.mean(result.pvalues <= 0.05) < 0.055
        assert np.sum(result.pvalues <= 1e-3) < 48  # 30 are due.


@pytest.mark.long
@allows(MISSING_VALUES)
@pytest.mark.parametrize("classes", [None, [0.5], [-1, 0, 1]])
def test_omitted_rows_may_depend_on_the_response(classes):
    rng = np.random.default_rng(0)
    y = rng.normal(size=300)
    X = rng.normal(size=(300, 6000)).round(1)
    X[rng.random(X.shape) < np.where(y > 0, 0.7, 0.1)[:, None]] = np.nan
    values = pvalues(X, np.digitize(y, classes) if classes else y, missing="omit")
    assert 0.03 < np.mean(values <= 0.05) < 0.06
    assert np.sum(values <= 1e-3) < 15  # 6 are due.


@pytest.mark.parametrize("name", long_except(STUDIES, "rare"))
def test_with_covariates_null_columns_pass_no_more_often_than_they_should(name):
    studies = (study(name, np.random.default_rng(seed)) for seed in range(5))
    values = np.array([pvalues(X, y, adjust_for=covariates) for X, y, covariates in studies])
    assert 0.01 < np.mean(values <= 0.05) < 0.06
    assert np.sum(values <= 1e-3) <= 20  # 10 are due.


def test_a_column_that_the_covariates_determine_scores_0():
    rng = np.random.default_rng(0)
    batch = rng.integers(5, size=300)
    y = batch + rng.normal(size=300)
    options = {"method": "smooth", "pvalues": True, "directions": True}
    table = fkf.screen(
        np.c_[batch, batch % 2], y, adjust_for=pd.Categorical(batch), **options
    ).to_frame()
    assert table[["score", "pvalue", "trend_sign"]].to_numpy().tolist() == [[0, 1, 0]] * 2
