"""The smooth statistic in the pipeline: what it finds and says, and where it runs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectFdr

import fkf_dask as fkf
from tests.pages import SELECTED, written_report
from tests.reference_smooth import rank_scores
from tests.support import assert_same_on_a_cluster_and_resumed, forked, problem, summary

SHARES = ["trend_share", "curvature_share", "rest_share"]


def shaped(n=1500):
    """Columns that rise, fall, bend, spread and wave with the response, and a constant one."""
    rng = np.random.default_rng(0)
    y, noise = rng.normal(size=n), rng.normal(size=(5, n))
    rank = y.argsort().argsort() / n
    columns = [y + 2 * noise[0], 2 * noise[1] - y, abs(y) + noise[2], np.exp(y / 3) * noise[3]]
    return np.transpose([*columns, np.cos(4 * np.pi * rank) + noise[4], 0 * y]), y


def test_directions_say_how_a_column_matters():
    X, y = shaped()
    table = fkf.screen(X, y, 6, method="smooth", directions=True).to_frame().set_index("index")
    table = table.sort_index()
    assert table["trend_sign"][[0, 1, 5]].tolist() == [1, -1, 0]
    assert table[SHARES][:5].to_numpy().argmax(axis=1).tolist() == [0, 0, 1, 1, 2]
    assert table[SHARES][5:].isna().all(axis=None)
    squares = (rank_scores(X[:, 2]).T @ rank_scores(y, 4)) ** 2
    parts = np.diff([0, squares[0, 0], squares[:2, :2].sum(), squares.sum()]) / squares.sum()
    np.testing.assert_allclose(table.loc[2, SHARES].to_numpy(float), parts, atol=1e-8)


def test_a_groups_trend_is_up_where_it_is_higher(tmp_path):
    X, y = shaped()
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [-0.5, 0.5])]
    fkf.screen_groups(X, labels, 6, method="smooth").save(tmp_path / "r.zarr")
    results = fkf.load_result(tmp_path / "r.zarr")
    tables = {key: result.to_frame().set_index("index") for key, result in results.items()}
    assert [tables[key]["trend_sign"][0] for key in ("low", "high")] == [-1, 1]
    assert tables["high"]["curvature_share"][3] > 0.8


@pytest.mark.long
def test_the_report_gives_the_shapes_unasked(tmp_path):
    X, y = shaped()
    section = written_report(fkf.screen(X, y, 4, method="smooth"), tmp_path)[SELECTED]
    expected = fkf.screen(X, y, 4, method="smooth", directions=True).to_frame()
    assert section.table["trend_share"] == [f"{share:.4g}" for share in expected["trend_share"]]
    assert "curvature or spread" in section.text


def test_it_finds_what_a_rare_class_hides_from_the_filter():
    rng = np.random.default_rng(0)
    y = rng.choice(list("abcd"), 2000, p=[0.6, 0.25, 0.12, 0.03])
    X = rng.normal(size=(2000, 300)) + 0.3 * np.outer(y == "b", np.arange(300) >= 290)
    with pytest.warns(fkf.ScreeningWarning, match="--method smooth"):
        assert np.sum(fkf.screen(X, y, 10).selected >= 290) <= 6
    assert np.sum(fkf.screen(X, y, 10, method="smooth").selected >= 290) >= 9


@pytest.mark.parametrize("options", [{"top_only": True}, {"pvalues": True}], ids=str)
def test_in_any_blocks_on_a_cluster_and_after_a_resume(options, store, client, tmp_path):
    X, y = problem(200, 24_000, dtype="float32")
    options = {"method": "smooth", "kernel": "numpy", **options}
    assert_same_on_a_cluster_and_resumed(X, y, store[0], client, tmp_path, **options)


def test_a_checkpoint_serves_its_own_response_and_covariates_alone(tmp_path):
    X, y = problem()
    runs = [(y, None), (-y, None), (y > 0, None), (y, X[:, 3]), (y, X[:, 4])]
    for response, covariates in runs:
        result = fkf.screen(
            X, response, method="smooth", adjust_for=covariates, checkpoint=tmp_path
        )
        assert not result.run["blocks_reused"]


def test_the_selector_the_score_function_and_subset():
    X, y = shaped(300)
    result = fkf.screen(X, y, 2, method="smooth", pvalues=True)
    selector = fkf.FusedKolmogorovFilter(2, method="smooth").fit(X, y)
    np.testing.assert_array_equal(selector.scores_, result.scores)
    by_rate = SelectFdr(lambda X, y: fkf.fused_kolmogorov(X, y, method="smooth", pvalues=True))
    np.testing.assert_array_equal(by_rate.fit(X, y).pvalues_, result.pvalues)
    np.testing.assert_array_equal(fkf.subset(X, y, result).iloc[:, -2:], X[:, result.selected])
    with pytest.raises(fkf.InputError, match="not the data that this result came from"):
        fkf.subset(X[::-1], y, result)


def test_the_command(tmp_path):
    X, y = shaped(300)
    pd.DataFrame(X).add_prefix("g").assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--response", "y", "--method", "smooth", "--fdr", 0.01, "--directions"]
    facts = summary(
        forked("screen", "t.csv", *flags, "--output", "top.csv", "--json", cwd=tmp_path)
    )
    table = pd.read_csv(tmp_path / "top.csv")
    assert facts["pvalue_method"] == "saddlepoint"
    assert table["index"].tolist() == fkf.screen(X, y, method="smooth", fdr=0.01).selected.tolist()
    assert table.columns[-3:].tolist() == SHARES
