"""How a number is written matters for labels, and does not for measurements or missing values."""

import csv

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.formats.text import table
from fkf_dask.storage.scratch import Scratch
from tests.support import FIXTURES, problem
from tests.warned import CLASS_CODES, MISSING_RESPONSE, allows

CASES = FIXTURES / "cases"
X, Y = problem(60, 6)
FRAME = pd.DataFrame(X, [f"s{row}" for row in range(60)]).add_prefix("g")
SUBCLUSTERS = ["1.1", "1.10", "1.2"] * 20


def screen(*arguments, **options):
    return fkf.screen(*arguments, kernel="numpy", **options)


def read(path, *responses, **options):
    """Return a file's features by name."""
    first, *others = responses or [None]
    reading = Reading(ReadOptions(**options), 2**23, Scratch(), first, tuple(others))
    dataset = open_dataset(path, reading)
    columns = dataset.features(np.arange(dataset.matrix.shape[1]))
    return dict(zip(dataset.feature_names.tolist(), columns, strict=True))


@pytest.fixture
def passes(monkeypatch):
    """A list that gets an item each time a table is read."""
    calls, assign_roles = [], table.assign_roles
    monkeypatch.setattr(table, "assign_roles", lambda *all: calls.append(1) or assign_roles(*all))
    return calls


def test_subclusters_are_groups_of_their_own():
    folder = CASES / "subcluster-labels"
    options = {"response_file": folder / "labels.csv", "direction": "up", "kernel": "numpy"}
    results = fkf.screen_groups(folder / "X.csv", None, 1, **options)
    best = {label: results[label].selected_names for label in results}
    assert best == {"1.1": ["G1"], "1.10": ["G4"], "1.2": ["G6"]}


def test_scanpys_subclusters_are_no_decimal_commas(tmp_path):
    labels = pd.Series(["0", "1,1", "1,10"] * 20, FRAME.index, name="y")
    labels.to_csv(tmp_path / "y.csv")
    assert screen(FRAME, response_file=tmp_path / "y.csv").slicing.classes == ("0", "1,1", "1,10")


@pytest.mark.parametrize("in_rows", [False, True])
def test_a_second_spelling_far_into_a_file(in_rows, tmp_path):
    labels = ["1.1", "2"] * 7_000 + ["1.10", None] * 3
    frame = pd.DataFrame({"a": 0.25, "y": labels, "b": 7}).rename("s{}".format)
    (frame.T if in_rows else frame).to_csv(tmp_path / "t.csv", quoting=csv.QUOTE_ALL)
    column = read(tmp_path / "t.csv", "y", features_in_rows=in_rows)["y"]
    assert column.fillna("").tolist() == [label or "" for label in labels]


@pytest.mark.parametrize(("levels", "n_passes"), [(["1.1", "1.2"], 1), (["1.1", "1.10"], 2)])
def test_many_responses_take_one_pass_or_two(levels, n_passes, passes, tmp_path):
    names = [f"y{number}" for number in range(100)]
    frame = pd.DataFrame(dict.fromkeys(names, levels * 300))
    frame.to_csv(tmp_path / "t.csv", index=False, quoting=csv.QUOTE_ALL)
    assert {column.nunique() for column in read(tmp_path / "t.csv", *names).values()} == {2}
    assert len(passes) == n_passes


@pytest.mark.parametrize("decimal", [".", ","])
@pytest.mark.parametrize(
    "numbers", [Y.round(2), Y.round() / 2, np.resize([1.5, 2, 2.5], 60)], ids=len
)
def test_measurements_that_mix_spellings(numbers, decimal, tmp_path):
    texts = [f"{number:.2f}" if row % 2 else f"{number:g}" for row, number in enumerate(numbers)]
    texts = [text.replace(".", decimal) for text in texts]
    FRAME.assign(z=texts, y=X[:, 0] ** 2).to_csv(
        path := tmp_path / "t.csv", sep=";", decimal=decimal
    )
    options = {"response_type": "continuous", "slices": 2}
    expected = screen(X, numbers, **options).scores
    np.testing.assert_array_equal(screen(path, "z", exclude="y", **options).scores, expected)
    expected = screen(X, X[:, 0] ** 2, adjust_for=numbers).scores
    np.testing.assert_array_equal(screen(path, "y", adjust_for="z").scores, expected)


def test_plain_numbers_in_a_text_file_are_no_labels(tmp_path):
    FRAME.assign(y=np.arange(60) % 12).to_csv(tmp_path / "t.csv", quoting=csv.QUOTE_ALL)
    with pytest.warns(fkf.ScreeningWarning, match=CLASS_CODES):
        assert screen(tmp_path / "t.csv", "y").slicing.response_type == "continuous"


def test_a_covariate_and_a_declared_feature_keep_their_labels(tmp_path):
    FRAME.assign(batch=SUBCLUSTERS, y=Y).to_csv(path := tmp_path / "t.csv")
    expected = screen(X, Y, adjust_for=pd.Categorical(SUBCLUSTERS)).scores
    np.testing.assert_allclose(screen(path, "y", adjust_for="batch").scores, expected, atol=1e-12)
    assert read(path, categorical=("batch",))["batch"].tolist() == SUBCLUSTERS


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("kind", ["gct", "geo"])
def test_annotations_of_samples(kind, tmp_path):
    labels = ["-9.0", *SUBCLUSTERS[1:]]
    head, rows = FRAME.T.to_csv(sep="\t", index_label="id").split("\n", 1)
    if kind == "gct":
        text = "\n".join(["#1.3", "6\t60\t0\t1", head, "\t".join(["y", *labels]), rows])
    else:
        notes = "\t".join(["!Sample_characteristics_ch1", *(f"y: {label}" for label in labels)])
        text = f"{notes}\n!series_matrix_table_begin\n{head}\n{rows}!series_matrix_table_end\n"
    (tmp_path / "t.txt").write_text(text)
    assert screen(tmp_path / "t.txt", "y", na_values="-9").slicing.classes == ("1.1", "1.10", "1.2")


@allows(MISSING_RESPONSE)
def test_a_missing_response_written_as_a_float():
    folder = CASES / "na-values-float"
    result = screen(folder / "g.bed", None, 1, response_file=folder / "y.csv", na_values="-9")
    assert (result.slicing.n_rows, result.selected_names) == (90, ["rs11"])


@pytest.mark.parametrize("n_above", [1, 20_000])
@pytest.mark.parametrize(("given", "decimal"), [("-9", "."), ("-9.0", "."), ("-9", ",")])
def test_a_missing_number_matches_however_it_is_written(given, decimal, n_above, tmp_path):
    text = "a;b;c\n" + "0.5;1;x\n" * n_above + "-9.0;-9;-9.0\n-9e0;-9.00;-9\n-9.5;9;-90\n"
    (tmp_path / "t.csv").write_text(text.replace(".", decimal))
    columns = read(tmp_path / "t.csv", na_values=(given,), categorical=("c",))
    for column in columns.values():
        assert column.isna().tolist()[-4:] == [False, True, True, False]


def test_a_missing_code_that_no_float_tells_apart_matches_as_written(tmp_path):
    (tmp_path / "t.csv").write_text(f"a,b\n7,{2**53}\n007,{2**53 + 1}\n7,1\n")
    columns = read(tmp_path / "t.csv", na_values=("007", str(2**53 + 1)))
    assert [column.isna().tolist() for column in columns.values()] == [[False, True, False]] * 2
