"""P-values for three slices or more: far tails, and ties."""

import shutil
from itertools import permutations

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import Runtime
from fkf_dask.significance import draws, patterns, tails
from fkf_dask.significance.ties import ties_of
from tests.support import FIXTURES, forked, long_except, problem, summary
from tests.warned import (
    FEW_PERMUTATIONS,
    LARGE_TIE,
    MISSING_VALUES,
    RARE_SLICE,
    RESPONSE_AS_FEATURE,
    SMALL_SLICE,
    allows,
)

TIED = {
    "rounded": np.round,
    "genotypes": lambda x: np.digitize(x, [0.36, 1.75]),
    "sparse": lambda x: np.maximum(x - 1, 0),
    "missing": lambda x: np.where(x < 0.3, np.nan, x),
}


def shifted(y, width, most):
    noise = np.random.default_rng(0).normal(size=(len(y), width))
    return noise + np.outer((y - y.mean()) / y.std(), np.linspace(0, most, width))


@allows(SMALL_SLICE, RARE_SLICE)
@pytest.mark.long
def test_the_sampler_follows_a_tiny_slice_to_its_steepest_tilts():
    y, settings = np.arange(3000) < 5, Settings.of()
    exact = fkf.screen(shifted(y * 1.0, 100, 0.18), y, pvalues=True)
    source = draws.SharedDraws(settings, Runtime.local(settings.run))
    untied = np.zeros(100, np.uint64)
    found, _ = tails.estimate_pvalues(exact.scores, untied, exact.slicing.layout, source, 0.05)
    reached = exact.pvalues > 1e-12
    assert exact.pvalues[reached].min() < 1e-11
    assert (np.abs(np.log(found / exact.pvalues)[reached]) < np.log(3)).all()


@pytest.mark.long
def test_the_sampler_agrees_with_two_groups_exact_pvalues():
    y, settings = np.arange(500) < 30, Settings.of()
    X = shifted(y * 1.0, 60, 0.45)
    exact = fkf.screen(X := np.hstack([X, X > 1, TIED["sparse"](X)]), y, pvalues=True)
    source = draws.SharedDraws(settings, Runtime.local(settings.run))
    signatures = patterns.signatures(ties_of(X))
    found, _ = tails.estimate_pvalues(exact.scores, signatures, exact.slicing.layout, source, 0.05)
    untied = np.flatnonzero(exact.pvalues[:60] > 1e-12)
    assert exact.pvalues[untied].min() < 1e-10 and found.min() == 1e-15
    assert (found > exact.pvalues / 2).all() and (found < 2 * exact.pvalues)[untied].all()


@allows(LARGE_TIE, RESPONSE_AS_FEATURE, SMALL_SLICE)
def test_against_every_order_of_a_small_problem():
    options, y = {"slices": [2, 3, 4], "response_type": "continuous"}, np.arange(8)
    orders = np.array(list(permutations(range(8)))).T
    columns = [y, y // 2, y // 5, np.maximum(y, 4), np.minimum(y, 2), 0 * y]
    X = np.hstack([column[orders] for column in columns])
    result = fkf.screen(X, y, pvalues=True, **options)
    scores, found = (x.reshape(len(columns), -1) for x in (result.scores, result.pvalues))
    exact = 1 - np.array([np.searchsorted(np.sort(own), own) for own in scores]) / orders.shape[1]
    np.testing.assert_allclose(found[0], exact[0], rtol=0.1)
    assert (found > 0.85 * exact).all() and (found[-1] == 1).all()


@pytest.mark.long
@allows(RESPONSE_AS_FEATURE)
def test_the_highest_score_of_several_schemes_has_its_known_chance():
    y = np.arange(45)
    result = fkf.screen(np.c_[y], y, pvalues=True, cuts=[[15], [15, 30]])
    # Both schemes have a gap of 1 just if the first slice lies below or above all other rows.
    assert result.scores[0] == 2
    assert 0.5 < result.pvalues[0] / (2 / 344_867_425_584) < 2  # 45 choose 15.


@allows(MISSING_VALUES)
@pytest.mark.long
@pytest.mark.parametrize("kind", [np.asarray, *TIED.values()], ids=["untied", *TIED])
def test_against_a_columns_own_permutations(kind):
    rng, y = np.random.default_rng(1), np.arange(100)
    X = rng.permuted(np.tile(kind(rng.normal(size=(100, 1))), 60_000), axis=0)
    result = fkf.screen(X, y, pvalues=True)
    own = 1 - np.searchsorted(np.sort(result.scores), result.scores) / X.shape[1]
    ratios = (result.pvalues / own)[own > 1e-3]
    assert result.run["pvalue_method"] == "importance sampling"
    assert ratios.min() > 0.7 and ratios.max() < (1.3 if kind is np.asarray else 3)


@allows(RESPONSE_AS_FEATURE)
@pytest.mark.long
def test_a_lone_column_is_found_among_many_and_the_last_level_is_not_zero():
    X, y = problem(150, 50_000, dtype=np.float32)
    X[:, 0] = y
    result = fkf.screen(X, y, fdr=1e-4)
    assert set(result.selected) == {0, 3, 5} and result.pvalues[0] == 1e-15


def mixed():
    X, y = problem(60, 4000)
    X[:, 4:8] = TIED["genotypes"](X[:, 4:8])
    return X, y


@pytest.mark.long
def test_the_seed_alone_settles_them(client):
    X, y = mixed()
    order, found = np.argsort(y), fkf.screen(X, y, pvalues=True, kernel="numba").pvalues
    other = fkf.screen(X[order], y[order], pvalues=True, kernel="numpy", client=client)
    np.testing.assert_array_equal(other.pvalues, found)
    np.testing.assert_array_equal(fkf.screen(X, y, pvalues=True, memory="20MiB").pvalues, found)
    assert (fkf.screen(X, y, pvalues=True, seed=1).pvalues != found).mean() > 0.9


@allows(FEW_PERMUTATIONS)
@pytest.mark.parametrize("count", long_except([None, 5000], 5000))
def test_a_resumed_run_does_not_draw_its_null_again(tmp_path, monkeypatch, count):
    options = {"pvalues": True, "permutations": count, "checkpoint": tmp_path}
    first = fkf.screen(*mixed(), **options)
    for block in tmp_path.glob("null-*/*/0-*.block"):
        block.write_bytes(block.read_bytes()[:-9])
    with pytest.warns(fkf.ScreeningWarning, match="damaged block"):
        np.testing.assert_array_equal(fkf.screen(*mixed(), **options).pvalues, first.pvalues)
    monkeypatch.setattr(Runtime, "compute", None)
    np.testing.assert_array_equal(fkf.screen(*mixed(), **options).pvalues, first.pvalues)


@pytest.mark.parametrize("classes", [2, 3])
def test_checkpoint_version_3_opens(tmp_path, classes):
    X, y = np.arange(240).reshape(60, 4) * 7 % 61 // 40, np.arange(60) % classes
    kept = shutil.copytree(FIXTURES / "v3" / "checkpoint", tmp_path / "c")
    resumed = fkf.screen(X, y, pvalues=True, checkpoint=kept)
    assert (resumed.run["blocks_reused"], resumed.run["blocks_scored"]) == (1, 0)
    assert len(list(kept.iterdir())) == len(list((FIXTURES / "v3" / "checkpoint").iterdir()))
    np.testing.assert_allclose(resumed.pvalues, fkf.screen(X, y, pvalues=True).pvalues, rtol=0.2)


def test_the_summary_says_which_method(tmp_path):
    X, y = problem()
    fkf.convert(X, tmp_path / "s.zarr", y > 0)
    run = ("screen", tmp_path / "s.zarr", "--json")
    assert summary(forked(*run, "--fdr", 0.05))["pvalue_method"] == "exact"
    assert summary(forked(*run))["pvalue_method"] is None


@pytest.mark.long
def test_many_patterns_stay_close_to_each_columns_own_null():
    """Rounded columns have too many for each to get a ladder."""
    rng, y = np.random.default_rng(0), np.arange(200)
    X = np.round(rng.normal(size=(200, 600)) + np.outer(y / 300, np.arange(600) < 12))
    result, ratios = fkf.screen(X, y, pvalues=True), []
    for at in range(12):
        null = fkf.screen(rng.permuted(np.tile(X[:, [at]], 8000), axis=0), y).scores
        if (own := np.mean(null >= result.scores[at])) > 0.002:
            ratios.append(result.pvalues[at] / own)
    assert len(ratios) >= 4 and 0.9 < np.median(ratios) < 1.6


@allows(MISSING_VALUES)
@pytest.mark.long
@pytest.mark.parametrize("counts", [(15, 400, 750, 335), (15, 30, 355, 1100), (200, 1250, 45, 5)])
def test_tall_genotypes_among_all_frequencies_are_no_rarer_than_their_own_null(counts):
    """So many patterns leave each a coarse grid and half a ladder."""
    rng, n = np.random.default_rng(0), sum(counts)
    others = rng.binomial(2, rng.uniform(0, 1, 3000), (n, 3000)).astype(np.float32)
    others[rng.random(others.shape) < rng.uniform(0, 0.1, 3000)] = np.nan
    column = np.repeat(np.float32([np.nan, 0, 1, 2]), counts)
    X = np.hstack([rng.permuted(np.tile(column[:, None], 30_000), axis=0), others])
    result = fkf.screen(X, np.arange(n), pvalues=True)
    scores, pvalues = result.scores[:30_000], result.pvalues[:30_000]
    own = 1 - np.searchsorted(np.sort(scores), scores) / len(scores)
    ratios = (pvalues / own)[own > 2e-3]
    assert ratios.min() > 0.8 and np.median(ratios) < 2
