"""What release 0.2.0 stored about files that are read differently now."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.releases import reread
from tests.support import FIXTURES
from tests.warned import MISSING_RESPONSE, allows

STORED = FIXTURES / "release-0.2.0" / "reread"
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    allows(MISSING_RESPONSE),
]


@pytest.fixture
def stored(name, tmp_path):
    with reread.beside_the_inputs(name, tmp_path):
        yield pickle.loads((STORED / f"{name}.pickle").read_bytes())


@allows("Only the shape and names of X could be checked")  # Where the covariates now differ.
@pytest.mark.parametrize("name", reread.RUNS)
def test_a_result_gives_the_same_subset(name, stored):
    np.testing.assert_array_equal(reread.selected_values(name, stored["result"]), stored["subset"])


@pytest.mark.parametrize("name", reread.FITTED)
def test_a_selector_transforms_as_it_did(name, stored):
    values = stored["selector"].transform(reread.RUNS[name][0]).compute()
    np.testing.assert_array_equal(values, stored["transform"])


@pytest.mark.parametrize("name", reread.RUNS)
def test_a_checkpoint_lends_no_outdated_score(name, stored, tmp_path):
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    fresh = reread.screen(name).to_frame(all=True)
    assert not fresh.equals(stored["result"].to_frame(all=True))
    resumed = reread.screen(name, checkpoint="checkpoint")
    pd.testing.assert_frame_equal(resumed.to_frame(all=True), fresh)
