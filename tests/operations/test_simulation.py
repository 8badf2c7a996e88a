import numpy as np
import pytest
import zarr
from scipy import stats

import fkf_dask as fkf
from fkf_dask.operations import models
from tests.support import forked


@pytest.mark.parametrize("name", models.MODELS)
def test_block_width_does_not_affect_the_draws(name):
    whole, pieces = (
        np.concatenate(list(models.latent_blocks(models.MODELS[name], 30, 40, 1, width)))
        for width in (40, 3)
    )
    np.testing.assert_array_equal(whole, pieces)


def test_the_covariates_have_the_papers_distributions():
    def draw(name):
        return fkf.simulate(name, 20_000, 25).X

    lags = np.abs(np.arange(25)[:, None] - np.arange(25))
    for name, expected in (("1a", np.where(lags, 0.7, 1)), ("2a", 0.7**lags), ("5", 0.8**lags)):
        np.testing.assert_allclose(np.cov(draw(name).T), expected, atol=0.05)
    np.testing.assert_allclose(draw("1b"), draw("1a") ** 9)
    np.testing.assert_allclose(np.log(draw("2b")) / 2, draw("2a"), atol=1e-12)
    for name, law in (
        ("3", stats.cauchy),
        ("4", stats.uniform),
        ("6", stats.t(2)),
        ("7", stats.cauchy),
    ):
        assert stats.kstest(draw(name)[:, 9], law.cdf).statistic < 0.02


NOISE = {
    "1a": lambda x, y: y - 2.8 * (x[0] - x[1]),
    "1c": lambda x, y: np.sign(y) * np.abs(y) ** (1 / 9) - 2.8 * (x[0] - x[1]),
    "2c": lambda x, y: np.log(y) - 0.8 * x[:10].sum(0),
    "3": lambda x, y: y - (x[0] + x[1] + 1) ** 3,
    "4": lambda x, y: y - 4 * x[0] - 2 * np.tan(np.pi * x[1] / 2) - 5 * x[2] ** 2,
    "5": lambda x, y: (y - [2, 1.6, 1.2, 0.8, 0.4] @ x[:5]) / np.exp(x[19:22].sum(0)),
}


@pytest.mark.parametrize("name", NOISE)
def test_the_response_follows_the_papers_formula(name):
    X, y, _ = fkf.simulate(name, 20_000, 25)
    assert stats.kstest(NOISE[name](X.T, y), "norm").statistic < 0.02


def test_the_count_and_class_models():
    X, y, _ = fkf.simulate(6, 20_000, 2)
    mean = np.exp(np.minimum(0.8 * (X[:, 0] - X[:, 1]), 30))
    assert ((y - mean) ** 2 / mean)[mean > 1].mean() == pytest.approx(1, abs=0.1)
    X, y, active = fkf.simulate(7, 4000, 9)
    assert set(y) == {1, 2, 3, 4} and active == list(range(8))
    assert stats.kstest(np.abs(X[y == 3, 4:6]).ravel(), stats.norm(3, 0.3).cdf).statistic < 0.05


def test_the_command_writes_the_same_draws(tmp_path):
    done = forked("simulate", "5", tmp_path / "s.zarr", "-n", 300, "-p", 8000, "--seed", 4)
    assert "x21" in done.stdout
    X, y, _ = fkf.simulate("5", 300, 8000, seed=4)
    stored = zarr.open_array(tmp_path / "s.zarr" / "X", mode="r")
    assert stored.chunks[0] == 300 and stored.nchunks > 1
    np.testing.assert_array_equal(stored[:], X.astype(np.float32))
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "s.zarr").scores, fkf.screen(stored, y).scores
    )
