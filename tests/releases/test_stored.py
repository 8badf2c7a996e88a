"""What release 0.2.0 pickled and stored opens whole, and equals what the same run gives today."""

import pickle
import pickletools
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.releases import samples
from tests.support import FIXTURES

RELEASE = FIXTURES / "release-0.2.0"


def unpickled(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


def assert_same(old, new):
    pd.testing.assert_frame_equal(old.to_frame(), new.to_frame(), atol=1e-9, rtol=0)
    assert repr(old) == repr(new)
    if isinstance(old, fkf.ScreeningResults):
        assert (old.kind, list(old)) == (new.kind, list(new))
        for key in old:
            assert_same(old[key], new[key])
    else:
        assert (old.n_features, old.tied_at_cutoff) == (new.n_features, new.tied_at_cutoff)
        np.testing.assert_array_equal(old.slicing.labels(), new.slicing.labels())
        np.testing.assert_array_equal(old.top_values, new.top_values)


@pytest.mark.parametrize("name", samples.RESULTS)
def test_a_pickled_result_works_and_can_be_stored_again(name, tmp_path):
    old, new = unpickled(name), samples.RESULTS[name]()
    assert_same(old, new)
    old.save(tmp_path / "again.zarr")
    assert_same(fkf.load_result(tmp_path / "again.zarr"), new)
    assert_same(pickle.loads(pickle.dumps(old)), new)


@pytest.mark.parametrize("name", [*samples.RESULTS, "selector"])
def test_a_new_pickle_names_no_inner_module(name):
    stored = pickle.dumps(samples.RESULTS.get(name, samples.fitted_selector)())
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    modules = {text for text in texts if text.startswith("fkf_dask")}
    assert modules in ({"fkf_dask"}, {"fkf_dask", "fkf_dask._pickles"})


@pytest.mark.long
def test_a_pickle_loads_before_the_package_is_imported():
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    arguments = [sys.executable, "-c", script, RELEASE / "groups.pickle"]
    assert subprocess.check_output(arguments, text=True) == "3\n"


@pytest.mark.parametrize("name", ["rounds", "adjusted", "top-many"])
def test_a_saved_result_opens(name):
    assert_same(fkf.load_result(RELEASE / f"{name}.zarr"), samples.RESULTS[name]())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_selector_transforms_and_can_be_fitted_again():
    old, new = unpickled("selector"), samples.fitted_selector()
    assert old.get_params() == new.get_params()
    assert_same(old.result_, new.result_)
    np.testing.assert_array_equal(old.transform(samples.X), new.transform(samples.X))
    refitted = [selector.fit(samples.X, samples.Y["z"]).scores_ for selector in (old, new)]
    np.testing.assert_array_equal(*refitted)


@pytest.mark.parametrize("command", samples.JOBS)
def test_a_receipt_still_names_its_job(command, tmp_path, monkeypatch):
    monkeypatch.setattr("fkf_dask.cli.outputs.__version__", "0.2.0")
    (tmp_path / f"{command}.csv").write_text("the earlier table")
    shutil.copy(RELEASE / f"{command}.receipt.json", tmp_path / f".{command}.csv.receipt.json")
    with samples.beside_the_table(tmp_path):
        summary = samples.run_command(command)
    assert (summary["status"], summary["features"]) == ("unchanged", 12)


@pytest.mark.parametrize("name", samples.CHECKPOINTED)
def test_a_checkpoint_of_a_text_table_resumes(name, tmp_path):
    function, response, options = samples.CHECKPOINTED[name]
    shutil.copytree(RELEASE / "checkpoint", tmp_path / "checkpoint")
    with samples.beside_the_table(tmp_path):
        resumed = function("table.csv", response, checkpoint="checkpoint", **options)
        assert (resumed.run["blocks_reused"], resumed.run["blocks_scored"]) == (1, 0)
        assert_same(resumed, function("table.csv", response, **options))
