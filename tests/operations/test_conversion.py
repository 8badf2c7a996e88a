import csv
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import fkf_dask as fkf
from tests.support import FIXTURES, problem
from tests.warned import BY_POSITION, MISSING_VALUES, allows


def mixed_frame(n=40):
    rng = np.random.default_rng(0)
    order = rng.permutation(n)
    columns = {
        "float": rng.normal(size=n),
        "huge": 2**62 + order,
        "nullable": pd.array([None, *(2**60 + order[1:])], "Int64"),
        "=1+1": rng.choice(["@b", "a", "-1"], n),
        "ordered": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"], ordered=True),
        "date": pd.Timestamp("2020") + pd.to_timedelta(order, "ns"),
        "y": rng.normal(size=n),
    }
    return pd.DataFrame(columns, index=[f"{i:03}" for i in range(n)])


@allows(BY_POSITION)
def test_a_dense_store_opens_in_plain_zarr_dask_and_xarray(tmp_path):
    X, y = problem(300, 9000)
    frame = pd.DataFrame(X).add_prefix("g").rename(index="s{}".format)
    fkf.convert(frame, path := tmp_path / "s.zarr", y)
    np.testing.assert_array_equal(zarr.open_group(path, mode="r")["X"][:], X)
    np.testing.assert_array_equal(da.from_zarr(str(path), component="X"), X)
    opened = xr.open_zarr(path, consolidated=False)
    assert opened["X"].sel(sample="s7", feature="g8999") == X[7, -1]
    np.testing.assert_array_equal(opened["column_0"], y)


@pytest.mark.parametrize("dtype", ["?", "i1", ">i8", "u8", "f2", ">f4", "M8[s]"])
def test_every_dtype_is_kept(tmp_path, dtype):
    X = np.random.default_rng(0).integers(0, 99, (20, 7)).astype(dtype)
    fkf.convert(X, tmp_path / "s.zarr")
    stored = zarr.open_array(tmp_path / "s.zarr" / "X", mode="r")[:]
    assert stored.dtype == X.dtype.newbyteorder("=")
    np.testing.assert_array_equal(stored, X)
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "s.zarr", range(20)).scores, fkf.screen(X, range(20)).scores
    )


@allows(MISSING_VALUES)
def test_no_precision_is_lost(tmp_path):
    frame = mixed_frame()
    fkf.convert(frame, tmp_path / "s.zarr", "y")
    result = fkf.screen(tmp_path / "s.zarr", d=9)
    back = fkf.subset(tmp_path / "s.zarr", None, result).set_index("sample_id")
    assert back.index.tolist() == frame.index.tolist()
    for name in frame:
        assert back[name].tolist() == frame[name].tolist()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("harm", ["remove", "flip", "truncate"])
def test_a_harmed_chunk_is_refused_by_name(tmp_path, sparse, harm):
    X, y = problem(300, 9000)
    fkf.convert(scipy.sparse.csr_array(X) if sparse else X, path := tmp_path / "s.zarr", y)
    chunk = path / (name := "X_data/c/1" if sparse else "X/c/0/1")
    content = bytearray(chunk.read_bytes())
    content[1000] ^= 1
    chunk.unlink()
    if harm != "remove":
        chunk.write_bytes(content if harm == "flip" else content[:999])
    with pytest.raises(fkf.InputError, match=name):
        fkf.screen(path)


def test_an_interrupted_conversion_leaves_no_store(tmp_path):
    def fail_late(block, block_id=None):
        if block_id[1] == 3:
            raise KeyboardInterrupt
        return block

    X, y = problem()
    with pytest.raises(KeyboardInterrupt):
        fkf.convert(
            da.from_array(X, (60, 10)).map_blocks(fail_late, dtype=float), tmp_path / "s.zarr"
        )
    assert not list(tmp_path.glob("[!.]*"))
    fkf.convert(X, path := tmp_path / "s.zarr", y)
    with pytest.raises(fkf.InputError, match="overlaps"):
        fkf.convert(path, path, force=True)
    (path / "zarr.json").unlink()
    with pytest.raises(fkf.InputError, match="interrupted"):
        fkf.screen(path)


@pytest.mark.parametrize("name", ["dense.zarr", "sparse.zarr"])
def test_version_1_opens(name):
    expected = pd.read_csv(FIXTURES / "r-exports" / "expected-fat.csv")
    result = fkf.screen(FIXTURES / "v1" / name, d=9)
    np.testing.assert_allclose(result.scores[:5], expected["score"], rtol=0, atol=1e-12)
    table = fkf.subset(FIXTURES / "v1" / name, None, result)
    assert (table["sample_id"][0], table["fat"][0], table["a001"][0]) == ("s00", 0.9, 2.15499)
    assert name != "dense.zarr" or table["kind"][:2].tolist() == ["even", "odd"]


def test_a_subset_reads_only_the_chunks_it_needs(tmp_path):
    X, y = problem(150)
    zarr.create_array(path := tmp_path / "X.zarr", data=X, chunks=(50, 8))
    result = fkf.screen(path, y, 2)
    for chunk in path.glob("c/*/[1-9]"):
        chunk.write_bytes(b"unreadable")
    fkf.subset(path, y, result, tmp_path / "sub.zarr")
    np.testing.assert_array_equal(
        zarr.open_array(tmp_path / "sub.zarr" / "X")[:], X[:, result.selected]
    )
    assert fkf.screen(tmp_path / "sub.zarr").selected_names == result.selected_names
    shutil.rmtree(path)
    with pytest.raises(fkf.InputError, match="not the data"):
        fkf.subset(X[:, :9], y, result)


@allows(MISSING_VALUES)
def test_text_in_a_subset_stays_text(tmp_path):
    frame = mixed_frame()
    result = fkf.screen(frame, "y", 9)
    fkf.subset(frame, "y", result, tmp_path / "sub.csv")
    rows = list(csv.DictReader((tmp_path / "sub.csv").read_text().splitlines()))
    assert {row["'=1+1"] for row in rows} == {"'@b", "a", "-1"}
    assert [float(row["float"]) for row in rows] == frame["float"].tolist()
    fkf.subset(frame, "y", result, tmp_path / "sub.parquet")
    assert pd.read_parquet(tmp_path / "sub.parquet")["=1+1"].tolist() == frame["=1+1"].tolist()
