import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fkf_dask as fkf
from tests.pages import SET_UP, written_report
from tests.support import problem
from tests.warned import BY_POSITION, BY_ROW_NUMBER, DOUBTFUL_IDS, UNMATCHED_IDS, allows

X, Y = problem(60, 8)
IDS = [f"{i:03}" for i in range(60)]
FRAME = pd.DataFrame(X, IDS).add_prefix("g")
EXPECTED = fkf.screen(X, Y).scores
ORDER = np.random.default_rng(0).permutation(60)


def check(result, by, warning=None):
    np.testing.assert_array_equal(result.scores, EXPECTED)
    assert result.run["paired_by"] == by
    assert len(result.warnings) == (warning is not None), result.warnings
    assert warning is None or re.search(warning, result.warnings[0])


@allows(BY_ROW_NUMBER)
@pytest.mark.parametrize("index", [IDS, range(60), range(1, 61)])
def test_pandas_objects_are_matched_by_index(index):
    frame, y = FRAME.set_axis(index), pd.Series(Y, index).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(fkf.screen(frame, y).scores, EXPECTED)
    np.testing.assert_array_equal(fkf.screen(frame[::-1], y.sort_index()).scores, EXPECTED)


@allows(BY_POSITION)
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
        "Matched 55 samples by id; dropped 5 without a response and 2 responses without data. "
        "Only in the data: '000', '001', '002', ... Only in the response: 'x', 'z'."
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
    for options in ({}, {"id_column": header}):
        result = fkf.screen(tmp_path / "data.csv", "y", response_file=tmp_path / "y.csv", **options)
        np.testing.assert_array_equal(result.scores, EXPECTED)
        assert not result.warnings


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


# Rule 1: what the user says wins.


def test_match_overrides_ids_and_equal_indexes():
    check(fkf.screen(FRAME, pd.Series(Y, IDS[::-1]), match="position"), "position")
    table = FRAME.assign(Id=range(60)).iloc[ORDER].reset_index(drop=True)
    check(fkf.screen(table, pd.Series(Y), match="id"), "row number")
    with pytest.raises(fkf.InputError, match="the data has no ids"):
        fkf.screen(X, pd.Series(Y, IDS), match="id")


def test_each_file_may_have_its_own_id_column(tmp_path):
    FRAME.assign(tube=IDS, mother=IDS[::-1]).to_csv(tmp_path / "X.csv", index=False)
    sheet = pd.DataFrame({"tube": IDS[::-1], "y": Y, "vial": IDS}).iloc[ORDER]
    sheet.to_csv(path := tmp_path / "y.csv", index=False)
    options = {"response_file": path, "id_column": "tube"}
    check(fkf.screen(tmp_path / "X.csv", "y", response_id_column="vial", **options), "id")
    check(fkf.screen(FRAME, "y", response_file=path, id_column="vial"), "id")
    for wrong in ({"id_column": "vail"}, {"response_id_column": "vail"}):
        with pytest.raises(fkf.InputError, match="no column 'vail' to take ids from"):
            fkf.screen(FRAME, "y", response_file=path, **wrong)


@pytest.mark.parametrize(
    ("first", "options"),
    [
        ("2020\n", {"response_header": "yes"}),
        ("2020\n", {"header": "yes"}),
        ("", {"header": "yes"}),  # That was meant for the data.
        ("y\n", {"header": "no"}),
    ],
)
def test_header_reaches_the_response_file_where_it_fits(tmp_path, first, options):
    FRAME.to_csv(tmp_path / "X.csv", index=False, header=options.get("header") != "no")
    (tmp_path / "y.csv").write_text(first + "\n".join(map(str, Y)))
    check(fkf.screen(tmp_path / "X.csv", response_file=tmp_path / "y.csv", **options), "position")


@pytest.mark.parametrize("name", [None, "x1"])
def test_a_first_line_that_holds_an_id_is_no_header(tmp_path, name):
    pd.Series(Y, [f"s{i}" for i in IDS]).iloc[ORDER].to_csv(tmp_path / "y.csv", header=False)
    check(fkf.screen(FRAME.rename("s{}".format), name, response_file=tmp_path / "y.csv"), "id")


# Rule 2: equal indexes.


@pytest.mark.parametrize("ids", [range(1, 61), ORDER, [f"s{i}" for i in ORDER]])
def test_equal_indexes_pair_row_by_row_whatever_the_columns(ids):
    table = FRAME.assign(Id=ids, y=Y).reset_index(drop=True)
    for frame in (table, table.iloc[ORDER], table.set_axis([7] * 60)):
        check(fkf.screen(frame.drop(columns="y"), frame["y"]), "index")


def test_a_dask_frame_with_its_own_computed_response(tmp_path):
    for at in range(3):
        FRAME.assign(y=Y)[20 * at :][:20].to_csv(tmp_path / f"{at}.csv", index=False)
    lazy = dd.read_csv(tmp_path / "*.csv")
    check(fkf.screen(lazy, lazy["y"].compute()), "index")
    check(fkf.screen(lazy, lazy["y"].compute().reset_index(drop=True)), "position")


def test_scikit_learn_never_reorders_by_row_numbers():
    shuffled, scaled = pd.Series(Y[ORDER], ORDER), pd.DataFrame(X[ORDER])
    with pytest.warns(fkf.ScreeningWarning, match="paired by position"):
        np.testing.assert_array_equal(fkf.fused_kolmogorov(scaled, shuffled), EXPECTED)
    np.testing.assert_array_equal(fkf.fused_kolmogorov(FRAME, pd.Series(Y, IDS)[::-1]), EXPECTED)
    for y in (shuffled, shuffled.set_axis(ORDER + 500)):
        with pytest.warns(fkf.ScreeningWarning, match="indexes of X and y differ"):
            selector = fkf.FusedKolmogorovFilter().fit(scaled, y)
        np.testing.assert_array_equal(selector.scores_, EXPECTED)


# Rule 3: real ids.


@pytest.mark.parametrize("zarr_format", [None, 2, 3])
@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y"])
def test_dates_match_however_they_are_written(tmp_path, zarr_format, form):
    days = pd.date_range("2024-01-01", periods=60)
    cube = xr.Dataset({"v": (("k", "time"), X.T)}, {"time": days})
    if zarr_format:
        cube.to_zarr(path := tmp_path / "c.zarr", zarr_format=zarr_format, consolidated=False)
    else:
        cube.to_netcdf(path := tmp_path / "c.nc", engine="h5netcdf")
    y = pd.Series(Y, days, name="y").iloc[ORDER]
    y.rename_axis("day").to_csv(tmp_path / "y.csv", date_format=form)
    options = {"y": "y", "response_file": tmp_path / "y.csv"} if form else {"y": y}
    check(fkf.screen(path, **options), "id")


@allows(DOUBTFUL_IDS)
def test_two_columns_that_could_be_the_ids_draw_a_warning(tmp_path):
    sheet = pd.DataFrame({"animal": IDS, "cage_mate": IDS[::-1], "y": Y}).iloc[ORDER]
    sheet.to_csv(tmp_path / "y.csv", index=False)
    check(fkf.screen(FRAME, "y", response_file=tmp_path / "y.csv"), "id", "'cage_mate' would pair")


@allows(DOUBTFUL_IDS)
def test_numbers_that_match_do_not_hide_ids_that_do_not(tmp_path):
    sheet = pd.DataFrame({"tube": [f"S{i}" for i in IDS], "lane": range(5, 65), "y": Y})
    sheet.to_csv(tmp_path / "y.csv", index=False)
    data = FRAME.rename("s{}".format).assign(lane=range(5, 65))
    check(
        fkf.screen(data, "y", response_file=tmp_path / "y.csv"), "id", "pairs 0 only.*letter case"
    )


def test_a_sheets_other_columns_may_hold_anything(tmp_path):
    stamps = [f"0{1 + i % 9}/02/2024 10:{i:02}" for i in range(60)]
    pd.DataFrame({"y": Y, "when": stamps, "cost": "$1,5"}).to_csv(tmp_path / "y.csv", index=False)
    check(fkf.screen(X, "y", response_file=tmp_path / "y.csv"), "position")


@pytest.mark.parametrize("form", ["%.1f", "%.4e"])
def test_whole_ids_that_were_saved_as_floats(tmp_path, form):
    sheet = pd.DataFrame({"y": Y.astype(str), "mouse": np.arange(60.0) + 101}).iloc[ORDER]
    sheet.to_csv(tmp_path / "y.csv", index=False, float_format=form)
    data = FRAME.set_axis(pd.Index(range(101, 161), name="mouse"))
    check(fkf.screen(data, "y", response_file=tmp_path / "y.csv"), "id")


def test_a_column_whose_name_is_an_integer():
    for name in (8, "8"):
        check(fkf.screen(pd.DataFrame(np.c_[X, Y]), name), "column")


@allows(UNMATCHED_IDS)
@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda text: text.replace("-", "."), "punctuation"),
        (lambda text: f"X{text}", "'X' prefix"),
        (lambda text: f"X{text}".replace("-", "."), "punctuation.* and an 'X' prefix"),
        (str.upper, "letter case"),
        (lambda text: f"/data/{text}", "a path"),
        (lambda text: f"{text}.bam", "a suffix"),
        (lambda text: f"run/{text}.bam", "a path and a suffix"),
        (lambda text: f"0{text}", "leading zeros"),
    ],
)
def test_unmatched_ids_are_shown_with_their_likely_cause(spell, cause):
    y = pd.Series(Y, ids := [f"{i}-a" for i in range(1, 61)])
    some = fkf.screen(FRAME.set_axis([*map(spell, ids[:9]), *ids[9:]]), y)
    assert some.slicing.n_rows == 51
    assert re.search(f"{spell('1-a')!r}.*'1-a'.*{cause}", some.warnings[0])
    with pytest.raises(fkf.InputError, match=f"none in common.*{cause}"):
        fkf.screen(FRAME.set_axis([*map(spell, ids)]), y)


# Rules 4 and 5: row numbers, and position.


@allows(BY_POSITION, BY_ROW_NUMBER)
def test_row_numbers_reorder_with_a_warning_and_only_if_all_fit():
    plain = FRAME.reset_index(drop=True)
    check(fkf.screen(plain, pd.Series(Y).iloc[ORDER]), "row number", "Row numbers are no ids")
    check(fkf.screen(plain, pd.Series(Y, range(1, 61))), "position", "the response has ids")
    numbered = plain.assign(Id=range(1, 61))  # Its own index still says which row is which.
    check(fkf.screen(numbered, pd.Series(Y).iloc[ORDER]), "row number", "Row numbers are no ids")


@allows(BY_POSITION)
def test_position_warns_if_either_side_has_ids():
    check(fkf.screen(X, pd.Series(Y)), "position")
    check(fkf.screen(X, pd.Series(Y, IDS)), "position", "the response has ids")
    check(fkf.screen(FRAME, Y), "position", "the data has ids")


@allows(BY_POSITION)
def test_a_feature_of_ranks_is_never_taken_for_row_numbers(tmp_path):
    ranks = FRAME.rank().astype(int) - 1
    ranks.to_csv(tmp_path / "X.csv", index=False)
    result = fkf.screen(tmp_path / "X.csv", pd.Series(Y))
    np.testing.assert_array_equal(result.scores, EXPECTED)


@allows(BY_POSITION)
def test_parts_that_pandas_orders_otherwise(tmp_path):
    table = FRAME.assign(y=Y, month=np.arange(60) // 5 + 1).reset_index(drop=True)
    table.to_parquet(folder := tmp_path / "t", partition_cols=["month"], index=False)
    fkf.convert(folder, tmp_path / "s.zarr", exclude=["month", "y"])
    for data, options in ((folder, {"exclude": ["month", "y"]}), (tmp_path / "s.zarr", {})):
        check(fkf.screen(data, Y, **options), "position", "another order")
    check(fkf.screen(folder, "y", exclude="month"), "column")


def test_the_pairing_is_recorded(tmp_path):
    result = fkf.screen(FRAME.rename_axis("tube"), pd.Series(Y, IDS)[::-1])
    result.save(tmp_path / "r.zarr")
    set_up = written_report(fkf.load_result(tmp_path / "r.zarr"), tmp_path)[SET_UP]
    assert "Matched 60 samples by id" in set_up.lines[0]
    assert result.run["pairing"] in set_up.lines[0]
    assert "the data's 'tube'" in result.run["pairing"]
