import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import problem

X, Y = problem(60, 8)
IDS = [f"{i:03}" for i in range(60)]
FRAME = pd.DataFrame(X, IDS).add_prefix("g")
EXPECTED = fkf.screen(X, Y).scores


@pytest.mark.parametrize("index", [IDS, range(60), range(1, 61)])
def test_pandas_objects_are_matched_by_index(index):
    frame, y = FRAME.set_axis(index), pd.Series(Y, index).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(fkf.screen(frame, y).scores, EXPECTED)
    np.testing.assert_array_equal(fkf.screen(frame[::-1], y.sort_index()).scores, EXPECTED)


@pytest.mark.parametrize("name", ["y.csv", "y.parquet", "y.npy", "bare.txt"])
def test_response_files(tmp_path, name):
    FRAME.assign(y=Y).to_csv(tmp_path / "data.csv")
    sheet = pd.DataFrame({"notes": ["1", "a word"] * 30, "y": Y}, pd.Index(IDS, name="who"))[::-1]
    sheet.to_csv(tmp_path / "y.csv")
    sheet.to_parquet(tmp_path / "y.parquet")
    np.save(tmp_path / "y.npy", Y)
    np.savetxt(tmp_path / "bare.txt", Y)
    options = {"y": None, "exclude": "y"} if name == "bare.txt" else {"y": "y"}
    result = fkf.screen(tmp_path / "data.csv", response_file=tmp_path / name, **options)
    np.testing.assert_array_equal(result.scores, EXPECTED)


def test_it_says_how_many_were_matched_and_dropped():
    y = pd.concat([pd.Series(Y, IDS)[5:], pd.Series([1.0, 2.0], ["x", "z"])])
    with pytest.warns(fkf.ScreeningWarning) as caught:
        result = fkf.screen(FRAME, y)
    assert [str(w.message) for w in caught] == [
        "Matched 55 samples by id; dropped 5 without a response and 2 responses without data."
    ]
    np.testing.assert_array_equal(result.scores, fkf.screen(X[5:], Y[5:]).scores)


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["007", *IDS[1:]], r"duplicate sample ids \('007'"),
        ([f"s{i}" for i in IDS], "none in common"),
    ],
)
def test_duplicate_or_foreign_ids_are_refused(ids, message):
    with pytest.raises(fkf.InputError, match=message):
        fkf.screen(FRAME, pd.Series(Y, ids))


@pytest.mark.parametrize("header", ["id", "mouse"])
def test_whole_number_ids_are_never_features_or_ignored(tmp_path, header):
    ids = pd.Index(np.arange(60) * 3, name=header)
    FRAME.set_axis(ids).to_csv(tmp_path / "data.csv")
    pd.Series(Y, ids, name="y")[::-1].to_csv(tmp_path / "y.csv")
    options = {"response_file": tmp_path / "y.csv"}
    if header == "mouse":
        with pytest.raises(fkf.InputError, match="id_column"):
            fkf.screen(tmp_path / "data.csv", "y", **options)
        options["id_column"] = header
    np.testing.assert_array_equal(
        fkf.screen(tmp_path / "data.csv", "y", **options).scores, EXPECTED
    )


def test_a_dask_series_whose_index_starts_again_in_each_partition():
    table = FRAME.assign(y=Y)
    lazy = dd.from_map(lambda at: table[at : at + 20].reset_index(drop=True), [0, 20, 40])
    np.testing.assert_array_equal(fkf.screen(lazy, lazy["y"]).scores, EXPECTED)


def test_the_response_is_never_a_feature():
    frame = FRAME.assign(Fat=Y)
    for y in ("Fat", " FAT", frame["Fat"]):
        np.testing.assert_array_equal(fkf.screen(frame, y).scores, EXPECTED)


def test_unknown_and_ambiguous_names():
    frame = FRAME.assign(protein=Y)
    with pytest.raises(fkf.InputError, match="Did you mean 'protein'"):
        fkf.screen(frame, "protien")
    with pytest.raises(fkf.InputError, match="no feature 'g9' to exclude"):
        fkf.screen(frame, "protein", exclude="g9")
    with pytest.raises(fkf.InputError, match="2 columns named"):
        fkf.screen(frame.rename(columns={"g0": "protein"}), "protein")
