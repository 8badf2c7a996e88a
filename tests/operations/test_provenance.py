"""A result can rebuild, or check, what it was scored against."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.releases import samples
from tests.support import FIXTURES

RNG = np.random.default_rng(0)
BATCH = RNG.choice(list("uvw"), 150)
X, OTHER = (pd.DataFrame(RNG.normal(size=(150, 12))).add_prefix("g") for _ in range(2))
Y = (X["g3"] + (BATCH == "u") + RNG.normal(size=150)).to_numpy()
KIND = np.array(list("abc"))[np.digitize(Y, [-0.3, 1])]
RUNS = {
    "values": lambda data: fkf.screen(data, Y, 3, adjust_for=BATCH),
    "values, unplotted": lambda data: fkf.screen(data, Y, 3, adjust_for=BATCH, keep_top=0),
    "named": lambda data: fkf.screen(data, Y, 3, adjust_for="g0", keep_top=0),
    "named, rounds": lambda data: fkf.screen(data, Y, 5, adjust_for="g0", rounds=2),
    "rival": lambda data: fkf.screen(data, Y, 3, method="nis", spline_degree=2, keep_top=0),
    "rival, classes": lambda data: fkf.screen(data, KIND, 3, method="dcs", top_only=True),
    "one side": lambda data: fkf.screen_groups(data, KIND, 3, direction="down", keep_top=0)["a"],
    "one side, named": lambda data: fkf.screen_groups(
        data, KIND, 3, direction="up", reference="b", adjust_for="g0"
    )["c"],
    "group, values": lambda data: fkf.screen_groups(data, KIND, 3, adjust_for=BATCH)["c"],
    "response, values": lambda data: fkf.screen_many(data, np.c_[Y, -Y], 3, adjust_for=BATCH)["y1"],
}


@pytest.mark.parametrize("name", RUNS)
def test_subset_takes_the_data_that_was_screened_and_no_other(name, tmp_path):
    result = RUNS[name](X)
    result.save(tmp_path / "r.zarr")
    y = Y if result.slicing.classes is None else KIND
    for stored in (result, fkf.load_result(tmp_path / "r.zarr")):
        table = fkf.subset(X, y, stored)
        pd.testing.assert_frame_equal(table[result.selected_names], X[result.selected_names])
        with pytest.raises(fkf.InputError, match="not the data that this result came from"):
            fkf.subset(OTHER, y, stored)


def test_an_earlier_releases_adjusted_result_is_checked_as_far_as_it_can_be():
    old = fkf.load_result(FIXTURES / "release-0.2.0" / "adjusted.zarr")
    y, batch, other = samples.Y["y"], samples.TABLE["batch"], samples.X[::-1].to_numpy()
    other = pd.DataFrame(other, columns=samples.X.columns)
    assert list(fkf.subset(samples.X, y, old)) == ["y", *old.selected_names]
    with pytest.raises(fkf.InputError, match="not the data"):
        fkf.subset(other, y, old)
    object.__setattr__(old, "top_values", None)
    with pytest.warns(fkf.ScreeningWarning, match="Only the shape and names.*adjust_for"):
        fkf.subset(other, y, old)
    assert "batch" in fkf.subset(samples.X, y, old, adjust_for=batch)
    with pytest.raises(fkf.InputError, match="not the data"):
        fkf.subset(other, y, old, adjust_for=batch)


@pytest.mark.parametrize(
    ("name", "covariates"),
    [("values", BATCH), ("named", "g0"), ("one side, named", "g0"), ("group, values", BATCH)],
    ids=["values", "named", "one side", "group"],
)
def test_the_slicing_of_an_adjusted_result_gives_its_scores_or_none(name, covariates):
    result = RUNS[name](X)
    with pytest.raises(fkf.InputError, match=r"was adjusted for.*Pass the same covariates"):
        fkf.fused_scores(X, result.slicing)
    lazy = fkf.fused_scores(X, pickle.loads(pickle.dumps(result.slicing)), adjust_for=covariates)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy, result.scores)


def test_the_slicings_of_other_results():
    one_side = RUNS["one side"](X)
    np.testing.assert_array_equal(fkf.fused_scores(X, one_side.slicing), one_side.scores)
    with pytest.raises(fkf.InputError, match="rival method's"):
        fkf.fused_scores(X, RUNS["rival"](X).slicing)
    with pytest.raises(fkf.InputError, match="made without covariates"):
        fkf.fused_scores(X, fkf.slice_response(Y), adjust_for=BATCH)
    old = pickle.loads((FIXTURES / "release-0.2.0" / "adjusted.pickle").read_bytes())
    with pytest.raises(fkf.InputError, match="adjusted for 'batch'"):
        fkf.fused_scores(samples.X, old.slicing)
