"""Groups' descriptions and checkpoints, at the edges of floating point."""

import shutil

import numpy as np
import pytest
from scipy import sparse

import fkf_dask as fkf
from tests.support import FIXTURES

Y = np.arange(60) % 3


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize("huge", [np.inf, -np.inf, 1e20])
def test_a_huge_value_inside_a_group_leaves_the_mean_of_the_others_alone(huge, kernel):
    X = np.random.default_rng(0).normal(size=(60, 3))
    X[np.arange(3), np.arange(3)] = huge
    for group, result in fkf.screen_groups(X, Y, kernel=kernel).items():
        table = result.to_frame(all=True).sort_values("index")
        np.testing.assert_allclose(table["mean_other"], X[group != Y].mean(axis=0))


def test_a_checkpoint_with_a_spoilt_mean_is_scored_again(tmp_path):
    X = np.arange(240.0).reshape(60, 4) * 7 % 61
    X[0, 0] = 1e20
    shutil.copytree(FIXTURES / "release-0.2.0" / "spoilt-mean", tmp_path / "c")
    results = fkf.screen_groups(X, Y, checkpoint=tmp_path / "c")
    assert len(list((tmp_path / "c").iterdir())) == 1 and results.run["blocks_reused"] == 0
    table = results[0].to_frame(all=True).set_index("index")
    assert table.loc[0, "mean_other"] == pytest.approx(X[Y != 0, 0].mean())


@pytest.mark.skipif(np.finfo(np.longdouble).minexp >= -1022, reason="long doubles are doubles here")
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("options", [{"kernel": "numpy"}, {"adjust_for": np.arange(60) < 20}])
def test_long_doubles_beyond_the_range_of_doubles_keep_their_order(form, options):
    X = np.random.default_rng(0).integers(-2, 3, (60, 8))
    for scale in (np.longdouble(10) ** -4000, np.longdouble(10) ** 4000):
        scaled, plain = (
            fkf.screen_groups(form(x), Y, keep_top=0, **options) for x in (X * scale, X)
        )
        for group in range(3):
            np.testing.assert_array_equal(scaled[group].scores, plain[group].scores)


def test_a_last_class_that_is_scored_or_not_has_its_own_checkpoint(tmp_path):
    X, y = np.random.default_rng(0).normal(size=(66, 5)), np.r_[Y, [3] * 6]
    assert len(fkf.screen_groups(X, y, checkpoint=tmp_path)) == 4
    for reused in (0, 1):
        with pytest.warns(fkf.ScreeningWarning, match="Not scored") as caught:
            results = fkf.screen_groups(X, y, min_slice_size=7, checkpoint=tmp_path)
        assert (len(results), len(caught), results.run["blocks_reused"]) == (3, 1, reused)
