"""Arrow's formats, archives of arrays, frames' awkward columns, and what is only recognised."""

import gzip

import deltalake
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.io.arff
import scipy.sparse
from pyarrow import feather
from sklearn.datasets import dump_svmlight_file

import fkf_dask as fkf
from tests.support import FIXTURES, problem, same_ranking
from tests.warned import BY_POSITION, RESPONSE_AS_FEATURE, SMALL_SLICE, allows

OTHERS = FIXTURES / "cases" / "other-formats"
X, Y = problem(60, 8)
X[X < -0.5] = 0
NAMES = [f"g{j}" for j in range(8)]
TABLE = pd.DataFrame(X, columns=NAMES).assign(y=Y)


def write_stream(path):
    table = pa.Table.from_pandas(TABLE)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, 25)


def write_delta(path):
    deltalake.write_deltalake(path, TABLE.assign(g3=0.0))
    deltalake.write_deltalake(path, TABLE[:40], mode="overwrite")
    deltalake.write_deltalake(path, TABLE[40:], mode="append")


def write_parts(path, ending="csv"):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for at in range(13):  # The last has no rows.
        TABLE[5 * at :][:5].reset_index(drop=True).to_csv(path / f"part-{at}.{ending}")


def write_reordered_parquet(path):
    (path / "site=a").mkdir(parents=True)
    table = TABLE.assign(site="a")
    table[:30].to_parquet(path / "site=a/0.parquet", index=False)
    table[30:].iloc[:, ::-1].to_parquet(path / "site=a/1.parquet", index=False)


def write_matlab_73(path, sparse=False):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"] = Y[None]
        if sparse:
            csc = scipy.sparse.csc_array(X)
            file["X/data"], file["X/ir"], file["X/jc"] = (
                csc.data,
                *map(np.uint64, (csc.indices, csc.indptr)),
            )
            file["X"].attrs["MATLAB_sparse"] = 60
        else:
            file["X"] = X.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


NAMED = {"feature_names": np.array(NAMES), "y": Y}
FILES = {
    "t.feather": (TABLE.to_feather, "y", {}),
    "v1.feather": (lambda p: feather.write_feather(TABLE, p, version=1), "y", {}),
    "t.arrows": (write_stream, "y", {}),
    "delta": (write_delta, "y", {}),
    "parts": (write_parts, "y", {}),
    "gzipped-parts": (lambda p: write_parts(p, "csv.gz"), "y", {}),
    "reordered": (write_reordered_parquet, "y", {"exclude": "site"}),
    "t.npz": (lambda p: np.savez(p, X=X, **NAMED), "y", {}),
    "fortran.npz": (
        lambda p: np.savez_compressed(p, v=np.asfortranarray(X, ">f8"), **NAMED),
        "y",
        {},
    ),
    "turned.npz": (lambda p: np.savez(p, v=X.T.copy(), **NAMED), "y", {"features_in_rows": True}),
    "csr.npz": (lambda p: scipy.sparse.save_npz(p, scipy.sparse.csr_array(X)), Y, {}),
    "coo.npz": (
        lambda p: scipy.sparse.save_npz(p, scipy.sparse.coo_array(X.T)),
        Y,
        {"features_in_rows": True},
    ),
    "t.mat": (
        lambda p: scipy.io.savemat(
            p,
            {"X": X, "y": Y[:, None], "feature_names": np.array(NAMES, object), "about": {"a": 1}},
        ),
        "y",
        {},
    ),
    "sparse.mat": (
        lambda p: scipy.io.savemat(p, {"fea": scipy.sparse.csc_array(X), "gnd": Y}),
        "gnd",
        {},
    ),
    "73.mat": (write_matlab_73, "y", {}),
    "sparse73.mat": (lambda p: write_matlab_73(p, sparse=True), "y", {}),
    "t.mtx": (lambda p: scipy.io.mmwrite(p, scipy.sparse.coo_array(X)), Y, {}),
    "dense.mtx": (lambda p: scipy.io.mmwrite(p, X), Y, {}),
    "from0.txt": (lambda p: dump_svmlight_file(X, Y, str(p)), None, {}),
    "from1.svm": (lambda p: dump_svmlight_file(X, Y, str(p), zero_based=False), "label", {}),
}


@pytest.mark.parametrize("name", FILES)
def test_one_ranking(name, tmp_path, client):
    write, y, options = FILES[name]
    write(path := tmp_path / name)
    named = isinstance(y, str) and y == "y" and "73" not in name
    if y is None:
        assert fkf.screen(path).scores.tolist() == fkf.screen(X, Y).scores.tolist()
    else:
        same_ranking(path, y, X, Y, tmp_path, NAMES if named else None, client, **options)


@allows(BY_POSITION)
def test_a_pattern_of_parts_and_a_part_of_another_table(tmp_path):
    write_parts(tmp_path / "t")
    same_ranking(tmp_path / "t/part-*.csv", "y", X, Y, tmp_path, NAMES)
    assert "another order" in fkf.screen(tmp_path / "t/part-*.csv", Y, exclude="y").warnings[0]
    TABLE.iloc[:, ::-1].to_csv(tmp_path / "t/part-5.csv")
    with pytest.raises(fkf.InputError, match=r"part-5\.csv has other columns"):
        fkf.screen(tmp_path / "t", "y")


def test_a_large_archive_goes_through_disk_in_the_budget(tmp_path):
    values = 2**62 + np.random.default_rng(0).integers(0, 99, (60, 20_000), np.uint64)
    np.savez(tmp_path / "t.npz", values)
    same_ranking(tmp_path / "t.npz", Y, values, Y, tmp_path, memory="24MiB")


@allows(SMALL_SLICE)
def test_times_of_day_are_no_libsvm(tmp_path):
    (tmp_path / "t.txt").write_text("".join(f"{value} 10:15 11:30\n" for value in Y))
    assert (
        len(fkf.screen(tmp_path / "t.txt", X[:, 0], header="no", exclude=["x1", "x2"]).scores) == 1
    )


def test_labels_in_an_archive_of_their_own(tmp_path):
    np.savez(tmp_path / "y.npz", y=Y, classes=[1, 2])
    scipy.io.savemat(tmp_path / "y.mat", {"labels": Y})
    for name, file in (("y", "y.npz"), (None, "y.mat")):
        result = fkf.screen(X, name, response_file=tmp_path / file)
        assert result.scores.tolist() == fkf.screen(X, Y).scores.tolist()


def test_arff(tmp_path):
    frame = pd.DataFrame(scipy.io.arff.loadarff(OTHERS / "t.arff")[0])
    same_ranking(OTHERS / "t.arff", "y", frame.drop(columns="y"), frame["y"], tmp_path, "abcdef")


@pytest.mark.parametrize(
    "text", ["60 2 1\n# ill well\n{}\n", "60 2 1\r\n#0 1\r\n{}", "#numeric\n#dose\n{}\n"]
)
def test_cls_is_a_response(text, tmp_path):
    (path := tmp_path / "y.cls").write_text(text.format(" ".join(map(str, 1 * (Y > 0)))))
    result = fkf.screen(X, response_file=path)
    assert result.scores.tolist() == fkf.screen(X, Y > 0).scores.tolist()
    with pytest.raises(fkf.InputError, match=r"\.cls file.*response_file"):
        fkf.screen(path, Y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"##fileformat=VCFv4.2\n#CHROM\tPOS\n", "VCF.*vcf2zarr convert"),
        (gzip.compress(b"##fileformat=VCFv4.3\n", mtime=0), "VCF.*plink2 --vcf"),
        (b"\x6c\x1b\x10\0\0", r"\.pgen.*plink2 --pfile"),
        (gzip.compress(b"^DATABASE = GeoMiame\n", mtime=0), "SOFT.*GEOparse"),
        (b'{"id": "x", "format": "Biological Observation Matrix 1.0.0"', "BIOM 1.*biom convert"),
        (b"@relation r\n@attribute a numeric\n@data\n{0 1}\n", "ARFF.*liac-arff"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_way_to_convert_it(content, message, tmp_path):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(fkf.InputError, match=message):
        fkf.screen(tmp_path / "data", Y)


def test_nested_columns_are_named_and_can_be_excluded(tmp_path):
    table = pa.Table.from_pandas(TABLE).add_column(1, "meta", pa.array([{"u": 1, "v": [2]}] * 60))
    pq.write_table(
        table.add_column(0, "emb", pa.array([[1.0, 2.0]] * 60)), path := tmp_path / "t.parquet"
    )
    for data in (path, pd.read_parquet(path), pd.read_parquet(path, dtype_backend="pyarrow")):
        with pytest.raises(fkf.InputError, match=r"'emb'.*(a list|several values).*exclude"):
            fkf.screen(data, "y", exclude="meta")
        same_ranking(data, "y", X, Y, tmp_path, NAMES, exclude=["emb", "meta"])


@allows(RESPONSE_AS_FEATURE)
def test_arrow_dictionaries_are_labels():
    labels = pd.Series(np.where(Y > 0, "up", "down"))
    coded = labels.astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())))
    assert fkf.screen(TABLE[["g0"]].assign(kind=coded), coded.rename("y")).scores[1] == 1


@allows(SMALL_SLICE)
def test_whole_numbers_held_as_text_count_as_numbers(tmp_path):
    counts, y = (np.abs(X) * 30).astype(int), (Y * 8).astype(int)
    as_text = pd.DataFrame(counts.astype(str), columns=NAMES)
    for frame in (as_text, as_text.astype("category")):
        same_ranking(frame, y.astype(str), counts, y, tmp_path, NAMES)
    same_ranking(as_text.assign(y=y.astype(str)), "y", counts, y, tmp_path, NAMES)
    declared = fkf.screen(X, pd.Categorical(np.arange(60).astype(str)[np.arange(60) % 12]))
    assert len(declared.slicing.classes) == 12
    assert len(fkf.screen(X, [*map(str, range(1, 15)), "other"] * 4).slicing.classes) == 15
    with pytest.raises(fkf.InputError, match="beside 'unknown'"):
        fkf.screen(X, ["unknown", *map(str, y[1:])])


def test_a_structured_response():
    expected = fkf.screen(X, Y).scores.tolist()
    assert fkf.screen(X, np.rec.fromarrays([Y], names="time")).scores.tolist() == expected
    with pytest.raises(fkf.InputError, match=r"several fields.*y\['start'\]"):
        fkf.screen(X, np.rec.fromarrays([Y - 1, Y], names="start,stop"))


def test_arrays_of_the_package_sparse(tmp_path):
    sparse = pytest.importorskip("sparse")  # Not in the test extra: with it, Dask loads numba.
    for data in (sparse.GCXS(X), sparse.COO(X), sparse.COO.from_numpy(X + 1, fill_value=1)):
        same_ranking(data, Y, X, Y, tmp_path)
