"""Rows of types, features in rows, and delimiters at the ends of lines."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch
from tests.support import FIXTURES, problem
from tests.warned import BY_POSITION, allows

CASES = FIXTURES / "cases"
X, Y = problem(60, 6)
FRAME = pd.DataFrame(X, [f"s{row}" for row in range(60)]).add_prefix("g")
SITES = np.arange(60) % 12 * 10


def screen(*arguments, **options):
    return fkf.screen(*arguments, kernel="numpy", **options)


def read(path, text, memory=2**23, **options):
    path.write_text(text)
    return open_dataset(path, Reading(ReadOptions(**options), memory, Scratch()))


@allows(BY_POSITION)
@pytest.mark.parametrize(
    ("folder", "data", "options", "first", "n_features"),
    [
        ("oxford-sample", "g.bed", {"response_file": "g.sample"}, "rs11", 16),
        ("oxford-sample", "g.bed", {"response_file": "g.sample", "y": "y"}, "rs11", 16),
        (
            "trailing-tab-covariates",
            "g.bed",
            {"y": "phenotype", "covariate_file": "cov.txt"},
            "rs7",
            16,
        ),
        (
            "bed-gene-names",
            "expr.bed",
            {"response_file": "y.csv", "features_in_rows": True},
            "ENSG3",
            10,
        ),
        ("bimbam", "geno.txt", {"response_file": "pheno.txt", "features_in_rows": True}, "rs0", 16),
    ],
)
def test_reported_files(folder, data, options, first, n_features, monkeypatch):
    monkeypatch.chdir(CASES / folder)
    result = screen(data, d=1, **options)
    assert (result.selected_names, result.n_features) == ([first], n_features)


TYPED_SHEETS = {
    "qiime": ("sample-id\tsite\ty\n#q2:types\tcategorical\tnumeric\n", "{id}\t{site}\t{y}\n"),
    "quoted qiime": ('"#SampleID","site","y"\n"#q2:types","Categorical"\n', "{id},{site},{y}\n"),
    "oxford": ("ID_1 ID_2 missing site y\n0 0 0 D P\n", "f{site} {id} 0.01 {site} {y}\n"),
    "oxford with one id": ("ID site y\n0 D C\n", "{id} {site} {y}\n"),
}


@pytest.mark.parametrize("name", TYPED_SHEETS)
def test_a_row_of_types_is_obeyed(name, tmp_path):
    head, row = TYPED_SHEETS[name]
    rows = [row.format(id=f"s{n}", site=SITES[n], y=Y[n]) for n in reversed(range(60))]
    sheet = read(path := tmp_path / "sheet.txt", head + "".join(rows))
    assert sheet.feature_names.tolist() == ["site", "y"]
    assert sheet.sample_ids.tolist() == FRAME.index[::-1].tolist()
    assert [column.dtype for column in sheet.features(np.arange(2))] == ["category", float]
    assert len(screen(FRAME, "site", response_file=path).slicing.classes) == 12
    sliced = screen(FRAME, "site", response_file=path, response_type="continuous")
    np.testing.assert_array_equal(sliced.scores, screen(X, SITES).scores)
    expected = screen(X, Y, adjust_for=pd.Categorical(SITES)).scores
    adjusted = screen(FRAME, "y", response_file=path, covariate_file=path)
    np.testing.assert_allclose(adjusted.scores, expected, atol=1e-12)


def test_discrete_dates_are_labels(tmp_path):
    text = "id\trun\n#q2:types\tcategorical\n" + "".join(
        f"s{n}\t2021-01-0{n % 2 + 1}\n" for n in range(6)
    )
    (column,) = read(tmp_path / "t.tsv", text).features(np.array([0]))
    assert column.cat.categories.tolist() == ["2021-01-01", "2021-01-02"]


def test_oxford_ids_pair_by_family_too(tmp_path):
    lines = [f"f{row // 2} {row % 2} " for row in range(60)]
    values = [" ".join(map(str, row)) for row in X]
    (tmp_path / "X.txt").write_text(
        "FID IID a b c d e f\n" + "\n".join(map(str.__add__, lines, values))
    )
    rows = [f"{line}0 {y}\n" for line, y in zip(lines, Y, strict=True)]
    (tmp_path / "y.sample").write_text("ID_1 ID_2 missing y\n0 0 0 P\n" + "".join(rows[::-1]))
    result = screen(tmp_path / "X.txt", response_file=tmp_path / "y.sample")
    np.testing.assert_array_equal(result.scores, screen(X, Y).scores)


@pytest.mark.parametrize(
    "text", ["id,grade\n0,B\n1,C\n2,B\n", "ID_1,ID_2,y\n0,0,0\n1,0,2\n0,1,1\n"]
)
def test_data_that_resembles_a_row_of_types_stays(text, tmp_path):
    assert read(tmp_path / "t.csv", text).matrix.shape[0] == 3


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("#Chr\tstart\tend\tID\ta\tb\n1\t5\t6\t101\t.5\t2\n1\t7\t8\t102\t3\t4\n", ["101", "102"]),
        (
            "#chr start end pid gid strand a b\nchr1 5 6 p q + .5 2\nchrX 7 8 r q - 3 4\n",
            ["p", "r"],
        ),
        ("chr,a,b\nchr1,.5,2\nchr2,3,4\n", ["chr1", "chr2"]),
        ("ENSG01,.5,2\nENSG02,3,4\n", ["ENSG01", "ENSG02"]),
        ("1:55, A, .5, 2\n1:78, G, 3, 4\n", ["1:55", "1:78"]),
        ("gene,1,2\ngene1,.5,2\ngene2,3,4\n", ["gene1", "gene2"]),
    ],
)
def test_features_in_rows_keep_their_names_and_first_row(text, names, tmp_path):
    dataset = read(tmp_path / "t.txt", text, features_in_rows=True)
    assert dataset.feature_names.tolist() == names
    assert dataset.matrix.whole().tolist() == [[0.5, 3], [2, 4]]


def test_a_first_row_that_may_be_a_title_is_refused(tmp_path):
    with pytest.raises(fkf.InputError, match="line 1: this row is mostly empty"):
        read(tmp_path / "t.csv", "Dosages,,,\nrs1,0,1,2\nrs2,1,1,0\n", features_in_rows=True)


def test_a_first_row_that_may_be_a_feature_draws_a_warning(tmp_path):
    with pytest.warns(fkf.ScreeningWarning, match="Line 1 .* was taken as the header"):
        read(tmp_path / "t.csv", "ACTB,0,1,0,1,0\nMYC,1,1,0,2,0\n", features_in_rows=True)


@pytest.mark.parametrize(
    "text",
    [
        "1\t2\t\n3\t4\t\n5\t6\t\n",
        "1,2,,\n3,4,,\n5,6,,\n",
        "1,2,\n3,4\n5,6,\n",
        "a\tb\t\n1\t2\n3\t4\n5\t6\n",
        "id,a,b,,\nr,1,2\ns,3,4\nt,5,6\n",
    ],
)
def test_trailing_delimiters_make_no_column(text, tmp_path):
    assert read(tmp_path / "t.txt", text).matrix.whole().tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(("field", "value"), [("7", 7), ("word", 0)])
def test_a_last_column_that_fills_late_stays(field, value, tmp_path):
    dataset = read(tmp_path / "t.csv", "1,2,,\n" * 300 + f"3,4,{field},\n")
    assert dataset.matrix.whole()[-1].tolist() == [3, 4, value]


#: Tables, their options, the version that release 0.2.0 gave each on disk, and whether it holds.
VERSIONS = {
    "plain": ("a,b\n1.1,2\n1.10,4\n", {}, "3457cce1b812a3f01023ace5d551da17", True),
    "missing as written": (
        "a,b\n1,-9\n3,4\n",
        {"na_values": ("-9",)},
        "c4c9574dfc6951d849044df7f5df10f3",
        True,
    ),
    "types of words": (
        "id\ta\n#q2:types\tcategorical\nr\tx\ns\tx\nt\tx\nu\tx\n",
        {},
        "53d7021a9f9c9ea92a0d252a36f9effb",
        True,
    ),
    "named trailing delimiters": (
        "a,b,\n1,2,\n3,4,\n",
        {},
        "3457cce1b812a3f01023ace5d551da17",
        True,
    ),
    "repeated store_id": ("store_id,b\n1,2\n1,4\n", {}, "3457cce1b812a3f01023ace5d551da17", True),
    "missing respelled": (
        "a,b\n1,-9.0\n3,4\n",
        {"na_values": ("-9",)},
        "c4c9574dfc6951d849044df7f5df10f3",
        False,
    ),
    "types of numbers": (
        "a\tb\n#q2:types\tcategorical\n" + "1\t9\n2\t10\n" * 3,
        {},
        "3457cce1b812a3f01023ace5d551da17",
        False,
    ),
    "trailing delimiters": ("1,2,\n3,4,\n", {}, "3457cce1b812a3f01023ace5d551da17", False),
    "first feature": (
        "rs1,0,1\nrs2,1,2\nrs3,1,0\n",
        {"features_in_rows": True},
        "7708ea11d39e0beb1fa0ccbf61d3c5dc",
        False,
    ),
    "user_id": ("user_id,b\n1,2\n3,4\n", {}, "3457cce1b812a3f01023ace5d551da17", False),
}


@pytest.mark.parametrize("name", VERSIONS)
def test_only_a_table_that_reads_differently_has_a_new_version(name, tmp_path):
    text, options, released, holds = VERSIONS[name]
    with mock.patch.object(Location, "version", lambda place: place.name):
        dataset = read(tmp_path / "t.csv", text, memory=0, **options)
    assert (dataset.matrix.version() == released) == holds
