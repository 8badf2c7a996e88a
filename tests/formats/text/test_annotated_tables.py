"""Tables with more than a header and numbers: notes, annotations, dates and grouped digits."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import problem, same_ranking
from tests.warned import BY_POSITION, CLASS_CODES, MISSING_VALUES, WRONG_GCT_SIZE, allows

X, Y = problem(40, 8)
IDS, NAMES = [f"s{i}" for i in range(40)], [f"g{j}" for j in range(8)]
FRAME, SERIES = pd.DataFrame(X, IDS, NAMES), pd.Series(Y, IDS, name="y")


@allows(WRONG_GCT_SIZE)
@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_gct(version, tmp_path):
    table = FRAME.T.rename_axis("Name").reset_index()
    table.insert(1, "Description", range(100, 108))
    head, *rows = table.to_csv(sep="\t", index=False).splitlines(keepends=True)
    notes = "y\tna\t" + "\t".join(map(str, Y)) + "\n" if version == "1.3" else ""
    sizes = "8\t40\t1\t1" if notes else "8\t40"
    (path := tmp_path / "t.gct").write_text(f"#{version}\n{sizes}\n{head}{notes}{''.join(rows)}")
    y = "y" if notes else SERIES[::-1]
    assert not same_ranking(path, y, X, Y, tmp_path, NAMES).warnings
    same_ranking(
        path, y, X, Y, tmp_path, [str(j) for j in range(100, 108)], name_column="Description"
    )
    saved = path.read_text().replace("\t", ";").replace("\n", "\n\n", 3).replace("#1.3", '"#1.3";;')
    (tmp_path / "saved.csv").write_text(saved)
    same_ranking(tmp_path / "saved.csv", y, X, Y, tmp_path, NAMES)
    path.write_text(path.read_text().removesuffix(rows[-1]))
    assert "declares 8 features" in fkf.screen(path, y).warnings[0]


@pytest.mark.parametrize(
    "forms", [["{} years"], ["{}y", "{} Years old", "{}"], ["{} years", "{} months"]]
)
def test_geo_numbers_with_a_unit(forms, tmp_path):
    ages = np.random.default_rng(0).permutation(40) + 5
    notes = "\t".join(f'"age: {forms[at % len(forms)].format(age)}"' for at, age in enumerate(ages))
    table = FRAME.T.to_csv(sep="\t", index_label="ID_REF")
    (path := tmp_path / "m.txt").write_text(
        f"!Sample_characteristics_ch1\t{notes}\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    )
    if "months" in forms[-1]:
        with pytest.raises(fkf.InputError, match=r"numbers as text.*(years|months)"):
            fkf.screen(path, "age")
    else:
        for name in ("age", "age:ch1"):
            same_ranking(path, name, X, ages, tmp_path, NAMES)


@allows(BY_POSITION)
@pytest.mark.parametrize("y", [SERIES[::-1], Y])
def test_annotation_columns_and_summary_rows_of_a_count_table(y, tmp_path):
    table = FRAME.T.copy()
    table.loc["N_unmapped"] = table.loc["__no_feature"] = Y
    for name, values in (
        ("Length", 900),
        ("Strand", "+"),
        ("Start", ["5"] * 9 + ["5;70"]),
        ("Chr", 1),
    ):
        table.insert(0, name, values)
    (path := tmp_path / "counts.txt").write_text(
        "# Program:featureCounts\n" + table.to_csv(sep="\t", index_label="Geneid")
    )
    same_ranking(path, y, X, Y, tmp_path, NAMES, features_in_rows=True)


@allows(BY_POSITION)
def test_an_annotation_that_shows_only_late(tmp_path):
    table = pd.DataFrame(values := problem(40, 300)[0].T, columns=IDS).rename("p{}".format)
    table.insert(0, "Peptides", ["4"] * 299 + ["4;2"])
    table.to_csv(path := tmp_path / "t.csv")
    same_ranking(path, Y, values.T, Y, tmp_path, features_in_rows=True, exclude="Peptides")
    result = fkf.screen(path, SERIES, features_in_rows=True)
    assert result.scores.tolist() == fkf.screen(values.T, Y).scores.tolist()


@pytest.mark.parametrize(
    "start",
    [
        "#SampleID\tkind\n#a comment\n",
        "sample-id\tkind\n#q2:types\tcategorical\n",
        "#tube\tkind\n",
        "#Sample\tKind of\ntube\tkind\n",
    ],
)
def test_a_sheet_whose_header_starts_with_a_hash(start, tmp_path):
    kinds = pd.Series(np.where(Y > 0, "ill", "well"), IDS)
    (tmp_path / "y.tsv").write_text(start + kinds[::-1].to_csv(sep="\t", header=False))
    result = same_ranking(FRAME, "kind", X, kinds, tmp_path, response_file=tmp_path / "y.tsv")
    assert not result.warnings


@allows(CLASS_CODES)
@pytest.mark.parametrize(
    "form",
    [
        "%Y/%m/%d",
        "%-d %b %Y",
        "%B %-d, %Y",
        "%d/%m/%Y",
        "%-m/%-d/%Y",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates_that_can_be_read_in_one_way(form, tmp_path):
    ranks = Y.argsort().argsort() // 2
    days = pd.Timestamp("2023-11-20") + pd.to_timedelta(ranks * 7, "D")
    FRAME.assign(day=days.strftime(form), y=Y).to_csv(path := tmp_path / "t.csv")
    same_ranking(path, "y", np.c_[X, ranks], Y, tmp_path, [*NAMES, "day"])
    same_ranking(path, "day", np.c_[X], ranks, tmp_path, exclude="y")


def test_a_far_date_in_text_is_the_latest(tmp_path):
    days = [f"{year}-12-31" for year in np.where(Y > 1, 9999, 1990 + Y.argsort().argsort())]
    FRAME.assign(day=days).to_csv(path := tmp_path / "t.csv")
    same_ranking(path, "day", X, [int(day[:4]) for day in days], tmp_path)


@pytest.mark.parametrize(("marks", "delimiter"), [(",.", ","), (",.", "\t"), (".,", ";")])
def test_numbers_with_their_thousands_marked(marks, delimiter, tmp_path):
    values = np.c_[(X[:, :7] * 900).round(1), (X[:, 7] * 2000).round()]
    swap = str.maketrans(",.", marks)
    text = pd.DataFrame(values, columns=NAMES).map(
        lambda v: f"{v:,}".removesuffix(".0").translate(swap)
    )
    text.to_csv(path := tmp_path / "t.csv", sep=delimiter, index=False)
    result = same_ranking(path, Y, values, Y, tmp_path, NAMES)
    assert fkf.subset(path, Y, result)[NAMES].to_numpy().tolist() == values.tolist()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_carriage_return_in_a_quoted_name_stays(end, tmp_path):
    rows = ['"a\rb","c\r\nd",5" disk', *(",".join(map(str, row)) for row in X[:, :3])]
    (tmp_path / "t.csv").write_bytes(end.join(rows).encode())
    same_ranking(tmp_path / "t.csv", Y, X[:, :3], Y, tmp_path, ["a\rb", "c\r\nd", '5" disk'])


@allows(BY_POSITION, MISSING_VALUES)
def test_formulas_without_a_value_and_with_an_empty_one(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b", "sum"], *([*X[at, :2], f"=A{at + 2}+1"] for at in range(40))]:
        book.active.append(row)
    book.save(path := tmp_path / "t.xlsx")
    with pytest.raises(fkf.InputError, match=r"line 2, column 3.*'=A2\+1' has no saved value"):
        fkf.screen(path, Y)
    same_ranking(path, Y, X[:, :2], Y, tmp_path, exclude="sum")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(saved := tmp_path / "s.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub(r'<c r="C2"><f>', '<c r="C2" t="str"><f>', old.read(name).decode())
            new.writestr(
                name, re.sub(r"(<f>A([3-9]|\d\d)\+1</f>)<v ?(/|></v)>", r"\1<v>\2</v>", text)
            )
    same_ranking(saved, Y, np.c_[X[:, :2], [np.nan, *range(39)]], Y, tmp_path)
