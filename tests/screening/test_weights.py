"""Sample weights, which must equal repeating the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from tests.pages import SET_UP, written_report
from tests.support import (
    assert_same_on_a_cluster_and_resumed,
    confounded,
    forked,
    long_except,
    problem,
)
from tests.warned import CLASS_LEFT_OUT, MISSING_VALUES, SMALL_GROUP, SMALL_SLICE, allows

pytestmark = allows(MISSING_VALUES)
METHODS = ["fkf", "smooth"]
X, Y, _ = confounded()
WEIGHTS = np.random.default_rng(1).integers(0, 6, len(Y))
ROWS = np.arange(len(Y)).repeat(WEIGHTS)
CLASSES = np.array(list("abcd"))[np.digitize(Y, np.quantile(Y, [0.2, 0.5, 0.9]))]


def assert_alike(weighted, repeated):
    tables = (result.to_frame(all=True) for result in (weighted, repeated))
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=1e-9)
    assert len(weighted.to_frame()) == len(repeated.to_frame())


@allows(SMALL_SLICE, CLASS_LEFT_OUT, "so no scheme tells")
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"per_scheme": True, "directions": True}),
        (Y, {"method": "smooth", "directions": True}),
        (CLASSES, {}),
        (CLASSES, {"min_slice_size": 60}),
        (CLASSES, {"method": "smooth"}),
        (Y > 2, {"method": "smooth"}),
        (np.maximum(Y, 2.5), {"min_slice_size": 30}),
        (np.abs(Y).round(), {"response_type": "count"}),
        (Y.round(), {}),
        (Y, {"cuts": [1, 2.5]}),
    ],
)
def test_whole_weights_repeat_the_rows(y, options):
    repeated = fkf.screen(X[ROWS], y[ROWS], **options)
    for data, kernel in (
        (X, "numpy"),
        (X, "numba"),
        (sparse.csc_array(X), "numpy"),
        (sparse.csc_array(X), "numba"),
    ):
        weighted = fkf.screen(data, y, sample_weight=WEIGHTS, kernel=kernel, **options)
        assert_alike(weighted, repeated)
        assert weighted.slicing.cuts == repeated.slicing.cuts


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", long_except([(3200, 20), (200, 400)], (200, 400)))
def test_tall_columns_genotypes_and_the_default_d_go_by_weight(method, shape):
    data, y = problem(*shape)
    weights = np.arange(len(y)) % 3 * 2
    rows = np.arange(len(y)).repeat(weights)
    for values in (data, np.digitize(data, [0, 1]).astype(np.int8)):
        weighted = fkf.screen(values, y, sample_weight=weights, method=method, kernel="numba")
        assert_alike(weighted, fkf.screen(values[rows], y[rows], method=method))
        top = fkf.screen(
            values, y, 5, sample_weight=weights, method=method, kernel="numba", top_only=True
        )
        assert top.to_frame().equals(weighted.to_frame().head(5))


@allows(SMALL_GROUP)
@pytest.mark.parametrize(
    "options", [{}, {"method": "smooth"}, {"reference": "b", "direction": "up"}, {"reference": "c"}]
)
def test_groups_are_scored_and_described_by_weight(options, tmp_path):
    repeated = fkf.screen_groups(X[ROWS], CLASSES[ROWS], **options)
    for data in (X, sparse.csr_array(X)):
        weighted = fkf.screen_groups(data, CLASSES, sample_weight=WEIGHTS, **options)
        assert_alike(weighted, repeated)
    weighted.save(tmp_path / "r.zarr")
    saved = fkf.load_result(tmp_path / "r.zarr")
    assert (
        saved.to_frame().equals(weighted.to_frame())
        and fkf.subset(X, CLASSES, saved["a"]).shape[0] == 150
    )


@pytest.mark.parametrize("method", METHODS)
def test_many_responses_take_their_weights_from_the_response_file(method, tmp_path):
    responses = pd.DataFrame({"level": Y, "kind": CLASSES, "other": X[:, 0] + Y})
    responses.assign(w=WEIGHTS).to_csv(tmp_path / "y.csv", index=False)
    weighted = fkf.screen_many(
        X, response_file=tmp_path / "y.csv", sample_weight="w", method=method
    )
    assert_alike(
        weighted,
        fkf.screen_many(X[ROWS], responses.iloc[ROWS].reset_index(drop=True), method=method),
    )
    weighted.save(tmp_path / "r.zarr")
    np.testing.assert_array_equal(
        fkf.load_result(tmp_path / "r.zarr")["kind"].slicing.weights, WEIGHTS
    )


def test_tall_columns_with_a_few_ties_go_by_weight():
    X, y = problem(9000, 6)
    X[:40], X[40:60, :3] = X[60:100], X[99, :3]
    weights = np.arange(9000) % 4
    options = {"method": "smooth", "kernel": "numpy"}
    weighted = fkf.screen(X, y, sample_weight=weights, **options)
    repeated = fkf.screen(X.repeat(weights, axis=0), y.repeat(weights), **options)
    np.testing.assert_allclose(weighted.scores, repeated.scores, rtol=1e-12, atol=1e-9)


def test_fractions_of_weights_are_shares_of_each_slice():
    weights = np.random.default_rng(0).uniform(0.1, 1.9, len(Y))
    result = fkf.screen(X[:, :5], Y, sample_weight=weights, slices=[3])
    order = np.argsort(Y)
    cuts = [
        Y[order][weights[order].cumsum() > np.ceil((weights.sum() - 1) * k / 3)][0] for k in (1, 2)
    ]
    assert result.slicing.cuts == (tuple(cuts),)
    marks = weights * (np.digitize(Y, cuts) == np.arange(3)[:, None])
    marks /= marks.sum(axis=1, keepdims=True)
    expected = [max(np.ptp(marks[:, x <= value].sum(axis=1)) for value in x) for x in X.T[:5]]
    np.testing.assert_allclose(result.scores, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (WEIGHTS - 1, "negative or infinite"),
        (np.r_[np.inf, WEIGHTS[1:]], "negative or infinite in 1 row"),
        (0 * WEIGHTS, "Every sample weight is zero"),
        (np.full(150, 1 / 150), "add up to 1. .*divide sampling weights by their mean"),
        (["heavy"] * 150, "must be real numbers, but hold 'heavy'"),
        (WEIGHTS[1:], "149"),
        (np.c_[WEIGHTS, WEIGHTS], "must be one column"),
        (2.5, "a column's name, or a value for each row"),
    ],
)
def test_bad_weights(weights, words):
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen(X, Y, sample_weight=weights)


def test_a_missing_weight_is_counted_and_unscaled_ones_draw_a_warning():
    lacking = np.where(np.arange(150) < 4, np.nan, WEIGHTS)
    with pytest.warns(
        fkf.ScreeningWarning, match="Left out 4 rows with a missing weight"
    ) as caught:
        result = fkf.screen(X[:, :5], Y, sample_weight=lacking)
    assert len(caught) == 1
    assert_alike(result, fkf.screen(X[4:, :5], Y[4:], sample_weight=WEIGHTS[4:]))
    with pytest.warns(fkf.ScreeningWarning, match="divide sampling weights by their mean"):
        fkf.screen(X[:, :5], Y, sample_weight=WEIGHTS * 100.5)


def test_a_class_of_many_light_rows_is_kept():
    weights = np.where(CLASSES == "a", 0.001, 1.2)
    result = fkf.screen(X, CLASSES, sample_weight=weights)
    np.testing.assert_allclose(result.scores, fkf.screen(X, CLASSES).scores, atol=1e-9)
    assert list(fkf.screen_groups(X, CLASSES, sample_weight=weights)) == list("abcd")


def test_a_named_column_is_no_feature_and_is_written_with_the_subset(tmp_path):
    frame = pd.DataFrame(X[:, :5]).add_prefix("g").assign(y=Y, w=WEIGHTS)
    frame.to_csv(tmp_path / "t.csv", index=False)
    flags = "--response y --sample-weight w -d 2 --subset s.zarr --save r.zarr"
    forked("screen", "t.csv", *flags.split(), cwd=tmp_path)
    result = fkf.load_result(tmp_path / "r.zarr")
    assert result.n_features == 5 and list(fkf.subset(frame, "y", result))[:2] == ["y", "w"]
    again = fkf.screen(tmp_path / "s.zarr", sample_weight="w")
    np.testing.assert_array_equal(again.scores, result.scores[result.selected])
    np.testing.assert_array_equal(
        fkf.fused_scores(frame, result.slicing, exclude="y", sample_weight="w"), result.scores
    )
    assert "as often as 'w' says" in written_report(result, tmp_path)[SET_UP].text


def test_a_plot_counts_the_rows_by_weight():
    weighted = fkf.plots.plot_feature(fkf.screen(X, Y, sample_weight=WEIGHTS), 8, X[:, 8])
    repeated = fkf.plots.plot_feature(fkf.screen(X[ROWS], Y[ROWS]), 8, X[ROWS, 8])
    for ours, theirs in zip(weighted.lines, repeated.lines, strict=True):
        assert ours.get_label() == theirs.get_label()
        np.testing.assert_allclose(np.unique(ours.get_ydata()), np.unique(theirs.get_ydata()))


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_on_a_cluster_and_resumed(method, client, tmp_path):
    data, y = problem(150, 8000)
    fkf.convert(data, stored := tmp_path / "s.zarr", y, memory="4MiB")
    options = {"sample_weight": WEIGHTS + 1, "method": method}
    assert_same_on_a_cluster_and_resumed(data, y, stored, client, tmp_path / "kept", **options)
    options["sample_weight"] = WEIGHTS[::-1] + 1
    assert fkf.screen(stored, checkpoint=tmp_path / "kept", **options).run["blocks_reused"] == 0


def test_the_selector_gets_routed_weights_only_if_it_asks():
    data, y = problem(150)
    plain, weighted = (fkf.screen(data, y, sample_weight=w).scores for w in (None, WEIGHTS))
    with sklearn.config_context(enable_metadata_routing=True):
        selector = fkf.FusedKolmogorovFilter(2, keep_top=0)
        pipeline = make_pipeline(selector, Ridge().set_fit_request(sample_weight=True))
        pipeline.fit(data, y, sample_weight=WEIGHTS)
        np.testing.assert_array_equal(selector.scores_, plain)
        selector.set_fit_request(sample_weight=True)
        pipeline.fit(data, y, sample_weight=WEIGHTS)
        np.testing.assert_array_equal(selector.scores_, weighted)
    assert not len(pickle.loads(pickle.dumps(selector)).result_.slicing.weights)
