"""What release 0.2.0 stored about runs with covariates."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.releases import adjusted
from tests.support import FIXTURES
from tests.warned import SMALL_SLICE, allows

STORED = FIXTURES / "release-0.2.0" / "covariates"


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", adjusted.UNCHANGED)
def test_what_was_right_stays(name):
    pd.testing.assert_frame_equal(
        adjusted.screen(name).to_frame(), stored(name).to_frame(), atol=1e-10, rtol=0
    )


def test_a_checkpoint_with_one_factor_resumes(tmp_path):
    """The names of the others' checkpoints take in the last bits of a library's arithmetic."""
    shutil.copytree(STORED / "one-factor", tmp_path / "checkpoint")
    assert not adjusted.screen("one-factor", checkpoint=tmp_path / "checkpoint").run[
        "blocks_scored"
    ]


@allows(SMALL_SLICE)
@pytest.mark.parametrize("name", adjusted.CORRECTED)
def test_a_checkpoint_lends_no_corrected_answer(name, tmp_path):
    shutil.copytree(STORED / name, tmp_path / "checkpoint")
    resumed = adjusted.screen(name, checkpoint=tmp_path / "checkpoint")
    assert not resumed.run["blocks_reused"]
    assert not resumed.to_frame().equals(stored(name).to_frame())


@pytest.mark.parametrize("name", ["hinges", "tied"])
def test_a_corrected_result_still_knows_its_data(name):
    y, options = adjusted.RUNS[name]
    old, X = stored(name), adjusted.X.to_numpy()
    scores = fkf.fused_scores(X, old.slicing, **options).compute()
    np.testing.assert_allclose(scores, old.scores, atol=1e-10, rtol=0)
    table = fkf.subset(X, y, old, **options)
    np.testing.assert_array_equal(table.iloc[:, -5:], X[:, old.selected])
