import numpy as np
import pandas as pd
import pytest

from fkf_dask import InputError, ScreeningWarning, slice_response
from tests.warned import MISSING_RESPONSE, SMALL_SLICE, allows


@pytest.mark.parametrize("n", [60, 61, 215, 1000])
def test_slices_are_cut_at_the_sample_quantiles(n):
    y = np.random.default_rng(n).normal(size=n)
    slicing = slice_response(y)
    counts = range(3, int(np.ceil(np.log(n))) + 1)
    assert [len(sizes) for sizes in slicing.sizes] == list(counts)
    for scheme, G in enumerate(counts):
        cuts = np.quantile(y, np.arange(1, G) / G)
        np.testing.assert_array_equal(slicing.labels(scheme), np.digitize(y, cuts - 1e-12))


@pytest.mark.parametrize(
    ("y", "sizes"),
    [
        ([0] * 90 + list(range(1, 11)), (90, 10)),
        (list(range(-10, 0)) + [0] * 90, (10, 90)),
        ([-2, -1] * 5 + [0] * 80 + [1, 2] * 5, (10, 80, 10)),
    ],
)
def test_a_value_shared_by_several_cuts_gets_its_own_slice(y, sizes):
    assert set(slice_response(y, response_type="continuous").sizes) == {sizes}


@allows(MISSING_RESPONSE, SMALL_SLICE)
@pytest.mark.parametrize(
    ("y", "kind"),
    [
        ([True, False] * 9, "categorical"),
        (list("abcdefghijkl") * 2, "categorical"),
        (pd.Categorical(list(range(20)) * 2), "categorical"),
        (pd.Categorical(list(range(20)) * 2, ordered=True), "continuous"),
        ([0.5] * 20 + [7] * 2, "categorical"),
        (list(range(10)) * 5, "categorical"),
        ((list(range(10)) * 5)[1:], "continuous"),
        (list(range(11)) * 5, "continuous"),
        (pd.date_range("2020", periods=30, tz="UTC"), "continuous"),
        (pd.array([*range(30), None], "Int64"), "continuous"),
        (np.arange(30).astype(">f2")[:, None], "continuous"),
        (np.array([b"a", b"b"] * 9), "categorical"),
    ],
)
def test_the_response_type_is_inferred_and_reported(y, kind):
    assert str(slice_response(y)).startswith(f"{kind} response")


def test_ordered_categories_count_by_their_order():
    y = pd.Categorical(["high", "low", "mid"] * 6, ["low", "mid", "high"], ordered=True)
    assert slice_response(y).classes == ("low", "mid", "high")


def test_counts_and_given_cuts():
    y = np.repeat([0, 1, 2, 3, 9], [5, 6, 7, 8, 9])
    counted = slice_response(y, response_type="count", slices=[3, 6])
    assert counted.sizes == ((5, 6, 24), (5, 6, 7, 8, 9))
    assert slice_response(y, cuts=[[1, 3], [2.5, 50]]).sizes == ((5, 13, 17), (18, 17))


def test_huge_integers_stay_distinct():
    y = 2**60 + np.arange(30)
    assert slice_response(y, slices=2).sizes == ((15, 15),)
    assert slice_response(y, cuts=[2**60 + 7]).sizes == ((7, 23),)
    assert slice_response([2**70 + k for k in range(30)], slices=2).sizes == ((15, 15),)


def test_missing_responses_and_small_classes_are_left_out():
    with pytest.warns(ScreeningWarning) as caught:
        slicing = slice_response(["a", "b"] * 6 + [None, None, "lone"])
    assert [str(w.message) for w in caught] == [
        "Left out 2 rows with a missing response.",
        "Left out 1 row in classes of fewer than 2 rows: 'lone'.",
    ]
    assert caught[0].filename == __file__
    assert (slicing.n_rows, slicing.labels()[-3:].tolist()) == (12, [-1] * 3)


def test_classes_that_look_alike_draw_a_warning():
    with pytest.warns(ScreeningWarning, match="'ALL' and 'all ' count as two"):
        slice_response(["ALL", "AML", "all "] * 5)


def test_a_small_slice_joins_its_smaller_neighbour():
    y = np.repeat([0, 1, 2, 3], [9, 1, 3, 8])
    with pytest.warns(ScreeningWarning, match="smallest slice has 4 rows"):
        assert slice_response(y, cuts=[1, 2, 3]).sizes == ((9, 4, 8),)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1] * 9, {}, "constant"),
        ([], {}, "no values"),
        ([1, 2, 3], {}, "fewer than two"),
        (list("abcd"), {}, "Fewer than two"),
        ([1j, 2j] * 5, {}, "complex"),
        ([1, "a"] * 5, {}, "mixes types"),
        (np.eye(4), {}, "one column"),
        (list("ab") * 5, {"response_type": "continuous"}, "no order"),
        ([0.5, 1, 2] * 5, {"response_type": "count"}, "whole numbers"),
        (range(20), {"cuts": [[99]]}, "fewer than two"),
        (range(20), {"cuts": [[5, 3]]}, "increasing"),
        (range(20), {"slices": [1]}, "2 or more"),
        (range(20), {"slices": [3], "cuts": [5]}, "Give one"),
    ],
)
def test_bad_responses(y, options, message):
    with pytest.raises(InputError, match=message):
        slice_response(y, **options)
