"""Labels, ids and missing values in typed tables and in folder names."""

import uuid

import dask
import dask.dataframe as dd
import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import new_reading
from fkf_dask.formats.parts import folder_keys
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables import parquet
from fkf_dask.inputs.loading import open_paired
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location
from tests.support import FIXTURES, long_except, problem
from tests.warned import MISSING_RESPONSE, MISSING_VALUES, SORTED_LABELS, allows

CASES = FIXTURES / "cases"
X, Y = problem(120, 6)
FEATURES = pd.DataFrame(X).add_prefix("g")
CONTAINERS = ["pandas", "arrow", "dask", "parquet", "lazy parquet", "feather", "delta"]


def held_in(container, table, folder, monkeypatch):
    """Return an Arrow table as an input of another kind."""
    path = folder / "table"
    if container == "arrow":
        return table
    if container in ("pandas", "dask"):
        frame = table.to_pandas(types_mapper=pd.ArrowDtype)
        return frame if container == "pandas" else dd.from_pandas(frame, 3)
    if container == "lazy parquet":
        monkeypatch.setattr(parquet, "MOST_READ_AT_ONCE", 0)
    if container == "feather":
        feather.write_feather(table, path)
    elif container == "delta":
        deltalake.write_deltalake(path, table)
    else:
        pq.write_table(table, path)
    return path


def write_folders(folder, labels, ending="parquet"):
    """Write `FEATURES` and `Y` in equal parts, one in the folder `key=label` for each label."""
    rows = np.array_split(np.arange(len(X)), len(labels))
    for number, label in enumerate(labels):
        part = FEATURES.assign(y=Y, part=number).iloc[rows[number]]
        (folder / f"key={label}").mkdir(parents=True)
        write = part.to_parquet if ending == "parquet" else part.to_csv
        write(folder / f"key={label}" / f"0.{ending}", index=False)
    return folder


def opened(data, y, **options):
    return open_paired(data, y, new_reading(Settings.of(**options)))


def keys_of(root, *paths):
    parts = [Location.of(path) for path in paths]
    return folder_keys(Location.of(root), parts, [1] * len(parts)).to_dict("list")


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "1.2"],
        ["01", "1", "2"],
        [f"1.{number}" for number in range(1, 13)],
    ],
    ids="-".join,
)
def test_folders_with_distinct_labels_are_distinct_classes(tmp_path, labels, ending):
    folder = write_folders(tmp_path / "t", labels, ending)
    paired = opened(folder, "key")
    (numbers,) = paired.dataset.features(paired.dataset.find("part"))
    assert paired.response.tolist() == [labels[int(number)] for number in numbers]
    result = fkf.screen(folder, "key", exclude="part")
    assert sorted(result.slicing.classes) == sorted(labels)


def test_folders_of_numbers_stay_numbers_unless_they_are_categorical(tmp_path):
    months = [f"{month:02}" for month in range(1, 13)]
    folder = write_folders(tmp_path / "t", months)
    assert opened(folder, "key").response.unique().tolist() == list(range(1, 13))
    result = fkf.screen(folder, "key", exclude="part", categorical="key")
    assert list(result.slicing.classes) == months


@allows(MISSING_RESPONSE)
def test_duckdbs_null_folder_is_a_missing_value():
    groups = fkf.screen_groups(CASES / "duckdb-null-partition" / "t", "label", 1)
    assert list(groups) == ["a", "b"]
    assert keys_of("/t", "/t/k=NULL/0", "/t/k=%4EULL/0") == {"k": [None, "NULL"]}
    hive = "/t/k=__HIVE_DEFAULT_PARTITION__/0"
    assert keys_of("/t", "/t/k=NULL/0", hive) == {"k": ["NULL", None]}
    np.testing.assert_array_equal(keys_of("/t", "/t/k=NULL/0", "/t/k=2/0")["k"], [np.nan, 2])


def test_only_folders_below_the_input_give_keys():
    part = "/a=1/run[1]/b=2/c=3/0.csv"
    assert keys_of("/a=1/run[1]", part) == {"b": [2], "c": [3]}
    assert keys_of("/a=1/run[1]/b=2/*/*.csv", part) == {"c": [3]}
    assert keys_of("/a=1/run*/b=2/*/*.csv", part) == {"b": [2], "c": [3]}
    assert keys_of(part, part) == {}
    assert keys_of("/t", "/t/a=1/b=2_$folder$", "/t/a=2/0.csv") == {"a": [1, 2]}


@pytest.mark.parametrize(
    ("labels", "is_revised"),
    [(["01", "02"], False), (["a", "b"], False), (["1.1", "1.10"], True), (["a", "NULL"], True)],
)
def test_the_version_changes_only_with_a_feature(tmp_path, monkeypatch, labels, is_revised):
    monkeypatch.setattr(parquet, "MOST_READ_AT_ONCE", 0)
    folder = write_folders(tmp_path / "t", labels)
    files = Source(folder).version()

    def version(**options):
        return opened(folder, "y", **options).dataset.matrix.version()

    # These are the versions that release 0.2.0 gives: of the files and the dropped columns.
    with_key = digest(files, np.array([6]))
    without_key = digest(files, np.array([6, 8]))
    assert (version() != with_key) == is_revised
    assert version(exclude="key") == version(exclude="key", categorical="y") == without_key
    assert len({without_key, *(version(exclude="key", categorical=g) for g in ("g1", "g2"))}) == 3


@allows(SORTED_LABELS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_categorical_gives_the_same_result_as_in_a_text_file(container, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = FEATURES.assign(
        code=rng.permutation(120) % 12 * 10,
        text=[f"1.{number}" for number in rng.permutation(120) % 12],
        batch=[f"2.{number}" for number in rng.permutation(120) % 12],
        y=Y.argsort().argsort() // 10,
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    data = held_in(container, pa.Table.from_pandas(frame), tmp_path, monkeypatch)
    options = {"categorical": ["code", "text", "batch", "y"], "adjust_for": "batch", "d": 8}
    expected = fkf.screen(tmp_path / "t.csv", "y", **options)
    result = fkf.screen(data, "y", **options)
    assert result.slicing.classes == expected.slicing.classes
    assert len(result.slicing.classes) == 12
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    labels = fkf.subset(data, "y", result)
    assert labels["text"].tolist() == frame["text"].tolist()
    assert labels["batch"].tolist() == frame["batch"].tolist()


@allows(SORTED_LABELS)
def test_categorical_reaches_an_index_a_row_and_a_sparse_column():
    codes = Y.argsort().argsort() // 10
    indexed = FEATURES.set_index(pd.Index(codes, name="y"))
    assert len(fkf.screen(indexed, "y", categorical="y").slicing.classes) == 12
    frame = FEATURES.assign(code=codes * 1.0)
    expected = fkf.screen(frame.assign(code=[f"c{code}" for code in codes]), Y).scores
    sparse = frame.astype(pd.SparseDtype(float, 0))
    np.testing.assert_array_equal(fkf.screen(sparse, Y, categorical="code").scores, expected)
    in_rows = fkf.screen(frame.T, Y, categorical="code", features_in_rows=True, match="position")
    np.testing.assert_array_equal(in_rows.scores, expected)


def test_a_categorical_covariate_leaves_the_version_as_it_was():
    frame = FEATURES.assign(y=Y, number=np.arange(120) % 12, text=(np.arange(120) % 15).astype(str))
    names = ["number", "text"]
    declared = opened(frame, "y", adjust_for=names, categorical=names).dataset.matrix
    assert declared.version() == opened(frame, "y", adjust_for=names).dataset.matrix.version()


@allows(MISSING_VALUES)
@pytest.mark.parametrize("container", long_except(CONTAINERS, "pandas", "dask", "lazy parquet"))
def test_nan_beside_null_in_a_float_feature_is_missing(container, tmp_path, monkeypatch):
    values = X.astype(np.float32)
    values[::3] = np.nan
    is_null = np.arange(120) % 6 == 0  # Half of the missing values are nulls, and half are NaN.
    columns = {f"g{j}": pa.array(values[:, j], mask=is_null) for j in range(6)}
    columns["g0"] = columns["g0"].cast("double")
    table = pa.table(columns | {"y": Y})
    result = fkf.screen(held_in(container, table, tmp_path, monkeypatch), "y", missing="omit")
    np.testing.assert_array_equal(result.scores, fkf.screen(values, Y, missing="omit").scores)
    assert "240 missing values in 6 columns" in result.warnings[0]


@allows(MISSING_VALUES)
def test_nan_is_missing_in_a_nullable_float_and_in_a_dictionary(tmp_path):
    values = X[:, :1].round(1)
    values[::3] = np.nan
    expected = fkf.screen(values, Y, missing="omit").scores
    coded = pa.table({"g": pa.array(values[:, 0]).dictionary_encode()})
    feather.write_feather(coded, tmp_path / "t.feather")
    nullable = pd.DataFrame({"g": pd.arrays.FloatingArray(values[:, 0], np.zeros(120, bool))})
    in_pandas = coded.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (nullable, coded, coded.to_batches()[0], in_pandas, tmp_path / "t.feather"):
        np.testing.assert_array_equal(fkf.screen(data, Y, missing="omit").scores, expected)


def test_uuids_are_ids():
    path = CASES / "duckdb-uuid" / "t.parquet"
    for options in ({}, {"id_column": "id"}):
        assert fkf.screen(path, "y", 1, **options).selected_names == ["G3"]
    ids = [uuid.UUID(int=number) for number in range(120)]
    y = pd.Series(Y, index=list(map(str, ids)))[::-1]
    result = fkf.screen(FEATURES.assign(key=ids), y)
    np.testing.assert_array_equal(result.scores, fkf.screen(X, Y).scores)


@allows(MISSING_VALUES)
def test_a_cell_that_is_a_0d_array_is_its_value():
    frame = pd.DataFrame(
        [{f"g{j}": np.array(value) for j, value in enumerate(row)} for row in X], dtype=object
    )
    frame.iloc[0, :3] = [None, X[0, 1], np.array(np.nan)]
    values = X.copy()
    values[0, [0, 2]] = np.nan
    expected = fkf.screen(values, Y).scores
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_map(lambda top: frame[top : top + 60], [0, 60], meta=frame[:0])
        for data in (frame, lazy):
            np.testing.assert_array_equal(fkf.screen(data, Y).scores, expected)
    with pytest.raises(fkf.InputError, match="several values in each row"):
        fkf.screen(FEATURES.assign(pair=list(X[:, :2])), Y)
