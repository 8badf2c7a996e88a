"""Nulls that are drawn for another number of rows."""

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.significance import draws, stand_in
from tests.support import long_except
from tests.warned import MISSING_RESPONSE, allows


def layout_of(n, **options):
    return fkf.slice_response(np.random.default_rng(0).normal(size=n), **options).layout


def test_which_slicings_get_one():
    def rows(n, **options):
        return len(stand_in.stand_in_for(layout_of(n, **options)).cells)

    assert {rows(n) for n in range(201, 219)} == {211}
    assert rows(50_000) == 2819 and rows(30_000, slices=[3]) == 6144
    # Too few schemes or rows for the score's steps not to show; and unequal slices.
    assert [rows(204, slices=[3, 4]), rows(60), rows(204, cuts=[[0], [1], [-1]])] == [204, 60, 204]


@pytest.mark.parametrize(
    "shape", long_except([(120, 60_000), (180, 200_000), (6000, 40_000)], (120, 60_000))
)
def test_pvalues_agree_with_the_permutations_of_the_true_size(shape):
    n, width = shape
    rng = np.random.default_rng(n)
    result = fkf.screen(rng.random((n, width), np.float32), rng.normal(size=n), pvalues=True)
    assert len(stand_in.stand_in_for(result.slicing.layout).cells) != n
    own = 1 - np.searchsorted(np.sort(result.scores), result.scores) / width
    ratios = result.pvalues / own
    assert np.abs(np.log(ratios[own > 0.05])).max() < 0.08
    assert np.abs(np.log(ratios[own > 0.005])).max() < 0.25


@allows(MISSING_RESPONSE)
def test_responses_that_lack_other_rows_share_their_draws_and_agree_with_each_alone(monkeypatch):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(215, 40)), rng.normal(size=(215, 6))
    X[:, 0] += Y[:, 5]
    Y[np.arange(215)[:, None] < np.arange(6)] = np.nan
    units, run = [], draws.run_blocks
    monkeypatch.setattr(draws, "run_blocks", lambda *a: units.append(a[1].unit) or run(*a))
    results = fkf.screen_many(X, Y, pvalues=True)
    assert units == ["permutations", "ladders"]
    alone = fkf.screen(X, Y[:, 5], pvalues=True)
    assert alone.pvalues[0] < 1e-8
    np.testing.assert_array_equal(list(results.values())[5].pvalues, alone.pvalues)
