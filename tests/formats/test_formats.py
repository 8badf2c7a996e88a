"""One data set, written by each format's own library, gives one ranking."""

import gzip
import zipfile

import bed_reader
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
import zarr

import fkf_dask as fkf
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.storage.scratch import Scratch
from tests.support import annotated, long_except
from tests.warned import (
    ABSENT_CHUNKS,
    BY_POSITION,
    FEATURES_IN_ROWS,
    MISSING_VALUES,
    RESPONSE_AS_FEATURE,
    allows,
)

rng = np.random.default_rng(0)
X = rng.choice([0, 0, 1, 2, np.nan], (48, 30), p=[0.3, 0.2, 0.25, 0.2, 0.05])
Y = np.nan_to_num(X[:, 3]) + rng.normal(size=48).round(2)
NAMES, IDS = [f"g {j}" for j in range(30)], [f"s{i}" for i in range(48)]
FRAME = pd.DataFrame(X, IDS, NAMES)
TABLE, SERIES = FRAME.assign(y=Y), pd.Series(Y, IDS, name="y")[::-1]
DATA = xr.Dataset({"v": (("s", "g"), X), "y": ("s", Y)}, {"s": IDS, "g": NAMES})
SOURCES = {}


def source(name, write, y="y", **options):
    """`write(path)` writes the file, or returns an object to screen in its place."""
    SOURCES[name] = (write, y, options)


def adata(form, **options):
    obs = pd.DataFrame({"y": Y, "kind": pd.Categorical(["a", "b"] * 24)}, IDS)
    return annotated(form(X), obs, pd.DataFrame(index=NAMES), **options)


def backed(path):
    return pytest.importorskip("anndata").read_h5ad(path, backed="r")


def write_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/values", data=X, **options)
        file["run/y"], file["run/feature_names"] = Y, NAMES


def write_geo(path):
    notes = '!Series_title\t"Two\nlines"\n!Sample_title\t' + "\t".join(IDS)
    notes += "\n!Sample_characteristics_ch1\t" + "\t".join(f'"y: {y}"' for y in Y)
    table = FRAME.T.to_csv(sep="\t", index_label="ID_REF", na_rep="null")
    text = f"{notes}\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    path.write_bytes(gzip.compress(text.encode()))


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", TABLE.to_csv())


def written(result):
    """For writers that return something."""


for ending in ("csv", "csv.gz", "csv.bz2", "csv.xz"):
    source(f"t.{ending}", TABLE.to_csv)
source("t.zip", write_zip)
source("t.tsv", lambda p: TABLE.to_csv(p, sep="\t"))
source("turned.csv", TABLE.T.to_csv, features_in_rows=True)
source("inferred.csv", FRAME.T.to_csv, SERIES)
source("series_matrix.txt.gz", write_geo)
source("t.xlsx", TABLE.to_excel)
source("t.parquet", TABLE.to_parquet)
source("folder", lambda p: dd.from_pandas(TABLE, npartitions=12, sort=False).to_parquet(p))
source("frame", lambda p: TABLE)
source("turned-frame", lambda p: TABLE.T, features_in_rows=True)
source("nullable-frame", lambda p: FRAME.astype("Int8"), SERIES)
source("arrow-frame", lambda p: FRAME.astype("int8[pyarrow]"), SERIES)
source("dask-frame", lambda p: dd.from_pandas(TABLE, npartitions=5))
source("c.npy", lambda p: np.save(p, X), Y)
source("fortran.npy", lambda p: np.save(p, np.asfortranarray(X, ">f4")), Y)
source("turned.npy", lambda p: np.save(p, X.T.copy()), Y, features_in_rows=True)
source("mapped.npy", lambda p: np.save(p, X) or np.load(p, mmap_mode="r"), Y)
source("masked", lambda p: np.ma.array(np.nan_to_num(X).astype(int), mask=X != X), Y)
source("coo", lambda p: scipy.sparse.coo_array(X), Y)
source("dask", lambda p: da.from_array(X, (20, 7)), Y)
source("object.zarr", lambda p: zarr.create_array(p, data=X, chunks=(48, 4)), Y)
source("memory.zarr", lambda p: zarr.create_array({}, data=X, chunks=(9, 4)), Y)
source("v2.zarr", lambda p: written(zarr.create_array(p, data=X, chunks=(5, 30), zarr_format=2)), Y)
source(
    "shards.zarr",
    lambda p: written(zarr.create_array(p, data=X, chunks=(8, 5), shards=(24, 10))),
    Y,
)
for version in (2, 3):
    for kind, encoding in {
        "int": {"dtype": "int8", "_FillValue": 99},
        "float": {"_FillValue": 99.0},
        "packed": {"dtype": "int16", "_FillValue": 99, "scale_factor": 0.5, "add_offset": 1.0},
    }.items():
        source(
            f"xarray-{kind}-{version}.zarr",
            lambda p, v=version, e=encoding: written(
                DATA.to_zarr(p, zarr_format=v, encoding={"v": e})
            ),
        )
source("data-array", lambda p: DATA["v"].chunk(g=7), SERIES)
source("turned-xarray", lambda p: DATA.transpose("g", "s"), features_in_rows=True)
source("plain.h5", write_hdf5)
source("packed.h5", lambda p: write_hdf5(p, chunks=(7, 9), compression="gzip"), key="run/values")
for kind, form in {
    "dense": np.array,
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_matrix,
}.items():
    source(f"{kind}-anndata", lambda p, f=form: adata(f))
    source(f"{kind}.h5ad", lambda p, f=form: adata(f).write_h5ad(p))
    source(f"{kind}-anndata.zarr", lambda p, f=form: adata(f).write_zarr(p))
    source(
        f"{kind}-backed.h5ad",
        lambda p, f=form: adata(f).write_h5ad(p) or backed(p),
    )
source("layer.h5ad", lambda p: adata(np.zeros_like, layers={"n": X}).write_h5ad(p), layer="n")
source(
    "t.bed", lambda p: bed_reader.to_bed(p, X, {"iid": IDS, "sid": NAMES, "pheno": Y}), "phenotype"
)


@allows(FEATURES_IN_ROWS, MISSING_VALUES)
@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("place", long_except(["threads", "cluster"], "threads"))
def test_one_ranking(name, place, tmp_path, request):
    client = request.getfixturevalue("client") if place == "cluster" else None
    write, y, options = SOURCES[name]
    made = write(tmp_path / name)
    data = tmp_path / name if made is None else made
    expected = fkf.screen(X, Y, missing="omit")
    fkf.convert(data, tmp_path / "converted.zarr", y, **options)
    for result in (
        fkf.screen(data, y, missing="omit", client=client, **options),
        fkf.screen(tmp_path / "converted.zarr", missing="omit", client=client),
    ):
        np.testing.assert_array_equal(result.scores, expected.scores)
        np.testing.assert_array_equal(result.selected, expected.selected)
        assert (
            result.feature_names.tolist() == NAMES if y is not Y else result.feature_names is None
        )
    kept = fkf.subset(data, y, result, **options)[result.selected_names[0]]
    assert np.array_equal(
        np.sort(kept.to_numpy(float, na_value=np.nan)), np.sort(X[:, result.selected[0]]), True
    )


@allows(MISSING_VALUES)
@pytest.mark.parametrize(
    "name", ["t.csv.gz", "t.xlsx", "t.parquet", "c.npy", "plain.h5", "csr.h5ad"]
)
def test_by_url(name, tmp_path):
    import fsspec

    write, y, _ = SOURCES[name]
    write(tmp_path / name)
    fsspec.filesystem("memory").put_file(str(tmp_path / name), f"/{name}")
    np.testing.assert_array_equal(fkf.screen(f"memory://{name}", y).scores, fkf.screen(X, Y).scores)


@allows(BY_POSITION, MISSING_VALUES)
@pytest.mark.parametrize("through", ["pandas", "dask", "parquet"])
def test_mixed_columns_count_by_their_order(through, tmp_path):
    order = np.random.default_rng(1).permutation(48)
    few, huge = order % 3, np.where(np.arange(48) < 24, order, 2**62 + order)
    frame = pd.DataFrame(
        {
            "who": IDS,
            "huge": huge,
            "ordered": pd.Categorical.from_codes(few, ["z", "a", "m"], ordered=True),
            "unordered": pd.Categorical.from_codes(few, ["z", "a", "m"]),
            "text": np.array(["z", "a", "m"])[few],
            "date": pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(order, "ns"),
            "flag": pd.array([None, *(few[1:] == 0)], "boolean"),
        }
    )
    frame.to_parquet(tmp_path / "t.parquet")
    data = {
        "pandas": frame,
        "dask": dd.from_pandas(frame, npartitions=2),
        "parquet": tmp_path / "t.parquet",
    }
    flag = np.r_[-1, few[1:] == 0]
    numbers = np.c_[huge, few, (few + 2) % 3, (few + 2) % 3, order, flag]
    result = fkf.screen(data[through], Y)
    assert result.feature_names.tolist() == frame.columns[1:].tolist()
    np.testing.assert_array_equal(result.scores, fkf.screen(numbers, Y).scores)


@allows(RESPONSE_AS_FEATURE)
@pytest.mark.parametrize("form", [int, "{}.5".format])
def test_a_word_among_a_frames_numbers_is_an_error(form):
    frame = pd.DataFrame({"a": [*map(form, range(47)), "oops"], "b": Y})
    with pytest.raises(fkf.InputError, match=r"'a'.*'oops'"):
        fkf.screen(frame, Y)
    assert fkf.screen(frame, Y, exclude="a").selected_names == ["b"]


@allows(MISSING_VALUES)
def test_parquet_with_repeated_names_and_partitions(tmp_path):
    pq.write_table(pa.table([X[:, 0], X[:, 3], Y], ["a", "a", "y"]), tmp_path / "t.parquet")
    result = fkf.screen(tmp_path / "t.parquet", "y")
    assert result.selected.tolist() == [1, 0] and result.selected_names == ["a", "a"]
    FRAME.assign(y=np.where(Y > 1, "hi", "lo")).to_parquet(tmp_path / "parts", partition_cols=["y"])
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "parts", "y").scores, fkf.screen(X, Y > 1).scores
    )


@pytest.mark.parametrize("name", ["csr.h5ad", "csc-anndata.zarr", "coo"])
def test_sparse_data_stays_sparse(name, tmp_path):
    made = SOURCES[name][0](tmp_path / name)
    fkf.convert(tmp_path / name if made is None else made, tmp_path / "s.zarr")
    matrix = open_dataset(tmp_path / "s.zarr", Reading(ReadOptions(), 2**30, Scratch())).matrix
    assert matrix.read(slice(0, 48), slice(0, 30)).nnz == np.count_nonzero(X)


@allows(ABSENT_CHUNKS, MISSING_VALUES)
def test_absent_chunks_in_another_programs_store_are_counted(tmp_path):
    zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(48, 5))
    for name in "14":
        (tmp_path / "X.zarr" / "c" / "0" / name).unlink()
    result = fkf.screen(tmp_path / "X.zarr", Y)
    assert "lacks 2 chunks (first c/0/1)" in result.warnings[0]


def test_a_plain_fill_value_is_not_missing(tmp_path):
    values = np.nan_to_num(X).astype(int)
    zarr.create_array(tmp_path / "X.zarr", data=values, fill_value=1, zarr_format=2)
    result = fkf.screen(tmp_path / "X.zarr", Y, missing="raise")
    np.testing.assert_array_equal(result.scores, fkf.screen(values, Y).scores)


@allows(MISSING_VALUES)
def test_stale_consolidated_metadata_is_ignored(tmp_path):
    group = zarr.create_group(tmp_path / "g.zarr")
    array = group.create_array("v", data=X[:, :10], chunks=(48, 10))
    zarr.consolidate_metadata(tmp_path / "g.zarr")
    array.append(X[:, 10:], axis=1)
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "g.zarr", Y).scores, fkf.screen(X, Y).scores
    )
    group.create_array("w", data=X)
    with pytest.raises(fkf.InputError, match="several matrices"):
        fkf.screen(tmp_path / "g.zarr", Y)


@pytest.mark.parametrize("name", ["t.csv.gz", "t.xlsx", "t.parquet", "c.npy", "plain.h5", "t.bed"])
def test_a_file_cut_short_is_refused(name, tmp_path):
    write, y, _ = SOURCES[name]
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(fkf.InputError, match=name):
        fkf.screen(path, y)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "o.npy", X.astype(object))
    FRAME.to_pickle(tmp_path / "t.pkl")
    for call in (
        lambda: fkf.screen(tmp_path / "o.npy", Y),
        lambda: fkf.screen(X, response_file=tmp_path / "o.npy"),
        lambda: fkf.screen(tmp_path / "t.pkl", Y),
    ):
        with pytest.raises(fkf.InputError, match="could run code"):
            call()
