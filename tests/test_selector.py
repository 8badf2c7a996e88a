import os
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from tests.support import problem

with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):  # scikit-learn 1.6 insists, on this import.
    from sklearn.utils.estimator_checks import parametrize_with_checks


@pytest.mark.filterwarnings("ignore::fkf_dask.ScreeningWarning")
@parametrize_with_checks([fkf.FusedKolmogorovFilter(), fkf.FusedKolmogorovFilter(d=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_grid_search():
    X, y = problem(150)
    pipeline = make_pipeline(fkf.FusedKolmogorovFilter(), LinearRegression())
    search = GridSearchCV(pipeline, {"fusedkolmogorovfilter__d": [1, 2, 30]}, cv=3).fit(X, y)
    assert search.best_estimator_[0].get_support(indices=True).tolist() == [3, 5]


def test_frames_keep_their_names_and_identifiers_are_never_selected():
    X, y = problem(150, 8)
    frame = pd.DataFrame(X).add_prefix("g")
    frame.insert(0, "patient", [f"p{i}" for i in range(150)])
    selector = fkf.FusedKolmogorovFilter(fdr=0.001).set_output(transform="pandas").fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["g3", "g5"]
    pd.testing.assert_frame_equal(selector.transform(frame), frame[["g3", "g5"]])
    np.testing.assert_array_equal(selector.scores_, np.r_[np.nan, fkf.screen(X, y).scores])
    with pytest.warns(fkf.ScreeningWarning, match="different orders"):
        fkf.FusedKolmogorovFilter(1).fit(frame, pd.Series(y)[::-1])


@pytest.mark.parametrize("form", ["dask", "zarr", "path"])
def test_stored_input_is_transformed_lazily(form, tmp_path):
    X, y = problem(150)
    stored = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(150, 7))
    source = {"dask": da.from_zarr(stored), "zarr": stored, "path": tmp_path / "X.zarr"}[form]
    selector = fkf.FusedKolmogorovFilter(2).fit(source, y)
    with dask.config.set(scheduler=lambda *arguments, **options: pytest.fail("computed")):
        lazy = selector.transform(source)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), X[:, [3, 5]])
    with pytest.raises(fkf.InputError, match="same columns"):
        selector.transform(da.zeros((5, 5)))


def test_the_score_function():
    X, y = problem(150)
    assert SelectKBest(fkf.fused_kolmogorov, k=2).fit(X, y).get_support(True).tolist() == [3, 5]
