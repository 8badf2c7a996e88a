"""Parquet that tasks read for themselves, against the same files read whole by the driver."""

import decimal
import os
import pickle
import shutil

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import new_reading
from fkf_dask.formats.tables import parquet, parquet_parts
from fkf_dask.inputs.loading import open_paired
from fkf_dask.storage.locations import Location
from tests.support import FIXTURES, TECATOR, problem
from tests.warned import MISSING_VALUES, allows

X, Y = problem(90, 40, dtype=np.float32)


@pytest.fixture(autouse=True)
def in_place(monkeypatch):
    monkeypatch.setattr(parquet, "MOST_READ_AT_ONCE", 0)


def every_type():
    rng = np.random.default_rng(0)
    order, lacking = rng.permutation(90), rng.random(90) < 0.2
    columns = {f"g{at}": column for at, column in enumerate(X.T)}
    columns |= {kind: order.astype(kind) % 7 for kind in ("i1", "u1", "i2", "u4", "i8", "u8", "f2")}
    columns |= {
        "sample_id": [f"s{at}" for at in range(90)],
        "bool": pa.array(order % 2 == 0, mask=lacking),
        "nulls": pa.array(order, mask=lacking),
        "none": pa.array(order, mask=order >= 0),
        "past float32": 2**24 + order,
        "past float64": pa.array(np.where(np.arange(90) < 70, 0, 2**62) + order, mask=lacking),
        "unsigned": np.uint64(2**63) + order.astype("u8"),
        "words": rng.choice(["b", "a", "c"], 90),
        "date": pd.Timestamp("2020") + pd.to_timedelta(order, "D"),
        "decimal": [decimal.Decimal(int(at)) / 4 for at in order],
        "list": [[1, 2]] * 90,
        "last": X[:, 5] * 2,
        "y": Y,
    }
    return pa.table(columns)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("statistics", [True, False])
def test_every_type_scores_as_when_the_driver_reads_it(tmp_path, client, monkeypatch, statistics):
    table = every_type()
    parts = [table[:30], table[30:30], table[30:70].select(table.column_names[::-1]), table[70:]]
    parts[3] = parts[3].set_column(0, "g0", parts[3]["g0"].cast("double"))
    for at, part in enumerate(parts):
        (folder := tmp_path / "t" / f"site={'abbc'[at]}").mkdir(parents=True, exist_ok=True)
        pq.write_table(part, folder / f"{at}.parquet", 16, write_statistics=statistics)
    options = {"exclude": ["list", "g7"], "temp_dir": tmp_path / "temp"}
    results = [fkf.screen(tmp_path / "t", "y", 99, client=c, **options) for c in (None, client)]
    results.append(fkf.screen(tmp_path / "t/*/*.parquet", "y", 99, client=client, **options))
    fkf.convert(tmp_path / "t", tmp_path / "s.zarr", "y", client=client, **options)
    results.append(fkf.screen(tmp_path / "s.zarr", d=99))
    picked = fkf.subset(tmp_path / "t", "y", results[0])
    assert not (tmp_path / "temp").exists()
    monkeypatch.undo()
    expected = fkf.screen(tmp_path / "t", "y", 99, **options)
    for result in results:
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(picked, fkf.subset(tmp_path / "t", "y", expected))


@pytest.mark.parametrize(("features", "dtype"), [(X, "f4"), ((X > 0).astype("i8"), "i1")])
def test_a_wider_response_or_id_does_not_widen_the_features(tmp_path, features, dtype):
    frame = pd.DataFrame(features).add_prefix("g").assign(y=Y, id=[f"s{i}" for i in range(90)])
    frame.to_parquet(tmp_path / "t.parquet")
    fkf.convert(tmp_path / "t.parquet", tmp_path / "s.zarr", "y")
    stored = zarr.open_array(tmp_path / "s.zarr/X")[:]
    assert stored.dtype == dtype and (stored == features).all()


@pytest.mark.long
def test_the_driver_reads_the_footer_once_and_workers_the_features(tmp_path, client, monkeypatch):
    wide, y = problem(48, 5000)
    pd.DataFrame(wide).add_prefix("g").assign(y=y).to_parquet(path := tmp_path / "t.parquet")
    expected, footers, columns = fkf.screen(wide, y).scores, [], []

    class Counting(pq.ParquetReader):
        def open(self, file, metadata=None, **options):
            footers.append(metadata is None)
            super().open(file, metadata=metadata, **options)

        def read_all(self, column_indices, **options):
            columns.extend(column_indices)
            return super().read_all(column_indices, **options)

    monkeypatch.setattr(pq, "ParquetReader", Counting)
    np.testing.assert_array_equal(fkf.screen(path, "y", client=client, keep_top=0).scores, expected)
    assert columns == [5000]
    np.testing.assert_array_equal(fkf.screen(path, "y", memory="10MiB").scores, expected)
    assert sum(footers) == 2 < len(footers) - 6
    matrix = open_paired(path, "y", new_reading(Settings.of())).dataset.matrix
    assert len(pickle.dumps(matrix)) < 20 * 5000  # It travels without the footer.


@pytest.mark.parametrize("memory", ["64MiB", "2GiB"])
def test_the_driver_reads_for_workers_that_cannot(tmp_path, client, memory):
    big, y = problem(1500, 1000, dtype=np.float32)
    place = Location.of(url := f"memory://{tmp_path.name}.parquet")
    place.fs.pipe_file(place.path, pd.DataFrame(big).add_prefix("g").to_parquet())
    result = fkf.screen(url, y, client=client, memory=memory, temp_dir=tmp_path)
    np.testing.assert_array_equal(result.scores, fkf.screen(big, y).scores)
    lazy = fkf.fused_scores(url, result.slicing, client=client, memory=memory)
    np.testing.assert_array_equal(client.compute(lazy).result(), result.scores)
    place.fs.rm(place.path)


def test_a_worker_that_sees_another_file_says_so(tmp_path):
    pd.DataFrame(X).add_prefix("g").to_parquet(path := tmp_path / "t.parquet")
    sent = pickle.dumps(parquet_parts.Part(Location.of(path)))
    pd.DataFrame(X[:50]).add_prefix("g").to_parquet(path)
    with pytest.raises(fkf.TransientError, match="not the file that the driver opened"):
        pickle.loads(sent).read([0])


def test_a_false_footer_is_refused(tmp_path):
    values = np.arange(90) + 1000
    pq.write_table(pa.table({"a": values}), path := tmp_path / "t.parquet")
    content = path.read_bytes()
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    told = content[footer:]
    for true in (1000, 1089):
        told = told.replace(true.to_bytes(8, "little"), (true - 1000).to_bytes(8, "little"))
    path.write_bytes(content[:footer] + told)
    with pytest.raises(fkf.InputError, match="damaged"):
        fkf.screen(path, Y)


def test_a_checkpoint_serves_until_a_part_changes(tmp_path):
    (folder := tmp_path / "t").mkdir()
    pd.DataFrame(X).add_prefix("g").assign(y=Y).to_parquet(folder / "0.parquet", index=False)
    runs = [fkf.screen(folder, "y", checkpoint=tmp_path / "k") for _ in range(2)]
    runs.append(fkf.screen(folder, "y", checkpoint=tmp_path / "k", exclude="g1"))
    shutil.copy(folder / "0.parquet", folder / "copy")
    os.replace(folder / "copy", folder / "0.parquet")
    runs.append(fkf.screen(folder, "y", checkpoint=tmp_path / "k"))
    assert [run.run["blocks_reused"] for run in runs] == [0, 1, 0, 0]


def test_a_checkpoint_of_the_first_release_still_serves(tmp_path, client):
    shutil.copytree(FIXTURES / "v1" / "table-checkpoint", tmp_path / "k")
    table = pd.read_csv(TECATOR / "tecator.csv", float_precision="round_trip").iloc[:, 95:]
    table.to_parquet(tmp_path / "t.parquet")
    for data in (tmp_path / "t.parquet", dd.from_pandas(table, 2)):
        result = fkf.screen(data, "fat", checkpoint=tmp_path / "k", client=client)
        assert result.run["blocks_scored"] == 0
        np.testing.assert_array_equal(result.scores, fkf.screen(table, "fat").scores)
