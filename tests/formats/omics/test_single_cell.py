"""AnnData of every age, 10x Genomics, loom and BIOM."""

import gzip
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import fkf_dask as fkf
from tests.support import FIXTURES, annotated, same_ranking
from tests.warned import BY_POSITION, allows

X = np.random.default_rng(0).poisson(1.0, (40, 25)).astype(np.float32)
CSR = scipy.sparse.csr_matrix(X)
CELLS, GENES = [f"c{i}" for i in range(40)], [f"E{j}" for j in range(25)]
SYMBOLS, Y = [f"S{j}" for j in range(25)], pd.Series(["a", "b"] * 20, CELLS, name="group")


def put_sparse(group, matrix):
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(matrix, name)
    return group


@pytest.mark.parametrize("form", ["object", "raw object", "h5ad", "backed", "zarr"])
def test_raw_and_names_from_var(form, tmp_path):
    whole = annotated(CSR, Y.to_frame(), pd.DataFrame({"symbol": [None, *SYMBOLS[1:]]}, GENES))
    whole.var["symbol"] = whole.var["symbol"].astype("category")
    whole.raw = whole
    data, options = whole[:, :9].copy(), {"layer": "raw", "name_column": "symbol"}
    if form == "raw object":
        data, _ = data.raw, options.pop("layer")
    elif form != "object":
        (data.write_zarr if form == "zarr" else data.write_h5ad)(path := tmp_path / "cells")
        data = pytest.importorskip("anndata").read_h5ad(path, "r") if form == "backed" else path
    same_ranking(data, Y[::-1], X, Y, tmp_path, ["E0", *SYMBOLS[1:]], **options)
    with pytest.raises(fkf.InputError, match="Did you mean 'symbol'"):
        fkf.screen(data, Y, name_column="symbols")


@allows(BY_POSITION)
def test_a_layer_named_raw_wins():
    adata = annotated(0 * X, Y.to_frame(), layers={"raw": X})
    adata.raw = adata
    assert (
        fkf.screen(adata, "group", layer="raw").scores.tolist() == fkf.screen(X, Y).scores.tolist()
    )


@pytest.mark.filterwarnings("ignore:.* was written (without encoding metadata|with a very old)")
@pytest.mark.parametrize("age", ["0.6", "0.7"])
def test_old_files_read_as_anndata_reads_them(age, tmp_path):
    anndata, path = pytest.importorskip("anndata"), FIXTURES / "cases/old-h5ad/sparse_umap.h5ad"
    if age == "0.6":
        with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
            for name, values in (("X", CSR[:, :9]), ("raw.X", CSR)):
                attributes = {"h5sparse_format": "csr", "h5sparse_shape": values.shape}
                put_sparse(file.create_group(name), values).attrs.update(attributes)
            file["obs"] = np.rec.fromarrays(
                [np.array(CELLS, "S"), np.int8(Y == "b")], names="index,group"
            )
            for name, genes in (("var", GENES[:9]), ("raw.var", GENES)):
                file[name] = np.rec.fromarrays([np.array(genes, "S")], names="index")
            file["uns/group_categories"] = np.array(["a", "b"], "S")
            file["obsm"] = np.zeros(40, [("X_umap", "f4", 2)])
        same_ranking(path, "group", X, Y, tmp_path, GENES, layer="raw")
    theirs = anndata.read_h5ad(path)
    result = same_ranking(path, "group", theirs.X, theirs.obs["group"], tmp_path, theirs.var_names)
    assert result.slicing.classes == ("a", "b")


def test_an_embedding_is_screened_only_by_name(tmp_path):
    pytest.importorskip("anndata")
    path = shutil.copy(FIXTURES / "cases/old-h5ad/sparse_umap.h5ad", tmp_path / "a.h5ad")
    assert len(fkf.screen(path, Y.to_numpy(), key="obsm/X_umap").scores) == 2
    with h5py.File(path, "r+") as file:
        del file["var"]
        file["pca"] = X[:, :2]
    with pytest.raises(fkf.InputError, match=r"sparse matrix \('X'\)"):
        fkf.screen(path, Y)


@pytest.mark.parametrize("kind", ["u1", "u2", ">i4", "u8"])
def test_sparse_indices_of_any_type(kind, tmp_path):
    annotated(CSR, Y.to_frame()).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        del file["X/indices"]
        file["X/indices"] = CSR.indices.astype(kind)
    same_ranking(path, "group", X, Y, tmp_path)


@pytest.mark.parametrize(
    ("name", "at", "value"),
    [
        ("indptr", 5, 10**6),
        ("indptr", 0, -4),
        ("indptr", 40, 10**6),
        ("indices", 3, 25),
        ("indices", 3, -1),
    ],
)
def test_a_damaged_sparse_index_is_refused(name, at, value, tmp_path):
    broken = CSR.copy()
    getattr(broken, name)[at] = value
    scipy.sparse.save_npz(tmp_path / "a.npz", broken)
    with pytest.raises(fkf.InputError, match="damaged"):
        fkf.screen(tmp_path / "a.npz", Y)
    annotated(CSR).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "r+") as file:
        file[f"X/{name}"][at] = value
    with pytest.raises(fkf.InputError, match="damaged"):
        fkf.screen(tmp_path / "a.h5ad", Y.to_numpy())


@pytest.mark.parametrize("version", [2, 3])
def test_10x_hdf5(version, tmp_path, client):
    with h5py.File(path := tmp_path / "m.h5", "w") as file:
        group = put_sparse(file.create_group("matrix" if version == 3 else "hg19"), CSR)
        group["shape"], group["barcodes"] = X.shape[::-1], np.array(CELLS, "S")
        places = ("features/id", "features/name") if version == 3 else ("genes", "gene_names")
        group[places[0]], group[places[1]] = np.array(GENES, "S"), np.array(SYMBOLS, "S")
    same_ranking(path, Y[::-1], X, Y, tmp_path, SYMBOLS, client)
    same_ranking(path, Y[::-1], X, Y, tmp_path, GENES, name_column="id")


@pytest.mark.parametrize(
    ("prefix", "genes", "ending"), [("", "features", ".gz"), ("GSM1_", "genes", "")]
)
def test_10x_folders(prefix, genes, ending, tmp_path):
    (folder := tmp_path / "counts").mkdir()
    with (gzip.open if ending else open)(
        matrix := folder / f"{prefix}matrix.mtx{ending}", "wb"
    ) as file:
        scipy.io.mmwrite(file, CSR.T.astype(int))
    bare = {"header": False, "sep": "\t"}
    pd.Series(SYMBOLS, GENES).to_csv(folder / f"{prefix}{genes}.tsv{ending}", **bare)
    with pytest.raises(fkf.InputError, match="three files together"):
        fkf.screen(folder, Y)
    pd.Series(CELLS).to_csv(folder / f"{prefix}barcodes.tsv{ending}", index=False, **bare)
    for path in (folder, matrix):
        same_ranking(path, Y[::-1], X, Y, tmp_path, SYMBOLS)


def test_loom_and_biom(tmp_path):
    with h5py.File(loom := FIXTURES / "cases/other-formats/cells.loom") as file:
        values, y = file["matrix"][...].T, file["col_attrs/group"].asstr()[...]
        genes = file["row_attrs/Gene"].asstr()[...]
    for options in ({}, {"features_in_rows": True}):
        same_ranking(loom, "group", values, y, tmp_path, genes, **options)
    with h5py.File(biom := FIXTURES / "cases/other-formats/table.biom") as file:
        parts = [file[f"sample/matrix/{name}"][...] for name in ("data", "indices", "indptr")]
        y, names = (
            pd.Series(y, file["sample/ids"].asstr()[...]),
            file["observation/ids"].asstr()[...],
        )
    same_ranking(biom, y[::-1], scipy.sparse.csr_array(tuple(parts)), y, tmp_path, names)
