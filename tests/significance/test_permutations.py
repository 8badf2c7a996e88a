from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import fkf_dask as fkf
from tests.support import problem
from tests.warned import RESPONSE_AS_FEATURE, allows


def test_pvalues_approach_the_exact_two_sample_test():
    X, y = problem(24, 30)
    classes = y > np.median(y)
    result = fkf.screen(X, classes, pvalues=True, permutations=100_000)
    exact = [stats.ks_2samp(x[classes], x[~classes], method="exact").pvalue for x in X.T]
    np.testing.assert_allclose(result.pvalues, exact, atol=0.007)
    np.testing.assert_allclose(result.qvalues, stats.false_discovery_control(result.pvalues))


def test_null_pvalues_are_uniform_without_ties_and_conservative_with_them():
    rng = np.random.default_rng(0)
    X, y = rng.standard_cauchy((100, 20_000)), rng.normal(size=100)
    options = {"pvalues": True, "permutations": 400_000}
    plain, tied = (fkf.screen(form, y, **options).pvalues for form in (X, np.sign(X)))
    for first, second in combinations([0, 0.01, 0.05, 0.5, 1], 2):
        share, error = second - first, 4 * np.sqrt(second / len(plain))
        assert np.mean((plain > first) & (plain <= second)) == pytest.approx(share, abs=error)
    assert all(np.mean(tied <= level) < level for level in (0.01, 0.05, 0.5))


@pytest.mark.parametrize("rho", [0, 0.7])
def test_the_false_discovery_rate_holds(rho):
    rng, proportions, powers = np.random.default_rng(1), [], []
    for seed in range(30):
        y = rng.normal(size=80)
        shared = np.repeat(rng.normal(size=(80, 10)), 10, axis=1)
        X = rho**0.5 * shared + (1 - rho) ** 0.5 * rng.normal(size=(80, 100))
        X[:, :20] += 0.8 * y[:, None]
        found = fkf.screen(X, y, fdr=0.1, seed=seed, permutations=10_000).selected
        proportions.append(np.sum(found >= 20) / max(1, len(found)))
        powers.append(np.sum(found < 20) / 20)
    assert np.mean(proportions) <= 0.1 + 2 * stats.sem(proportions)
    assert np.mean(powers) > 0.8


@allows(RESPONSE_AS_FEATURE)
def test_pvalues_depend_on_the_seed_alone_and_are_never_zero(client):
    X, y = problem(100)
    X[:, 0], order = y, np.argsort(y)
    options = {"fdr": 0.05, "permutations": 20_000}
    result = fkf.screen(X, y, **options)
    assert result.pvalues[0] == 1 / 20_001
    assert set(result.selected) == set(np.flatnonzero(result.qvalues <= 0.05)) >= {0, 3, 5}
    assert {"pvalue", "qvalue"} <= set(result.to_frame())
    for other in (
        fkf.screen(X, y, client=client, kernel="numpy", **options),
        fkf.screen(X[order], y[order], memory="20MiB", **options),
    ):
        np.testing.assert_array_equal(other.pvalues, result.pvalues)
    assert (fkf.screen(X, y, seed=1, **options).pvalues != result.pvalues).any()


def test_it_says_when_the_permutations_limit_what_can_be_found():
    with pytest.warns(fkf.ScreeningWarning, match=r"1,999 permutations.*unless 10 or more"):
        result = fkf.screen(*problem(60, 1000), fdr=0.05, permutations=1999)
    assert result.to_frame().empty and "Selected 0 of" in repr(result)
    assert result.run["pvalue_method"] == "permutations"


@pytest.mark.parametrize(
    "options", [{"fdr": 0.05, "missing": "omit"}, {"fdr": 0.05, "d": 3}, {"fdr": 5}]
)
def test_pairings_that_make_no_sense(options):
    X, y = problem()
    X[0, 0] = np.nan
    with pytest.raises(fkf.InputError, match="fdr"):
        fkf.screen(X, y, **options)
