"""Exact p-values for two groups."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from scipy import sparse, stats

import fkf_dask as fkf
from fkf_dask.significance import crossing, lattice, scorers, two_groups
from fkf_dask.significance.ties import Ties
from tests.support import long_except
from tests.warned import LARGE_TIE, MISSING_VALUES, RESPONSE_AS_FEATURE, SMALL_SLICE, allows


def shifted(first, second, width, most):
    y = np.arange(first + second) < first
    noise = np.random.default_rng(first).normal(size=(len(y), width))
    return noise + np.outer(y, np.linspace(0, most, width)), y


def pvalues(X, y, **options):
    return fkf.screen(X, y, pvalues=True, **options).pvalues


def by_counting_paths(column, y):
    """In whole numbers."""
    n, m, order = len(y), int(y.sum()), np.argsort(column)
    is_end = np.r_[np.diff(column[order]) > 0, False]
    gap = np.abs(y[order].cumsum() * n - np.arange(1, n + 1) * m)[is_end].max(initial=0)
    paths = np.array([1] + [0] * m, object)
    for t in range(1, n + 1):
        paths[1:] = paths[1:] + paths[:-1]
        paths[is_end[t - 1] & (np.abs(np.arange(m + 1) * n - t * m) >= gap)] = 0
    return float(1 - Fraction(paths[m], math.comb(n, m)))


def test_a_worked_example():
    X, y = np.c_[[1, 2, 2, 3, 3, 1, 2, 3, 3, 4, 5, 6]], np.arange(12) < 5
    result = fkf.screen(X, y, pvalues=True)
    assert (result.scores[0], result.pvalues[0]) == pytest.approx((3 / 7, 8 / 33))
    assert (result.run["pvalue_method"], result.run["permutations"]) == ("exact", 0)


@allows(MISSING_VALUES, SMALL_SLICE)
def test_against_every_split():
    X = np.random.default_rng(0).integers(0, np.arange(1, 13), (11, 12)).astype(float)
    X[:3, -2:], y = np.nan, np.arange(11) < 4
    rows = [[*chosen, *np.delete(range(11), chosen)] for chosen in combinations(range(11), 4)]
    null = fkf.screen(np.hstack([X[order] for order in rows]), y).scores.reshape(len(rows), -1)
    np.testing.assert_allclose(pvalues(X, y), (null >= null[0]).mean(axis=0), rtol=1e-9)


@pytest.mark.parametrize("sizes", [(100, 100), (30, 470), (251, 349)])
def test_untied_columns_agree_with_scipy(sizes):
    X, y = shifted(*sizes, 16, 5)
    exact = [stats.ks_2samp(x[y], x[~y], method="exact").pvalue for x in X.T]
    assert min(exact) < 1e-30
    np.testing.assert_allclose(pvalues(X, y), exact, rtol=1e-6)


@pytest.mark.parametrize(
    "sizes", long_except([(500, 500), (40, 1000), (3000, 9000)], (500, 500), (40, 1000))
)
def test_zeros_and_ones_agree_with_hypergeometric_sums(sizes):
    X, y = shifted(*sizes, 30, 28 / min(sizes) ** 0.5)
    X, n, exact = np.tile([0, 1, 2], 10) < X, len(y), []
    for ones, inside in zip(X.sum(axis=0), X[y].sum(axis=0), strict=True):
        k = np.arange(ones + 1)
        far = np.abs(k * n - ones * sizes[0]) >= abs(inside * n - ones * sizes[0])
        exact.append(stats.hypergeom.pmf(k[far], n, sizes[0], ones).sum())
    np.testing.assert_allclose(pvalues(X, y), np.maximum(exact, 1e-300), rtol=1e-6)


@pytest.mark.parametrize("sizes", [(60, 60), (7, 150), (90, 131)])
def test_any_ties_on_any_path_agree_with_a_count_of_paths(sizes, client):
    X, y = shifted(*sizes, 8, 3)
    X = np.hstack([X.round(), X.round(1), np.maximum(X - 1, 0), X * (abs(X) > 1), X.clip(-1, 1)])
    found = pvalues(X, y)
    np.testing.assert_allclose(found, [by_counting_paths(x, y) for x in X.T], rtol=1e-6)
    np.testing.assert_array_equal(pvalues(sparse.csc_array(X), y, client=client), found)
    np.testing.assert_array_equal(pvalues(X[:, 5::7], y, kernel="numpy"), found[5::7])
    twice = {"response_type": "continuous", "cuts": [[0.5], [0.6]]}
    np.testing.assert_array_equal(pvalues(X, y * 1.0, **twice), found)


@allows(RESPONSE_AS_FEATURE, "Neighbouring rows are alike")  # The first column is the row's number.
def test_the_last_level_is_never_zero():
    y = np.arange(2000) < 1000
    found = pvalues(np.c_[np.arange(2000), y, 0 * y], y)
    assert found.tolist() == [1e-300, 1e-300, 1]


def test_past_the_exact_size_it_says_so_and_stays_close(monkeypatch):
    X, y = shifted(1000, 1500, 8, 0.4)
    X = np.hstack([X, np.maximum(X - 1, 0), X.round()])
    exact = pvalues(X, y)
    monkeypatch.setattr(two_groups, "EXACT_ROWS", 2000)
    result = fkf.screen(X, y, pvalues=True)
    assert result.run["pvalue_method"] == "near-exact"
    np.testing.assert_allclose(result.pvalues[:8], exact[:8], rtol=0.05)
    np.testing.assert_allclose(result.pvalues[8:16], exact[8:16], rtol=0.4)
    np.testing.assert_allclose(result.pvalues[16:], exact[16:], rtol=1e-6)


@allows(LARGE_TIE)
def test_columns_with_the_same_ties_share_the_work(monkeypatch):
    counts, work = [], lattice.rarity
    monkeypatch.setattr(lattice, "rarity", lambda *a: counts.append(len(a[1])) or work(*a))
    X, y = shifted(20, 20, 5000, 1)
    pvalues(X.argsort(axis=0) // 4, y)
    assert 0 < sum(counts) <= 40


def test_fdr_selects_by_pvalue_and_ranks_among_all(tmp_path):
    X, y = shifted(500, 500, 200, 0)
    X[:, 7], X[:, 9] = np.arange(1000) < 20, X[:, 9] + y
    result = fkf.screen(X, y, fdr=0.001)
    every = result.to_frame(all=True).set_index("index")
    assert result.selected.tolist() == [9, 7] and every.loc[7, "rank"] > 100
    result.save(tmp_path / "r.zarr")
    for own in (result, fkf.load_result(tmp_path / "r.zarr")):
        assert own.to_frame()["rank"].tolist() == every.loc[[9, 7], "rank"].tolist()


@pytest.mark.parametrize("side", [0, 1, -1])
@pytest.mark.parametrize("below", [0, 100])
def test_a_rare_gene_among_a_million_cells_stays_close_even_where_its_gap_is_tiny(side, below):
    n, m, stored = 1_000_000, 300_000, 600
    sizes = np.array([0.5, 1, 2, 3, 5])
    gaps = (sizes * np.sqrt(stored * m * (n - m))).astype(int)
    before, after = np.full(len(gaps), below), np.full(len(gaps), stored)
    ties = Ties(n, np.arange(len(gaps) + 1), before, n - before - after)
    exact = lattice.by_runs(np.full(len(gaps), m), ties, gaps, np.full(len(gaps), 30.0), side)
    ratios = crossing.approximate(n, m, gaps, before, after, side) / exact
    assert ratios.min() > 0.9 and ratios.max() < 1.35


@pytest.mark.parametrize("function", [fkf.screen, fkf.screen_groups])
@pytest.mark.parametrize(("n", "reused"), [(50_000, 1), (50_001, 0)])
def test_a_checkpoint_from_before_that_was_mended_is_passed_over(
    function, n, reused, tmp_path, monkeypatch
):
    X, y = shifted(n - 20_000, 20_000, 2, 0)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(scorers, "_CORRECTED_ROWS", math.inf)
        function(X, y, pvalues=True, checkpoint=tmp_path)
    assert function(X, y, pvalues=True, checkpoint=tmp_path).run["blocks_reused"] == reused
