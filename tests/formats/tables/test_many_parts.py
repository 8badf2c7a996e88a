"""A Parquet table in many parts is read a fixed number of times, and keeps only some footers."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import Runtime, new_reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables import parquet
from fkf_dask.inputs.loading import open_paired
from fkf_dask.storage.digests import digest
from fkf_dask.storage.scratch import Scratch
from tests.support import problem

X, Y = problem(20_000, 60, dtype=np.float32)
FRAME = pd.DataFrame(X).add_prefix("g").assign(word=np.where(X[:, 0] > 0, "a", "b"), y=Y)
#: Where the parts begin and end. One of them is empty.
EDGES = [0, 700, 700, *range(1000, 20_001, 1000)]
#: So small a budget lets a task read only a few columns at once.
SMALL = {"memory": "14MiB", "kernel": "numpy", "keep_top": 0}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for number in range(len(EDGES) - 1):
        part = FRAME[EDGES[number] : EDGES[number + 1]].astype({"word": "string"})
        part.to_parquet(folder / f"part.{number}.parquet", index=False)
    return folder


@pytest.fixture(scope="module")
def expected():
    return fkf.screen(FRAME, "y", kernel="numpy").scores


@pytest.fixture
def opens(monkeypatch):
    """Count how often each file is opened."""
    counts = Counter()
    open_file = pa.OSFile

    def counting(path):
        counts[path] += 1
        return open_file(path)

    monkeypatch.setattr(pa, "OSFile", counting)
    return counts


def test_narrow_pieces_do_not_each_open_every_part(folder, expected, opens, tmp_path):
    result = fkf.screen(folder, "y", checkpoint=tmp_path, **SMALL)
    np.testing.assert_array_equal(result.scores, expected)
    assert max(opens.values()) <= 7
    resumed = fkf.screen(folder, "y", checkpoint=tmp_path, kernel="numpy")
    assert resumed.run["blocks_scored"] == 0


@pytest.mark.long
@pytest.mark.parametrize("lacking", ["room", "a shared folder"])
def test_without_a_place_for_the_copy_the_parts_are_read_directly(
    folder, expected, opens, monkeypatch, lacking
):
    def no_room(scratch, needed):
        raise fkf.TransientError("The disk is full.")

    def sees_only_the_data(runtime, place, parser=None):
        if not str(place).startswith(str(folder)):
            raise fkf.InputError("The worker cannot read it.")

    if lacking == "room":
        monkeypatch.setattr(Scratch, "check_room", no_room)
    else:
        monkeypatch.setattr(Runtime, "check_visible", sees_only_the_data)
    result = fkf.screen(folder, "y", **SMALL)
    np.testing.assert_array_equal(result.scores, expected)
    assert max(opens.values()) > 15


@pytest.mark.long
def test_workers_copy_the_parts_and_convert_them(folder, expected, client, tmp_path):
    result = fkf.screen(folder, "y", client=client, **SMALL)
    np.testing.assert_array_equal(result.scores, expected)
    fkf.convert(folder, tmp_path / "s.zarr", "y", client=client, memory="4MiB")
    np.testing.assert_array_equal(fkf.screen(tmp_path / "s.zarr", kernel="numpy").scores, expected)


def test_the_driver_too_reads_a_large_table_part_by_part(folder, opens):
    settings = Settings.of(memory="10MiB", features_in_rows=True, exclude="word")
    matrix = open_dataset(folder, new_reading(settings)).matrix
    np.testing.assert_array_equal(matrix.whole(), np.c_[X, np.zeros(len(X)), Y].T)
    assert max(opens.values()) <= 4
    assert matrix.version() == digest(Source(folder).version(), "transposed")  # As in 0.2.0.


def test_footers_beyond_the_allowance_are_parsed_again(folder, opens, monkeypatch):
    monkeypatch.setattr(parquet, "FOOTER_ALLOWANCE", 0)
    paired = open_paired(folder, "y", new_reading(Settings.of(memory="1MiB", exclude="word")))
    opens.clear()
    np.testing.assert_array_equal(paired.dataset.matrix.whole(), X)
    # Half the budget holds 4 footers, and one of those parts is empty. The rest are opened twice.
    assert Counter(opens.values()) == {1: 3, 2: 18}


@pytest.mark.parametrize(
    ("top", "bottom", "n_opened"), [(0, 64, 1), (700, 1000, 1), (699, 1001, 3), (19_999, 20_000, 1)]
)
def test_some_rows_are_read_from_their_parts_alone(folder, opens, top, bottom, n_opened):
    matrix = open_paired(folder, "y", new_reading(Settings.of())).dataset.matrix
    opens.clear()
    block = matrix.read(slice(top, bottom), slice(57, 61))
    np.testing.assert_array_equal(block, np.c_[X[:, 57:], X[:, 0] <= 0][top:bottom])
    assert len(opens) == n_opened
