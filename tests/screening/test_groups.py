"""Each group's markers."""

import itertools
import json
import pickle
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse, stats

import fkf_dask as fkf
from fkf_dask.significance import two_groups
from tests.pages import (
    DOTS,
    POSITIONS,
    QQ,
    RANKS,
    SELECTED,
    SET_UP,
    TITLE,
    checked_report,
    curves,
    written_report,
)
from tests.support import FIXTURES, annotated, forked, long_except, summary
from tests.warned import (
    BY_POSITION,
    LARGE_TIE,
    MISSING_RESPONSE,
    MISSING_VALUES,
    SMALL_GROUP,
    SMALL_SLICE,
    allows,
)

ALTERNATIVES = {"both": "two-sided", "up": "less", "down": "greater"}


def cells(n=90, p=24, seed=0):
    """Untied, tied, mostly zero and constant columns, of either sign; and unequal groups."""
    rng = np.random.default_rng(seed)
    y = rng.choice(list("abcd"), n, p=[0.15, 0.2, 0.1, 0.55])
    X = rng.normal(size=(n, p)) + np.outer(y == "a", rng.normal(size=p))
    X[:, 1::4], X[:, 2::4] = X[:, 1::4].round(), X[:, 2::4].round(1) * (X[:, 2::4] > 0.7)
    X[:, 3::4] *= abs(X[:, 3::4]) > 1
    X[:, 5], X[:, 6], X[:, 7] = 0, -2, -abs(X[:, 7])
    return X, y


def assert_same(first, second, every=False):
    assert list(first) == list(second)
    pd.testing.assert_frame_equal(first.to_frame(every), second.to_frame(every), check_exact=True)
    assert [r.tied_at_cutoff for r in first.values()] == [r.tied_at_cutoff for r in second.values()]


@pytest.mark.parametrize("reference", [None, "b"])
@pytest.mark.parametrize("direction", ALTERNATIVES)
def test_the_table_agrees_with_scipy(reference, direction):
    X, y = cells()
    options = {"reference": reference, "direction": direction}
    results = fkf.screen_groups(X, y, kernel="numpy", **options)
    assert list(results) == [key for key in "abcd" if key != reference]
    for row in results.to_frame(all=True).itertuples():
        x = X[:, row.index]
        own, other = x[y == row.group], x[y == reference if reference else y != row.group]
        test = stats.ks_2samp(own, other, ALTERNATIVES[direction], "asymp")
        assert row.score == pytest.approx(test.statistic, abs=1e-14)
        described = [own.mean(), other.mean(), (own != 0).mean(), (other != 0).mean()]
        assert row[-4:] == pytest.approx(described)
        if row.score:
            lead = (other <= row.threshold).mean() - (own <= row.threshold).mean()
            assert lead == pytest.approx(row.direction * row.score)
            assert row.threshold in np.r_[own, other]
        else:
            assert row.direction == 0 and np.isnan(row.threshold)
    for form, kernel in itertools.product((X, sparse.csr_array(X)), ("numpy", "numba")):
        assert_same(fkf.screen_groups(form, y, kernel=kernel, **options), results, every=True)


@allows(MISSING_RESPONSE, MISSING_VALUES, SMALL_GROUP, SMALL_SLICE, "Not scored.*'lone'")
@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize("missing", ["lowest", "omit"])
def test_each_group_is_screened_as_it_would_be_alone(kernel, missing):
    X, y = cells(seed=1)
    X[np.random.default_rng(0).random(X.shape) < 0.1], X[y == "c", 0] = np.nan, np.nan
    X[:4, 8], X[:, 9] = [np.inf, -np.inf, -0.0, 0.0], 1 + np.arange(90)[::-1] * 2.0**-52
    y = pd.Series(y).mask(np.arange(90) % 11 == 0)
    y[1] = "lone"
    stored = sparse.csc_array(X)
    stored.data[stored.data == 1] = 0  # Stored, but zero.
    X, whole = stored.toarray(), np.nan_to_num(X, posinf=0, neginf=0).astype(int)
    options = {"missing": missing, "kernel": kernel}
    for form in (
        stored,
        X.astype(np.float32),
        whole,
        whole + 2**62,
        whole > 0,
        abs(whole),
        np.exp(10 * whole, dtype=np.float32),  # Too wide a range for keys of 32 bits.
        np.asfortranarray(X),
    ):
        with pytest.warns(fkf.ScreeningWarning, match="Not scored.*'lone'"):
            results = fkf.screen_groups(form, y, **options)
        against = fkf.screen_groups(form, y, reference="d", **options)
        for key in "ac":
            alone = fkf.screen(form, (y == key).mask(y.isna()), **options)
            np.testing.assert_array_equal(results[key].scores, alone.scores)
            np.testing.assert_array_equal(results[key].selected, alone.selected)
            np.testing.assert_array_equal(results[key].slicing.cells, alone.slicing.cells)
            alone = fkf.screen(form, y.where(y.isin([key, "d"])), **options)
            np.testing.assert_array_equal(against[key].scores, alone.scores)
            np.testing.assert_array_equal(against[key].selected, alone.selected)
    row = fkf.screen_groups(X, y, **options)["a"].to_frame(all=True).set_index("index").loc[4]
    assert row["mean"] == pytest.approx(np.nanmean(X[y == "a", 4]))


@pytest.mark.parametrize("reference", [None, "d"])
@pytest.mark.parametrize("direction", ALTERNATIVES)
def test_pvalues_are_exact(reference, direction):
    X, y = cells(400, 12)
    results = fkf.screen_groups(X, y, reference=reference, direction=direction, fdr=0.05)
    for key, result in results.items():
        own, other = y == key, y == reference if reference else y != key
        exact = [stats.ks_2samp(x[own], x[other], ALTERNATIVES[direction]).pvalue for x in X.T[::4]]
        np.testing.assert_allclose(result.pvalues[::4], exact, rtol=1e-6)
        np.testing.assert_allclose(result.qvalues, stats.false_discovery_control(result.pvalues))
        assert set(result.selected) == set(np.flatnonzero(result.qvalues <= 0.05))
        if direction == "both":
            alone = fkf.screen(X[own | other], own[own | other], pvalues=True)
            np.testing.assert_array_equal(result.pvalues, alone.pvalues)


@allows(SMALL_GROUP)
@pytest.mark.parametrize("direction", ["up", "down"])
def test_one_sided_pvalues_of_tied_columns_against_every_split(direction):
    X = np.random.default_rng(0).integers(0, np.arange(2, 14), (12, 12))
    X[:, -2:], y = np.clip(X[:, -2:], [7, 0], [99, 4]), np.arange(12) < 4
    rows = [[*some, *np.delete(range(12), some)] for some in itertools.combinations(range(12), 4)]
    null = fkf.screen_groups(np.hstack([X[order] for order in rows]), y, direction=direction)
    for key, result in fkf.screen_groups(X, y, direction=direction, pvalues=True).items():
        scores = null[key].scores.reshape(len(rows), -1)
        np.testing.assert_allclose(result.pvalues, (scores >= scores[0]).mean(axis=0), rtol=1e-9)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_one_sided_pvalues_stay_close_past_the_exact_size(direction, monkeypatch):
    rng, y = np.random.default_rng(0), np.arange(2500) < 1000
    X = rng.normal(size=(2500, 4)) + np.outer(y, [-0.3, -0.15, 0.15, 0.3])
    X = np.hstack([X, np.maximum(X - 1, 0), np.minimum(X + 1, 0), X.round()])
    exact = fkf.screen_groups(X, y, direction=direction, pvalues=True)[True].pvalues
    monkeypatch.setattr(two_groups, "EXACT_ROWS", 2000)
    near = fkf.screen_groups(X, y, direction=direction, pvalues=True)[True].pvalues
    np.testing.assert_allclose(near, exact, rtol=0.5)


def test_plain_permutations_are_those_of_screen():
    X, y = cells()
    options = {"pvalues": True, "permutations": 999}
    found = fkf.screen_groups(X, y, **options)["a"].pvalues
    np.testing.assert_array_equal(found, fkf.screen(X, y == "a", **options).pvalues)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("d", long_except([1, 7, 5000], 7))
def test_the_top_alone_on_a_cluster_and_after_a_resume(d, client, tmp_path):
    rng = np.random.default_rng(d)
    X, y = rng.poisson(0.3, (60, 3000)) * 1.0, np.arange(60) % 12
    X[0, 2000:] = np.nan
    fkf.convert(X, store := tmp_path / "s.zarr", y, memory="1MiB")
    full = fkf.screen_groups(X, y, d)
    assert_same(fkf.screen_groups(store, d=d, top_only=True, client=client), full)
    for top_only in (False, True):
        options = {"top_only": top_only, "checkpoint": tmp_path / str(top_only), "memory": "9MiB"}
        assert_same(fkf.screen_groups(store, d=d, **options), full)
        for lost in sorted(options["checkpoint"].glob("v4-*/*.block"))[::2]:
            lost.unlink()
        again = fkf.screen_groups(store, d=d, **options)
        assert again.run["blocks_reused"] and again.run["blocks_scored"]
        assert again.warnings == full.warnings != []
        assert_same(again, full)


@allows(SMALL_GROUP, LARGE_TIE)
@pytest.mark.long
def test_the_top_alone_keeps_no_table_of_groups_by_columns():
    X = sparse.random_array((1000, 4000), density=0.01, format="csc", rng=0)
    options = {"top_only": True, "kernel": "numpy", "memory": "40MiB"}
    tracemalloc.start()
    results = fkf.screen_groups(X, np.arange(1000) % 500, 3, reference=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(results) == 499 and peak < 499 * 4000 * 50 / 3  # A record has over 50 bytes.


@pytest.mark.parametrize("options", [{"top_only": True}, {"fdr": 0.1, "keep_top": 2}])
def test_results_are_saved_and_pickled_whole(options, tmp_path):
    X, y = cells()
    results = fkf.screen_groups(pd.DataFrame(X).add_prefix("g"), y, reference="d", **options)
    results.save(tmp_path / "r.zarr")
    for again in (fkf.load_result(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(results))):
        assert_same(again, results)
        assert repr(again) == repr(results) and "3 groups" in again._repr_html_()
        np.testing.assert_array_equal(again["a"].top_values, results["a"].top_values)
    results["a"].save(tmp_path / "a.zarr")
    assert fkf.load_result(tmp_path / "a.zarr").to_frame().equals(results["a"].to_frame())
    whole, one = written_report(results, tmp_path), written_report(results["a"], tmp_path)
    assert whole[TITLE].lines[0] == "Screened 3 groups, each against 'd'."
    assert whole["a"].rows == one[SELECTED].rows
    if "top_only" in options:
        assert whole.pictures == []
        assert one.pictures == [RANKS, *curves(results["a"].selected[:4])]
    else:
        assert whole.pictures == [DOTS]
        assert one.pictures == [RANKS, POSITIONS, QQ, *curves(results["a"].selected[:2])]


@pytest.mark.parametrize("top_only", [False, True])
def test_the_stored_forms_open(top_only, tmp_path):
    X, y = np.arange(240).reshape(60, 4) * 7 % 61, np.arange(60) % 3
    kept = shutil.copytree(FIXTURES / "v4" / "checkpoint", tmp_path / "c")
    resumed = fkf.screen_groups(X, y, 2, top_only=top_only, checkpoint=kept)
    assert (resumed.run["blocks_reused"], resumed.run["blocks_scored"]) == (1, 0)
    saved = fkf.load_result(FIXTURES / "v3" / ("top-groups.zarr" if top_only else "groups.zarr"))
    for results in (resumed, saved):
        assert_same(results, fkf.screen_groups(X, y, 2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reference": "B"}, "no class 'B'.*Did you mean 'b'"),
        ({"reference": "c", "min_slice_size": 15}, "reference 'c' has fewer"),
        ({"min_slice_size": 80}, "Each group has fewer"),
        ({"direction": "high"}, "direction must be"),
        ({"method": "sis", "direction": "up"}, "not work with method 'sis'"),
        ({"slices": [3]}, "slices does not apply"),
        ({"fdr": 0.1, "permutations": 99, "direction": "up"}, "two-sided"),
        ({"missing": "raise"}, "'x9'.*missing values"),
        ({"missing": "raise", "top_only": True}, "'x9'.*missing values"),
    ],
)
def test_refusals(options, words):
    X, y = cells()
    X[3, 9] = np.nan
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen_groups(X, y, **options)


@pytest.mark.long
def test_the_command_and_a_job(tmp_path):
    X, y = cells()
    y = np.searchsorted(list("abcd"), y)
    pd.DataFrame(X).add_prefix("g").assign(kind=y).to_csv(tmp_path / "t.csv", index=False)
    expected = fkf.screen_groups(tmp_path / "t.csv", "kind", 2, reference=3, direction="up")
    flags = ["--response", "kind", "-d", 2, "--reference", 3, "--direction", "up"]
    printed = forked("screen-groups", "t.csv", *flags, cwd=tmp_path).stdout
    assert printed.splitlines() == repr(expected).splitlines()
    (tmp_path / "job.yaml").write_text(
        "command: screen-groups\ndata: t.csv\nresponse: kind\n"
        "options: {d: 2, reference: 3, direction: up}\n"
        "outputs: {output: t.json, all: true, save: r.zarr, report: r.html, subset: s.csv}"
    )
    told = summary(forked("run", tmp_path / "job.yaml", "--json"))
    assert told["groups"] == {"0": 2, "1": 2, "2": 2} and told["selected"] == 6
    assert summary(forked("run", tmp_path / "job.yaml", "--json"))["status"] == "unchanged"
    assert_same(fkf.load_result(tmp_path / "r.zarr"), expected)
    rows = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    assert len(rows) == 3 * 24 and rows[-1]["threshold"] is None
    assert list(pd.read_csv(tmp_path / "s.csv")) == ["kind", *expected.to_frame()["name"].unique()]
    page = checked_report(tmp_path / "r.html", fkf.load_result(tmp_path / "r.zarr"))
    assert page.pictures == [DOTS] and "for higher values" in page[TITLE].text
    assert "one-sided Kolmogorov-Smirnov" in page[SET_UP].text
    job = (tmp_path / "job.yaml").read_text()
    (tmp_path / "job.yaml").write_text(job.replace("screen-groups", "screen"))
    assert "belongs to the command" in forked("run", tmp_path / "job.yaml", status=2).stderr


@allows(SMALL_GROUP)
def test_the_dot_plot_shows_shares_and_means():
    X, y = np.kron(np.diag([1.0, 2, 3]), [[1], [1], [1], [0]]), np.repeat(list("abc"), 4)
    results = fkf.screen_groups(X, y, 1, reference="c", direction="up")
    ax = fkf.plots.plot_markers(results, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels() + ax.get_yticklabels()] == [
        *("x0", "x1"),
        *"abc",
    ]
    dots = ax.collections[0]
    assert dots.get_array().tolist() == (dots.get_sizes() / 67.5).tolist() == [1, 0, 0, 1, 0, 0]


def test_the_markers_go_into_scanpys_slots():
    X, y = cells()
    adata = annotated(X, obs=pd.DataFrame({"kind": y}, index=[f"c{at}" for at in range(len(y))]))
    results = fkf.screen_groups(adata, "kind", 3, direction="up")
    results.add_to_anndata(adata)
    slots = adata.uns["rank_genes_groups"]
    assert slots["params"]["groupby"] == "kind" and slots["names"].dtype.names == tuple("abcd")
    for group, result in results.items():
        assert slots["names"][group].tolist() == adata.var_names[result.selected].tolist()
        np.testing.assert_allclose(slots["scores"][group], result.to_frame()["score"], rtol=1e-6)


@allows(BY_POSITION)
@pytest.mark.long
def test_scanpy_reads_the_markers(tmp_path):
    sc = pytest.importorskip("scanpy")
    adata = sc.datasets.pbmc68k_reduced()
    sc.tl.rank_genes_groups(adata, "bulk_labels", key_added="theirs", pts=True)
    fkf.screen_groups(adata, "bulk_labels", layer="raw", pvalues=True).add_to_anndata(
        adata, pts=True
    )
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = sc.read_h5ad(tmp_path / "a.h5ad")
    ours, theirs = (
        sc.get.rank_genes_groups_df(adata, "CD19+ B", key=key)
        for key in ("rank_genes_groups", "theirs")
    )
    assert {"CD79A", "MS4A1"} <= set(ours["names"][:10]) and ours["pvals_adj"][0] < 1e-40
    same = ["logfoldchanges", "pct_nz_group", "pct_nz_reference"]
    ours, theirs = (table.set_index("names").sort_index()[same] for table in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    fkf.screen_groups(adata.raw.X, adata.obs["bulk_labels"], 5, top_only=True).add_to_anndata(adata)
    assert len(sc.get.rank_genes_groups_df(adata, None)) == 50
    axes = sc.pl.rank_genes_groups_dotplot(adata, n_genes=3, show=False)
    assert "CD79A" in [text.get_text() for text in axes["mainplot_ax"].get_xticklabels()]
    with pytest.raises(fkf.InputError, match="no column 'response'"):
        fkf.screen_groups(adata.X, np.arange(700) % 2).add_to_anndata(adata)
