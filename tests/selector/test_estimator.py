import os
import pickle
from functools import partial
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn import config_context
from sklearn.feature_selection import SelectFdr, SelectFpr, SelectKBest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from tests.support import problem
from tests.warned import CLASS_CODES, LARGE_TIE, SMALL_SLICE, allows

with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):  # scikit-learn 1.6 insists, on this import.
    from sklearn.utils.estimator_checks import parametrize_with_checks


@parametrize_with_checks([fkf.FusedKolmogorovFilter(), fkf.FusedKolmogorovFilter(d=1)])
@allows(SMALL_SLICE, CLASS_CODES, LARGE_TIE)  # The checks of weights have 15 rows.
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


@pytest.mark.long
@pytest.mark.parametrize("kind", [SelectFdr, SelectFpr])
def test_the_score_function_gives_pvalues_on_request(kind):
    X, y = problem(150)
    chosen = kind(partial(fkf.fused_kolmogorov, pvalues=True), alpha=0.002).fit(X, y)
    np.testing.assert_array_equal(chosen.pvalues_, fkf.screen(X, y, pvalues=True).pvalues)
    assert {3, 5} <= set(chosen.get_support(True)) and chosen.get_support().sum() < 5


def mixed():
    y = np.arange(60.0)
    return pd.DataFrame(
        {
            "noise": np.random.default_rng(0).normal(size=60),
            "y": y,
            "size": (y / 8).astype("float32"),
            "late": y > 30,
            "group": np.repeat(["apple", "berry", "cherry"], 20),
            "day": pd.date_range("2026-01-01", periods=60),
        }
    )


@pytest.mark.parametrize("form", ["csv", "parquet", "zarr"])
def test_a_value_means_the_same_in_every_file(form, tmp_path):
    def written(frame, name):
        path = tmp_path / f"{name}.{form}"
        if form == "zarr":
            fkf.convert(frame, path)
        else:
            getattr(frame, f"to_{form}")(path, index=False)
        return path

    selector = fkf.FusedKolmogorovFilter(4, keep_top=0)
    train = selector.fit_transform(written(mixed(), "train"), "y").compute()
    assert selector.get_feature_names_out().tolist() == ["size", "late", "group", "day"]
    selector = pickle.loads(pickle.dumps(selector))
    for rows in ([*range(25, 60)], [59, 30, 0]):  # In a few rows, labels look like ids.
        test = mixed().iloc[rows, ::-1].drop(columns="y").reset_index(drop=True)
        np.testing.assert_array_equal(selector.transform(written(test, len(rows))), train[rows])
    with pytest.warns(fkf.ScreeningWarning, match="never saw .'date'"):
        new = selector.transform(written(mixed().replace("apple", "date"), "new")).compute()
    np.testing.assert_array_equal(new[:, 2], np.r_[[np.nan] * 20, train[20:, 2]])
    with pytest.raises(fkf.InputError, match="same columns"):
        selector.transform(written(mixed().drop(columns="noise"), "fewer"))


def test_dtypes_are_kept_and_a_named_response_may_be_absent():
    frame = mixed()[["noise", "y", "size", "late"]]
    selector, expected = fkf.FusedKolmogorovFilter(2).fit(frame, "y"), frame[["size", "late"]]
    for given in (frame, frame.drop(columns="y")):
        assert selector.transform(given).dtype == np.float32
        with config_context(transform_output="pandas"):
            pd.testing.assert_frame_equal(selector.transform(given), expected)
    np.testing.assert_array_equal(selector.transform(given.to_numpy(float)), expected.astype(float))
    pd.testing.assert_frame_equal(
        selector.set_output(transform="pandas").transform(given), expected
    )
    with pytest.raises(ValueError, match="feature names"):
        selector.transform(given.iloc[:, ::-1])


def test_keep_top_0_leaves_no_training_data_in_a_pickle(tmp_path):
    X, y = problem(50_000, 8)
    frame = pd.DataFrame(X).add_prefix("g").assign(group=np.where(y > 0, "private", "secret"))
    usual, lean = (fkf.FusedKolmogorovFilter(3, **k).fit(frame, y) for k in ({}, {"keep_top": 0}))
    assert usual.result_.top_values.shape == (50_000, 3)
    stored = pickle.dumps(lean)
    assert len(stored) < 5000 and b"private" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored).transform(frame), usual.transform(frame))
    assert len(lean.result_.slicing.used) == 50_000  # Pickling leaves the selector as it was.
    pickle.loads(stored).result_.save(tmp_path / "r.zarr")
    assert repr(fkf.load_result(tmp_path / "r.zarr")) == repr(usual.result_)
