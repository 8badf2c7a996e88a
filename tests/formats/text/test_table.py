"""Files as people save them give the clean file's result, or an error that names the cause."""

import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import ReadOptions
from fkf_dask.data import building
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.formats.text import lines, parsing
from fkf_dask.storage.scratch import Scratch
from tests.support import FIXTURES, long_except, problem
from tests.warned import NOT_UTF8, allows

EXPORTS = FIXTURES / "r-exports"
CLEAN = (EXPORTS / "clean.csv").read_text().replace('"', "")
HEADER, BODY = CLEAN.split("\n", 1)


def read(path, content, memory=2**30, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    dataset = open_dataset(path, Reading(ReadOptions(**options), memory, Scratch()))
    return dataset, dataset.matrix.read(*(slice(0, size) for size in dataset.matrix.shape))


def check(path, response="fat"):
    expected, result = pd.read_csv(EXPORTS / "expected-fat.csv"), fkf.screen(path, response)
    assert result.feature_names.tolist() == expected["name"].tolist()
    np.testing.assert_allclose(result.scores, expected["score"], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["clean.csv", "write-csv.csv", "write-csv2.csv", "write-table.txt"]
)
def test_what_r_exports(name):
    check(EXPORTS / name)


def numbered(header, form="{}"):
    return f"{header},{HEADER}\n" + "".join(
        f"{form.format(i)},{row}\n" for i, row in enumerate(BODY.split(), 1)
    )


SAVED = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "aligned": CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "stray spaces": CLEAN.replace(",", " , "),
    "title": f"Meat samples, 1990\n\n{CLEAN}",
    "padded title": f"Meat samples,,,,,\n,,,,,\n{CLEAN},,,,,\n",
    "title one field short": f"a,b,c,d,e\n{CLEAN}",
    "comments": f"# a, b\n{HEADER}\n# more\n\n{BODY}# end\n",
    "savetxt": f"# {CLEAN}",
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters on rows": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "short header and trailing delimiters": numbered("", "r{}")[1:].replace("\n", ",\n"),
    "short header under a padded title": "Meat,,,,,\n" + numbered("", "r{}")[1:],
    "short header after a spreadsheet": numbered("", "r{}")[1:].replace("\n", ",\n", 1),
    "long preamble": "# note\n" * 500 + CLEAN,
    "capitals": CLEAN.replace("fat", "FAT"),
    **{f"row names {header}": numbered(header) for header in ("", "Unnamed: 0", "X", "...1", "ID")},
    "leading zeros": numbered("tube", "{:03}"),
    "text ids": numbered("tube", "t{}"),
}


@pytest.mark.parametrize("name", SAVED)
def test_as_people_save_them(name, tmp_path):
    content = SAVED[name]
    (tmp_path / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    check(tmp_path / "t.txt")


@allows(NOT_UTF8)
def test_names_and_ids_stay_as_written(tmp_path):
    text = 'id,café,"a,""b""\nc",NA,café,007\n001,1,2,3,4,5\n1e3,6,7,8,9,0\n'
    for encoding in ("utf-8", "cp1252"):
        dataset, _ = read(tmp_path / "t.csv", text.encode(encoding))
        assert dataset.feature_names.tolist() == ["café", 'a,"b"\nc', "NA", "café", "007"]
        assert dataset.sample_ids.tolist() == ["001", "1e3"]
    dataset, _ = read(tmp_path / "t.csv", "жир,b\n1,2\n".encode("cp1251"), encoding="cp1251")
    assert dataset.feature_names[0] == "жир"


PARSERS = ["quick", "by field"]


@pytest.fixture(params=PARSERS)
def either_parser(request, monkeypatch):
    if request.param != "quick":
        monkeypatch.setattr(parsing.Parser, "parse_regular", lambda self, batch: None)


def long_table(last, first="1,1,1", delimiter=","):
    return ("a,b,c\n" + f"{first}\n" * 30_000).replace(",", delimiter) + last + "\n"


@pytest.mark.parametrize("either_parser", long_except(PARSERS, "quick"), indirect=True)
@pytest.mark.usefixtures("either_parser")
@pytest.mark.parametrize(
    ("text", "options", "row"),
    [
        (long_table("0.1,NA,"), {}, [0.1, np.nan, np.nan]),
        (long_table(' #N/A ,"2",-Inf'), {}, [np.nan, 2, -np.inf]),
        (long_table("2,?,none"), {}, [2, np.nan, np.nan]),
        (long_table("2,-999,gone"), {"na_values": ["-999", "gone"]}, [2, np.nan, np.nan]),
        (long_table("0,5;2;3", delimiter=";"), {}, [0.5, 2, 3]),
        (long_table("2,word,3", first="1,,1"), {}, [2, 0, 3]),
        (long_table("2,a,3", first="1,b,1"), {}, [2, 0, 3]),
        (long_table("2,X,3"), {"categorical": "b"}, [2, 1, 3]),
        (long_table("2,2020-01-02,3", first="1,2019-12-31,1"), {}, [2, 1, 3]),
        (long_table(f"2,{2**53 + 1},3", first=f"1,{2**53},1"), {}, [2, 1, 3]),
    ],
    ids=range(10),
)
def test_what_turns_up_late(tmp_path, text, options, row):
    np.testing.assert_array_equal(read(tmp_path / "t.csv", text, 2**22, **options)[1][-1], row)


@pytest.mark.parametrize("either_parser", long_except(PARSERS, "quick"), indirect=True)
@pytest.mark.usefixtures("either_parser")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (long_table("1,oops,3"), r"line 30002, column 2 \('b'\): 'oops'"),
        (long_table("1,1_0,3"), "line 30002, column 2"),
        (long_table("1,2"), "line 30002, column 3: the row has 2 fields"),
        (long_table("1,2\n3,4,5,6"), "line 30002, column 3"),
        (long_table("1,2,3,4"), "line 30002, column 4"),
        (long_table("1,2.5,3", first="1,word,1"), "line 30002, column 2"),
        ("a,b\noops,1\n2,3\n4,5\n", "line 2, column 1"),
        ("a,b,c\n1,2\n4,5,6\n7,8,9\n", "line 2, column 3"),
        ("a,b\n1,12%\n2,9%\n", "line 2, column 2"),
        ("a,b\n01/02/2024,1\n03/02/2024,2\n01/02/2024,2\n", "line 2, column 1"),
        ("a;b\n1,234;5\n987;6\n", "may group thousands"),
        ("a;b\n1,5;5,5\n2.5;6\n", "line 3, column 1"),
        ("a\n1,5\n2,5\n", "one number or two fields"),
        ("a,b,c\nr1,1,2,\nr2,3,4,\n", "which column lacks a name"),
        ("a,b\n1,9 Jan 20\n2,9 Feb 20\n", "line 2, column 2"),
        ("a,b\n1,900\n2,1 200\n3,1 300\n", "line 3, column 2"),
        (long_table("1,2,3\n1,oops,3", first="1,,1"), "line 30003, column 2"),
        ("a\ns1 1,5\ns2 2,5\n", "one number or two fields"),
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n\0\0", "binary"),
        (
            '!Series_title\t"x"\n!series_matrix_table_begin\n"ID_REF"\t"G"\n!series_matrix_table_end\n',
            "without a table",
        ),
        ('!Series_title\t"x"\n!series_matrix_table_begin\nID_REF\tG\na\t1\n', "ends before"),
    ],
    ids=range(23),
)
def test_errors_name_the_place(tmp_path, text, message):
    with pytest.raises(fkf.InputError, match=message):
        read(tmp_path / "t.csv", text, 2**22)


@pytest.mark.long
@pytest.mark.usefixtures("either_parser")
@pytest.mark.parametrize("turned", [False, True])
def test_a_table_larger_than_the_budget_goes_through_disk_exactly(tmp_path, turned):
    X, y = problem(150, 2000)
    frame = pd.DataFrame(X).add_prefix("g").rename(index="s{}".format)
    frame = frame.assign(kind=np.where(X[:, 0] > 0, "b", "a"), y=np.where(y > 0, "up", "down"))
    (frame.T if turned else frame).to_csv(tmp_path / "t.csv", quoting=csv.QUOTE_NONNUMERIC)
    options = {"features_in_rows": turned, "memory": "10MiB", "temp_dir": tmp_path / "temp"}
    result = fkf.screen(tmp_path / "t.csv", "y", 9999, **options)
    np.testing.assert_array_equal(result.scores, fkf.screen(np.c_[X, X[:, 0] > 0], y > 0).scores)
    back = fkf.subset(tmp_path / "t.csv", "y", result).set_index("sample_id")
    assert back[frame.columns].to_numpy().tolist() == frame.to_numpy().tolist()
    assert not list((tmp_path / "temp").iterdir())


def test_a_row_of_totals_draws_a_warning(tmp_path):
    with pytest.warns(fkf.ScreeningWarning, match="'Total'"):
        read(tmp_path / "t.csv", "id,a\ns1,1\ns2,2\nTotal,3\n")


@pytest.mark.long
def test_rows_longer_than_a_batch(tmp_path):
    values = np.random.default_rng(0).integers(0, 3, (4, 100_000))
    text = pd.DataFrame(values).add_prefix("g").to_csv(index=False)
    np.testing.assert_array_equal(read(tmp_path / "t.csv", text, 2**24)[1], values)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "LONGEST_LINE", 2**18)
    monkeypatch.setattr(building, "MOST_TABLE_COLUMNS", 1000)
    with pytest.raises(fkf.InputError, match="line of more than 256KiB"):
        read(tmp_path / "t.csv", "1," * 2**20, 2**20)
    with pytest.raises(fkf.InputError, match="limit for a table is 1,000"):
        read(tmp_path / "t.csv", ("1," * 2000 + "1\n") * 3)


def test_a_workbook_with_a_title_notes_and_formulas(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in [
        ["Meat"],
        [],
        HEADER.split(","),
        *([*map(float, r.split(","))] for r in BODY.split()),
    ]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    check(tmp_path / "t.xlsx")
    sheet["B9"] = "=1+1"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(fkf.InputError, match=r"line 9, column 2.*=1\+1"):
        fkf.screen(tmp_path / "t.xlsx", "fat")


def saved_table(rng):
    """A small table in some dialect: its bytes, its names and its values."""

    def number():
        odd = rng.choice([np.nan, 0.0, 1.0, 1e-9, 2.5e20])
        return rng.choice(
            [float(rng.randint(-2000, 2000)), rng.randint(-99_999, 99_999) / 1000, odd]
        )

    n, p = rng.randint(3, 6), rng.randint(1, 4)
    values = [[number() for _ in range(p)] for _ in range(n)]
    for row in values:  # A row with nothing in it is skipped, as an empty line is.
        row[0] = 1.5 if row[0] != row[0] else row[0]
    names = [rng.choice(["g{}", "g {}", "g,{}", "g;{}", "é{}"]).format(j) for j in range(p)]
    delimiter, decimal = rng.choice(",;\t |"), rng.choice(".,")
    if p == 1 and "," in names[0] and decimal == ",":
        # One unquoted name with a comma, over decimal commas, is a clean CSV of two columns.
        return saved_table(rng)
    missing = rng.choice(["NA", "NaN"] + [""] * (delimiter != " "))
    rows = [
        [missing if v != v else f"{v:.12g}".replace(".", decimal) for v in row] for row in values
    ]
    corner = rng.choice([None, [], ["id"]] + [[""]] * (delimiter != " "))
    if corner is not None:
        form = rng.choice(["{}", "s{}", "{:03}"])
        rows = [[form.format(i), *row] for i, row in enumerate(rows, 1)]
    text, end = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    text.write(rng.choice(["", "# note" + end, end]))
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([[*(corner or []), *names], *rows])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-16", "cp1252"])), names, values


@allows(NOT_UTF8)
@pytest.mark.long
def test_detection_gives_the_right_table_or_an_error(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        content, names, values = saved_table(rng)
        try:
            dataset, found = read(tmp_path / "t.txt", content)
        except fkf.InputError:
            refused += 1
            continue
        assert dataset.feature_names.tolist() == names, content
        np.testing.assert_array_equal(found, values, repr(content))
    assert refused < 0.3 * 1500
