"""Text that spells numbers is labels or measurements, and odd cells are read as what they hold."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fkf_dask as fkf
from fkf_dask import ScreeningWarning, slice_response
from tests.support import FIXTURES, problem

X, Y = problem(140, 6)
CLUSTERS = np.arange(140) % 14


def screen(*arguments, **options):
    return fkf.screen(*arguments, kernel="numpy", **options)


@pytest.mark.parametrize("first", [0, 1])
def test_text_that_counts_its_classes_is_classes_with_a_note(first):
    labels = (CLUSTERS + first).astype(str)
    result = screen(X, labels)
    assert set(result.slicing.classes) == set(labels)
    assert f"whole numbers {first} to {first + 13} as text" in " ".join(result.notes)


@pytest.mark.parametrize("numbers", [CLUSTERS + 20, CLUSTERS * 2, np.r_[CLUSTERS[1:], 14]], ids=len)
def test_other_whole_numbers_held_as_text_stay_numbers(numbers):
    assert slice_response(numbers.astype(str)).cuts == slice_response(numbers).cuts is not None


@pytest.mark.parametrize(
    "options",
    [{"response_type": "continuous"}, {"response_type": "count"}, {"cuts": [3, 9]}, {"slices": 4}],
)
def test_options_may_ask_for_the_numbers(options):
    expected = slice_response(CLUSTERS, **options)
    assert slice_response(CLUSTERS.astype(str), **options).cuts == expected.cuts
    if "slices" not in options:
        assert slice_response(pd.Categorical(CLUSTERS.astype(str)), **options).cuts == expected.cuts


@pytest.mark.parametrize(
    "numbers",
    [
        Y.round(1),
        np.random.default_rng(0).choice([1.5, 2, 2.5], 140),
        np.random.default_rng(0).integers(150, 200, 1400) / 100,  # Heights, in metres.
        np.random.default_rng(0).integers(10, 30, 1400) / 10,
    ],
    ids=["signed", "doses", "heights", "tenths"],
)
def test_measurements_that_mix_spellings_stay_numbers(numbers):
    texts = [f"{number:.2f}" if row % 2 else f"{number:g}" for row, number in enumerate(numbers)]
    assert str(slice_response(texts)) == str(slice_response(numbers))
    np.testing.assert_array_equal(slice_response(texts).cells, slice_response(numbers).cells)


def test_either_reading_of_doubtful_spellings_is_told():
    labels = ["2", "2.0", "3", "4"] * 35
    assert "'2' and '2.0' were taken as one number" in " ".join(screen(X, labels).notes)
    with pytest.warns(ScreeningWarning, match="'2' and '2.0' count as two classes"):
        assert len(slice_response(labels, response_type="categorical").classes) == 4


@pytest.mark.parametrize("levels", [["1.1", "1.10", "1.2"], ["01", "1"], list(map(str, range(14)))])
def test_a_covariate_of_labels_keeps_its_levels(levels):
    labels = np.resize(levels, 140)
    expected = screen(X, Y, adjust_for=pd.Categorical(labels))
    result = screen(X, Y, adjust_for=labels)
    np.testing.assert_allclose(result.scores, expected.scores, atol=1e-12)
    assert "taken as classes" in " ".join(result.notes)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda values: pd.arrays.ArrowExtensionArray(pa.array(values)),
        lambda values: pd.arrays.FloatingArray(values, np.zeros(len(values), bool)),
    ],
    ids=["arrow", "nullable"],
)
def test_nan_inside_a_nullable_float_is_missing(wrap):
    gappy = np.where(np.arange(140) % 7, Y, np.nan)
    with pytest.warns(ScreeningWarning, match="20 rows with a missing response"):
        assert slice_response(wrap(gappy)).n_rows == 120
    with pytest.warns(ScreeningWarning, match="20 rows with a missing covariate"):
        assert (
            screen(X, X[:, 0], adjust_for=pd.Series(wrap(gappy)), exclude="x0").slicing.n_rows
            == 120
        )


def test_a_parquet_response_with_nan_read_through_arrow():
    path = FIXTURES / "cases/nan-in-arrow-response/t.parquet"
    frame = pd.read_parquet(path, dtype_backend="pyarrow")
    with pytest.warns(ScreeningWarning, match="69 rows with a missing response"):
        result = screen(frame.drop(columns="y"), frame["y"], d=2)
    assert (result.slicing.n_rows, result.selected_names[0]) == (91, "G3")


@pytest.mark.parametrize("values", [Y, np.where(Y > 0, "up", "down")], ids=["numbers", "labels"])
def test_cells_that_are_arrays_of_no_dimensions(values):
    cells = [np.array(value) for value in values]
    for y in (cells, pd.Series(cells, dtype=object)):
        np.testing.assert_array_equal(slice_response(y).cells, slice_response(values).cells)
