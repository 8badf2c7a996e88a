import json
import shutil

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import FIXTURES, problem, tecator

ARRAYS = [
    "scores",
    "selected",
    "feature_names",
    "scheme_scores",
    "pvalues",
    "qvalues",
    "top_values",
]


@pytest.mark.parametrize("classes", [False, True])
def test_a_result_comes_back_whole(tmp_path, classes):
    X, y = tecator()
    y = np.where(y > 20, "fat", "lean") if classes else y
    result = fkf.screen(X, y, 5, per_scheme=True, pvalues=True, permutations=2000)
    result.save(tmp_path / "r.zarr")
    loaded = fkf.load_result(tmp_path / "r.zarr")
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    for name in ("options", "versions", "run", "warnings", "notes"):
        assert getattr(loaded, name) == getattr(result, name)
    assert repr(loaded.slicing) == repr(result.slicing) and repr(loaded) == repr(result)
    np.testing.assert_array_equal(loaded.slicing.labels(), result.slicing.labels())
    assert loaded.versions["fkf-dask"] == fkf.__version__


def test_the_frame_and_the_displays():
    X, y = problem()
    result = fkf.screen(pd.DataFrame(X).add_prefix("<b>\x1b"), y, 2)
    frame = result.to_frame()
    assert frame.columns.tolist() == ["rank", "index", "name", "score"]
    assert frame["rank"].tolist() == [1, 2] and set(frame["index"]) == {3, 5}
    assert "continuous response" in repr(result) and "\x1b" not in repr(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_saving_replaces_only_our_own_store_and_only_on_request(tmp_path):
    first, second = (fkf.screen(*problem(seed=seed)) for seed in (1, 2))
    first.save(path := tmp_path / "r.zarr")
    with pytest.raises(fkf.InputError, match="exists"):
        second.save(path)
    second.save(path, force=True)
    np.testing.assert_array_equal(fkf.load_result(path).scores, second.scores)
    assert [entry.name for entry in tmp_path.iterdir()] == ["r.zarr"]
    with pytest.raises(fkf.InputError, match="did not write"):
        second.save(tmp_path, force=True)


def test_version_1_opens():
    result = fkf.load_result(FIXTURES / "v1" / "result.zarr")
    expected = pd.read_csv(FIXTURES / "r-exports" / "expected-fat.csv")
    np.testing.assert_allclose(result.scores, expected["score"], rtol=0, atol=1e-12)
    assert result.feature_names.tolist() == expected["name"].tolist()
    assert all(getattr(result, name) is not None for name in ARRAYS)
    assert (result.slicing.n_rows, result.options["d"]) == (54, 2)


def test_damage_and_later_versions_are_refused(tmp_path):
    path = shutil.copytree(FIXTURES / "v1" / "result.zarr", tmp_path / "r.zarr")
    chunk = path / "scores" / "c" / "0"
    chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    with pytest.raises(fkf.InputError, match="scores/c/0"):
        fkf.load_result(path)
    chunk.unlink()
    with pytest.raises(fkf.InputError, match="scores/c/0 is gone"):
        fkf.load_result(path)
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["fkf_dask"]["version"] = 99
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(fkf.InputError, match="Upgrade"):
        fkf.load_result(path)
