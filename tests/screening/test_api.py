import os
import pickle
import subprocess
import sys
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from dask.core import flatten

import fkf_dask as fkf
from tests.reference import column_statistics
from tests.support import TECATOR, problem, tecator
from tests.warned import TEMPORARY_COPY, allows


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
def test_tecator_scores_are_those_of_r(kernel):
    expected = pd.read_csv(TECATOR / "expected-fat.csv")
    result = fkf.screen(
        TECATOR / "tecator.csv", "fat", exclude=["water", "protein"], kernel=kernel, per_scheme=True
    )
    np.testing.assert_allclose(result.scores, expected["score"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.scheme_scores, expected.iloc[:, 1:5], rtol=0, atol=1e-12)
    assert result.selected_names[:3] == ["a099", "a100", "a096"]
    assert len(result.selected) == 41


def test_increasing_transforms_and_row_order_change_nothing():
    X, y = (part.to_numpy() for part in tecator())
    expected, order = fkf.screen(X, y).scores, np.random.default_rng(0).permutation(len(y))
    for other in ((np.exp(X), y), (X, y**3), (X[order], y[order]), (-X, y)):
        np.testing.assert_array_equal(fkf.screen(*other).scores, expected)


@allows(TEMPORARY_COPY)
@pytest.mark.parametrize(
    "chunks", [(60, 7), (9, 40), (13, 11), (60, 40), ((20, 0, 40), (1, 0, 39))]
)
@pytest.mark.parametrize("block", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_chunking_changes_nothing(chunks, block):
    X, y = problem()
    X[X < 0.3] = 0
    lazy = da.from_array(X, chunks=chunks).map_blocks(block)
    expected = fkf.screen(X, y).scores
    np.testing.assert_array_equal(fkf.screen(lazy, y).scores, expected)
    np.testing.assert_array_equal(fkf.screen(lazy, y, exclude="x1").scores, np.delete(expected, 1))
    np.testing.assert_array_equal(fkf.fused_scores(lazy, fkf.slice_response(y)), expected)


def test_equal_scores_tie_and_the_lower_position_wins():
    X, y = problem(30, 300)
    result = fkf.screen(X, y, 17)
    exact = [sum(column_statistics(x, result.slicing), Fraction()) for x in X.T]
    order = sorted(range(300), key=lambda j: (-exact[j], j))
    assert result.to_frame(all=True)["index"].tolist() == order
    assert result.selected.tolist() == order[:17]
    assert result.tied_at_cutoff == exact.count(exact[order[16]])
    assert len(set(exact)) < 200
    assert len(fkf.screen(X, y, 999).selected) == 300


def test_missing_values_are_reported_once_with_the_policy():
    X, y = problem()
    X[:4, 7] = X[0, 9] = np.nan
    with pytest.warns(fkf.ScreeningWarning) as caught:
        result = fkf.screen(da.from_array(X, (60, 4)), y)
    message = "5 missing values in 2 columns count as lowest (missing='lowest')."
    assert [str(w.message) for w in caught] == result.warnings == [message]
    np.testing.assert_array_equal(result.scores, fkf.screen(np.nan_to_num(X, nan=-99), y).scores)
    with pytest.raises(fkf.InputError, match=r"'g7'.*missing values"):
        fkf.screen(pd.DataFrame(X).add_prefix("g"), y, missing="raise")
    with pytest.raises(fkf.InputError, match="Column 7 has missing"):
        fkf.fused_scores(X, result.slicing, missing="raise").compute()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csc_array])
def test_rows_without_a_response_are_left_out(form):
    X, y = problem()
    y[::7] = np.nan
    with pytest.warns(fkf.ScreeningWarning, match="9 rows"):
        result = fkf.screen(form(X), y)
    np.testing.assert_array_equal(result.scores, fkf.screen(X[y == y], y[y == y]).scores)


def test_a_cluster_gives_the_same_ranking(client):
    X, y = problem(200, 12_000)
    expected = fkf.screen(X, y)
    for form in (X, da.from_array(X, (70, 900)), scipy.sparse.csc_array(X)):
        result = fkf.screen(form, y, client=client)
        np.testing.assert_array_equal(result.scores, expected.scores)
        np.testing.assert_array_equal(result.selected, expected.selected)
        assert result.run["workers"] == 2 and result.run["blocks_scored"] > 1
    with dask.config.set(scheduler=client):
        assert fkf.screen(X[:, :9], y).run["workers"] == 2


@pytest.mark.parametrize("p", [50_000, 5_000_000])
def test_fused_scores_is_lazy_and_holds_the_slicing_once(p):
    def refuse(*arguments, **options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = fkf.fused_scores(
            da.zeros((200, p), chunks=(200, 10_000)), fkf.slice_response(range(200))
        )
    assert lazy.shape == (p,) and lazy.dtype == np.float64 and lazy.npartitions > 1
    graph = dict(lazy.__dask_optimize__(lazy.dask, list(flatten(lazy.__dask_keys__()))))
    assert sum(b"KolmogorovScorer" in pickle.dumps(node) for node in graph.values()) == 1
    assert len(graph) <= 2 * lazy.npartitions + 1


def test_unknown_chunk_sizes_are_found_on_a_copy():
    X, y = problem()
    lazy = da.from_array(X, (60, 8))
    filtered = lazy[:, lazy[0] > 0]
    np.testing.assert_array_equal(
        fkf.screen(filtered, y).scores, fkf.screen(X[:, X[0] > 0], y).scores
    )
    assert np.isnan(filtered.shape[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"y": y[1:]}, "y has 59 values but X has 60 rows"),
        (lambda X, y: {"X": X.T}, "--features-in-rows"),
        (lambda X, y: {"y": 0 * y}, "constant"),
        (lambda X, y: {"X": X[:, :0]}, "empty"),
        (lambda X, y: {"X": X[:0], "y": y[:0]}, "empty"),
        (lambda X, y: {"X": pd.DataFrame(index=range(60))}, "empty"),
        (lambda X, y: {"X": X * 1j}, "complex"),
        (lambda X, y: {"X": pd.DataFrame(X * 1j)}, "complex"),
        (lambda X, y: {"X": X[0]}, "two dimensions"),
        (lambda X, y: {"X": None}, "X is a NoneType"),
        (lambda X, y: {"X": [[1], [1, 2]]}, "rectangular"),
        (lambda X, y: {"X": "nowhere.csv"}, "does not exist"),
        (lambda X, y: {"y": None}, "No response"),
        *((lambda X, y, d=d: {"d": d}, "d must be") for d in (0, -1, 2.5, "3", True)),
        (lambda X, y: {"memory": "lots"}, "memory must be"),
        (lambda X, y: {"kernel": "gpu"}, "kernel must be one of"),
        (lambda X, y: {"exlude": "x1"}, "Did you mean 'exclude'"),
        (lambda X, y: {"layer": "counts"}, "AnnData or MuData input only"),
        (lambda X, y: {"client": "somewhere"}, "distributed.Client"),
    ],
)
def test_bad_input(change, message):
    X, y = problem()
    with pytest.raises(fkf.InputError, match=message):
        fkf.screen(**{"X": X, "y": y} | change(X, y))


def test_no_global_setting_changes(tmp_path):
    def settings():
        return repr((dask.config.config, zarr.config.config, np.geterr(), dict(os.environ)))

    X, y = problem()
    before = settings()
    fkf.convert(X, tmp_path / "X.zarr", y)
    fkf.screen(tmp_path / "X.zarr", memory="64MiB").save(tmp_path / "result.zarr")
    assert settings() == before


@pytest.mark.long
def test_a_small_job_does_not_load_numba():
    script = (
        "import sys, numpy as np, fkf_dask as fkf;"
        "r = fkf.screen(np.eye(40), range(40));"
        "assert r.run['kernel'] == 'numpy' and not {'numba', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
