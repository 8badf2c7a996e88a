"""`add_to_anndata` writes the right genes and groups, in a form that AnnData can store."""

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import FIXTURES, annotated


def cells(labels=("a", "b", "c"), symbols=None):
    """Gene E1 marks the first label, E2 the second, and so on."""
    rng = np.random.default_rng(0)
    group = np.arange(90) % len(labels)
    X = rng.poisson(1, (90, 6)) + 4.0 * (group[:, None] + 1 == np.arange(6))
    obs = pd.DataFrame({"kind": pd.Categorical(np.take(labels, group))}).rename(index=str)
    var = pd.DataFrame({"symbol": symbols or list("uvwxyz")}, [f"E{j}" for j in range(6)])
    return annotated(np.log1p(X), obs, var)


def best_genes(adata):
    names = adata.uns["rank_genes_groups"]["names"]
    return {group: names[group][0] for group in names.dtype.names}


@pytest.mark.parametrize("top_only", [False, True])
@pytest.mark.parametrize("exclude", [(), "u"])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_genes_named_by_a_column_are_found_in_any_order(order, exclude, top_only):
    options = {"name_column": "symbol", "exclude": exclude, "top_only": top_only}
    results = fkf.screen_groups(cells(), "kind", 2, direction="up", **options)
    results.add_to_anndata(target := cells()[:, order].copy())
    assert best_genes(target) == {"a": "E1", "b": "E2", "c": "E3"}


def test_repeated_symbols_need_the_order_that_was_screened():
    adata = cells(symbols=list("uvvxyz"))
    results = fkf.screen_groups(adata, "kind", name_column="symbol")
    results.add_to_anndata(adata)
    assert best_genes(adata) == {"a": "E1", "b": "E2", "c": "E3"}
    with pytest.raises(fkf.InputError, match=r"Several of adata's genes are named 'v'"):
        results.add_to_anndata(adata[:, ::-1].copy())


def test_a_bare_matrix_with_an_excluded_column():
    adata = cells()
    fkf.screen_groups(adata.X, adata.obs["kind"].array, exclude="x0").add_to_anndata(
        adata, groupby="kind"
    )
    assert best_genes(adata) == {"a": "E1", "b": "E2", "c": "E3"}


def test_a_layer_called_raw_is_no_raw():
    anndata = pytest.importorskip("anndata")
    adata = anndata.read_h5ad(FIXTURES / "cases" / "layer-named-raw" / "a.h5ad")
    fkf.screen_groups(adata, "ct", layer="raw").add_to_anndata(adata)
    params = adata.uns["rank_genes_groups"]["params"]
    assert (params["use_raw"], params["layer"]) == (False, "raw")
    fkf.screen_groups(adata, "ct", name_column="sym", exclude=["S0"]).add_to_anndata(adata)
    names = adata.uns["rank_genes_groups"]["names"]
    assert set(names[names.dtype.names[0]]) == set(adata.var_names[1:])


@pytest.mark.parametrize(
    "labels", [(0.5, 1.0, 2.0), np.float32([0.1, 0.2, 3]), ("CD4/CD25", "b"), (1, 2), (True, False)]
)
@pytest.mark.long
def test_groups_are_named_as_scanpy_names_them_and_can_be_written(labels, tmp_path):
    adata = cells(labels)
    fkf.screen_groups(adata, "kind", direction="up").add_to_anndata(adata)
    names = adata.obs["kind"].astype(str)[: len(labels)].tolist()
    assert best_genes(adata) == {name: f"E{k + 1}" for k, name in enumerate(names)}
    adata.write_zarr(tmp_path / "a.zarr")
    assert best_genes(pytest.importorskip("anndata").read_zarr(tmp_path / "a.zarr")) == (
        best_genes(adata)
    )
    assert ("pts" in adata.uns["rank_genes_groups"]) == ("CD4/CD25" not in names)


def test_an_empty_label_is_left_out_and_named():
    adata = cells(("a", "", "c"))
    with pytest.warns(fkf.ScreeningWarning, match="empty label is left out"):
        fkf.screen_groups(adata, "kind", direction="up").add_to_anndata(adata)
    assert best_genes(adata) == {"a": "E1", "c": "E3"}


@pytest.mark.parametrize("top_only", [False, True])
def test_scaled_values_beside_raw_ones_draw_one_warning(top_only, tmp_path):
    adata = cells()
    adata.raw = adata.copy()
    assert not fkf.screen_groups(adata, "kind", top_only=top_only).warnings
    adata.X = (adata.X - adata.X.mean(axis=0)) / adata.X.std(axis=0)
    adata.write_h5ad(tmp_path / "a.h5ad")
    for data in (adata, tmp_path / "a.h5ad"):
        with pytest.warns(fkf.ScreeningWarning, match="^X holds scaled.*layer='raw'") as caught:
            fkf.screen_groups(data, "kind", top_only=top_only)
        assert len(caught) == 1
        assert not fkf.screen_groups(data, "kind", layer="raw").warnings
        assert not fkf.screen(data, "kind").warnings
