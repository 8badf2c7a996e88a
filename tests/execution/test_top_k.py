"""`top_only` gives exactly the full run's selection, and holds nothing for each column."""

import shutil
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from bed_reader import to_bed
from scipy import sparse

import fkf_dask as fkf
from fkf_dask.base.options import ScoreOptions
from fkf_dask.data import dataset, names
from fkf_dask.execution.collectors import TopScores
from fkf_dask.formats.omics import plink
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from tests.pages import RANKS, curves, written_report
from tests.support import FIXTURES, annotated, forked, problem, summary
from tests.warned import CLASS_CODES, LARGE_TIE, MISSING_VALUES, SMALL_SLICE, allows

KERNELS = ["numpy", "numba"]


def assert_same(top, full):
    assert top.scores is None and top.n_features == len(full.scores)
    np.testing.assert_array_equal(top.selected, full.selected)
    pd.testing.assert_frame_equal(top.to_frame(), full.to_frame(), check_exact=True)
    assert (top.tied_at_cutoff, top.warnings) == (full.tied_at_cutoff, full.warnings)


def drawn(rng):
    """Data with ties within columns and between them, and perhaps missing values and zeros."""
    n, p = rng.choice([12, 60, 450, 2100]), rng.integers(30, 200)
    y = rng.normal(size=n) if rng.random() < 0.6 else rng.permutation(n) % 3
    X = rng.normal(size=(n, p)) + y[:, None] * (rng.random(p) < rng.choice([0, 0.05]))
    X = [X, X.round(1), np.exp(3 * X), (X > 1) * X, 1e9 + X][rng.integers(5)]
    X = X[:, rng.integers(p // rng.choice([1, 10]), size=p)].astype(rng.choice(["f4", "f8"]))
    X[np.ix_(rng.random(n) < rng.choice([0, 0.1]), rng.random(p) < 0.3)] = np.nan
    options = {"kernel": rng.choice(KERNELS), "missing": rng.choice(["lowest", "lowest", "omit"])}
    form = [np.asarray, np.asfortranarray, sparse.csc_array][rng.choice(3, p=[0.4, 0.4, 0.2])]
    return form(X), y, int(rng.choice([1, 3, 10, 300])), options


@allows(CLASS_CODES, LARGE_TIE, MISSING_VALUES, SMALL_SLICE)
@pytest.mark.parametrize("seed", range(60))
def test_it_equals_the_full_run_in_any_block_order(seed):
    X, y, d, options = drawn(rng := np.random.default_rng(seed))
    full = fkf.screen(X, y, d, per_scheme=True, **options)
    assert_same(fkf.screen(X, y, d, per_scheme=True, top_only=True, **options), full)
    slicing, p = full.slicing, X.shape[1]
    scorer = KolmogorovScorer(
        slicing.layout, slicing.used, ScoreOptions(**options), options["kernel"]
    )
    found, edges = (
        TopScores(scorer, p, None, min(d, p), []),
        np.unique([0, *rng.integers(p, size=5), p]),
    )
    for at in rng.permutation(len(edges) - 1):
        for _ in range(rng.integers(1, 4)):  # Dask may run a task again.
            best = found.task(X[:, edges[at] : edges[at + 1]], int(edges[at]))
        found.add(edges[at], found.decode(found.encode(best), edges[at], edges[at + 1]))
    kept = found.best(0, d)
    assert (kept.positions.tolist(), kept.tied) == (full.selected.tolist(), full.tied_at_cutoff)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("strong", [0, 3])
def test_few_columns_are_scored(kernel, strong, monkeypatch):
    X, y = problem(3000, 2000, dtype="float32")
    y, score, scored = (y if strong else y[::-1]), KolmogorovScorer.score, []
    monkeypatch.setattr(KolmogorovScorer, "score", lambda *a: (scored.append(len(a[2])), score(*a)))
    fkf.screen(X, y, 10, top_only=True, kernel=kernel)
    assert 10 <= sum(scored) < 1000


@pytest.mark.long
def test_a_checkpoint_resumes_and_never_serves_more(store, tmp_path, client):
    path, options = store[0], {"checkpoint": tmp_path, "memory": "32MiB", "kernel": "numpy"}
    full = fkf.screen(path, d=5)
    total = fkf.screen(path, d=5, top_only=True, **options).run["blocks_scored"]
    for lost in sorted(tmp_path.glob("v2-*-d5/*.block"))[::2]:
        lost.unlink()
    resumed = fkf.screen(path, d=5, top_only=True, checkpoint=tmp_path, client=client)
    assert resumed.run["blocks_reused"] == total // 2 > 0
    assert_same(resumed, full)
    for more in ({"d": 6, "top_only": True}, {"d": 5}):
        assert fkf.screen(path, **options, **more).run["blocks_reused"] == 0


def test_rivals_and_labels_in_the_responses_order():
    X, y = problem(200)
    frame = pd.DataFrame(X).assign(
        a=pd.qcut(y, 3, ["b", "a", "c"]).astype(str), b=np.where(y > 0, "u", "v")
    )
    for options in ({"method": "sis"}, {"label_order": "response"}, {}):
        assert_same(*(fkf.screen(frame, y, 3, top_only=top, **options) for top in (True, False)))


def test_what_needs_every_score_is_refused_and_the_rest_works(tmp_path):
    X, y = problem()
    result = fkf.screen(X, y, 3, top_only=True, per_scheme=True)
    for refused in (
        lambda: result.to_frame(all=True),
        lambda: fkf.plots.plot_positions(result),
        lambda: fkf.plots.plot_feature(result, int(np.argmin(fkf.screen(X, y).scores))),
        lambda: fkf.screen(X, y, top_only=True, pvalues=True),
        lambda: fkf.fused_kolmogorov(X, y, top_only=True),
    ):
        with pytest.raises(fkf.InputError, match="every score"):
            refused()
    result.save(tmp_path / "r.zarr")
    loaded = fkf.load_result(tmp_path / "r.zarr")
    assert_same(loaded, fkf.screen(X, y, 3, per_scheme=True))
    assert fkf.subset(X, y, loaded).shape == (60, 4)
    assert written_report(loaded, tmp_path).pictures == [RANKS, *curves(result.selected)]
    X[0, 7] = np.nan
    with pytest.raises(fkf.InputError, match=r"'x7' .position 7. has missing"):
        fkf.screen(X, y, 1, top_only=True, missing="raise")


def test_the_command_takes_it_unasked_only_where_nothing_is_lost(store, tmp_path):
    def run(*flags, **options):
        return forked("screen", store[0], "-d", 3, "--json", *flags, cwd=tmp_path, **options)

    alone, saved = summary(run()), summary(run("--save", "full.zarr", "--checkpoint", "kept"))
    assert alone["top_only"] and not saved["top_only"] and alone["top"] == saved["top"]
    assert [path.name[:2] for path in (tmp_path / "kept").iterdir()] == ["v1"]
    assert zarr.open_group(tmp_path / "full.zarr").attrs["fkf_dask"]["version"] == 1
    assert "every score" in run("--top-only", "--all", status=2).stderr


def test_version_2_opens(tmp_path):
    X, y = np.arange(240).reshape(60, 4) * 7 % 61, np.arange(60)
    kept = shutil.copytree(FIXTURES / "v2" / "checkpoint", tmp_path / "c")
    resumed = fkf.screen(X, y, 2, top_only=True, checkpoint=kept)
    assert (resumed.run["blocks_reused"], resumed.run["blocks_scored"]) == (1, 0)
    for result in (resumed, fkf.load_result(FIXTURES / "v2" / "result.zarr")):
        assert_same(result, fkf.screen(X, y, 2))


@pytest.mark.parametrize("form", ["store", "group", "cube", "h5ad", "bed"])
def test_many_names_are_read_in_parts_and_never_joined(form, tmp_path, monkeypatch):
    X, y = problem(60, 48)
    X, labels, path = (
        np.digitize(X, [-0.5, 0.5]),
        [f"g{j}" for j in range(48)],
        tmp_path / f"X.{form}",
    )
    labels[4] = "N_unmapped"
    if form == "store":
        fkf.convert(pd.DataFrame(X).set_axis(labels, axis=1).drop(columns="N_unmapped"), path)
    elif form == "group":
        xr.Dataset({"v": (("s", "g"), X)}, {"g": np.array(labels, object)}).to_zarr(path)
    elif form == "cube":
        xr.Dataset({"v": (("s", "a", "b"), X.reshape(60, 6, 8))}).to_zarr(path)
    elif form == "h5ad":
        annotated(X, var=pd.DataFrame(index=labels)).write_h5ad(path)
    else:
        to_bed(path, X.astype("int8"), {"sid": labels})
    options = {"exclude": "a=0, b=2" if form == "cube" else "g2", "match": "position"}
    full = fkf.screen(path, y, 20, **options)
    monkeypatch.setattr(dataset, "_MOST_NAMES_IN_MEMORY", 0)
    monkeypatch.setattr(plink, "_SMALL_BIM", 0)
    monkeypatch.setattr(names, "BAND", 7)
    monkeypatch.setattr(names, "extend_names", lambda *parts: pytest.fail("held"))
    assert_same(fkf.screen(path, y, 20, top_only=True, **options), full)


@allows(LARGE_TIE)
@pytest.mark.long
def test_the_driver_holds_nothing_for_each_column():
    p, y = 3_000_000, np.arange(16) % 2
    X = da.zeros((16, p), chunks=(16, 20_000), dtype="int8")
    tracemalloc.start()
    try:
        result = fkf.screen(X, y, 2, top_only=True, exclude="x0", memory="64MiB")
        held = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.selected_names, result.tied_at_cutoff) == (["x1", "x2"], p - 1)
    assert held < 8 * p  # The scores alone would take that.
