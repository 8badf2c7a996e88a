"""Scores come back on the input's own coordinates, and a field is drawn as a map."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import fkf_dask as fkf
from tests import pages
from tests.support import FIXTURES, long_except, problem


def field():
    """Arithmetic, as the fixture needs. Only the point at 10 north and 40 east follows `y`."""
    values = (np.arange(60)[:, None] * (3 + 4 * np.arange(12)) % 97).astype(float).reshape(60, 3, 4)
    y = np.sin(np.arange(60))
    values[:, 1, 2] = y + np.arange(60) % 3 / 8
    coordinates = {
        "lat": ("lat", np.float32([20.1, 10, -5]), {"units": "degrees_north"}),
        "lon": [0, 20, 40, 60],
        "basin": ("lon", ["Atlantic", "Atlantic", "Indian", "Indian"]),
        "depth": (("lat", "lon"), np.arange(12.0).reshape(3, 4)),
    }
    array = xr.DataArray(values, coordinates, ("time", "lat", "lon"), name="sst")
    return xr.Dataset({"sst": array, "y": ("time", y)})


DATA = field()
PEAK = {"lat": 10, "lon": 40}


def assert_on_the_grid(found, data=DATA):
    expected = fkf.screen(DATA["sst"].values.reshape(60, -1), DATA["y"].values).scores
    like = data["sst"].isel(time=0, drop=True)
    values = DATA["sst"].isel(time=0).copy(data=expected.reshape(3, 4))
    xr.testing.assert_equal(found["score"], values.transpose(*like.dims))
    assert found["selected"].sum() == 1 and found["selected"].sel(PEAK)
    assert found["lat"].attrs == {"units": "degrees_north"} and found["lat"].dtype == np.float32


FORMS = ["memory", "turned", "dask", "netcdf", "netcdf3", "zarr", "store"]


@pytest.mark.parametrize("form", long_except(FORMS, "turned"))
def test_scores_lie_on_the_inputs_coordinates_before_and_after_saving(form, tmp_path):
    data = DATA.transpose("lon", "time", "lat") if form == "turned" else DATA
    source = data.chunk(lat=2) if form == "dask" else data
    if form.startswith("netcdf"):
        data.to_netcdf(source := tmp_path / "d.nc", engine="scipy" if "3" in form else "h5netcdf")
    elif form == "zarr":
        data.to_zarr(source := tmp_path / "d.zarr", consolidated=False)
    elif form == "store":
        fkf.convert(data, source := tmp_path / "d.zarr", "y")
        assert "X" in xr.open_zarr(source, consolidated=False)
    result = fkf.screen(source, "y", 1, pvalues=True)
    result.save(tmp_path / "r.zarr")
    for each in (result, fkf.load_result(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(result))):
        assert_on_the_grid(each.to_xarray(), data)
        np.testing.assert_array_equal(each.to_xarray()["pvalue"].values.ravel(), result.pvalues)
    result.to_xarray().to_netcdf(tmp_path / "scores.nc", engine="h5netcdf")


def test_the_fixtures_with_a_grid_open():
    assert_on_the_grid(fkf.load_result(FIXTURES / "grid" / "result.zarr").to_xarray())
    assert_on_the_grid(fkf.screen(FIXTURES / "grid" / "store.zarr", d=1).to_xarray())


def test_an_excluded_point_is_blank_and_moves_no_other(tmp_path):
    whole = fkf.screen(DATA, "y", 1).to_xarray()
    fkf.convert(DATA, tmp_path / "s.zarr", "y", exclude="lat=20.1, lon=20")
    fkf.screen(tmp_path / "s.zarr", d=1, exclude="*, lon=60").save(tmp_path / "r.zarr")
    found = fkf.load_result(tmp_path / "r.zarr").to_xarray()
    is_excluded = (whole["lon"] == 60) | ((whole["lon"] == 20) & (whole["lat"] > 20))
    xr.testing.assert_equal(found["score"], whole["score"].where(~is_excluded))
    xr.testing.assert_equal(found["selected"], whole["selected"])


def test_a_stacked_dimension_can_be_unstacked(tmp_path):
    fkf.screen(DATA.stack(point=("lat", "lon")), "y", 1).save(tmp_path / "r.zarr")
    found = fkf.load_result(tmp_path / "r.zarr").to_xarray().unstack()
    assert found["selected"].sum() == 1 and found["selected"].sel(PEAK)


def test_times_and_names_that_clash_are_kept(tmp_path):
    lags = pd.to_timedelta([0, 1, 2], "D")
    data = DATA.rename(lat="score", lon="group").drop_vars(["depth", "basin"])
    data = data.assign_coords(score=lags, group=pd.date_range("2020", periods=4))
    data["y"] = data["y"] > 0
    fkf.screen_groups(data, "y", 1).save(tmp_path / "r.zarr")
    found = fkf.load_result(tmp_path / "r.zarr").to_xarray()
    assert found["score_"].dims == ("group_", "score", "group")
    assert found["score_"].sel(group_=True, score=lags[1], group="2020-01-03") == 1
    assert found["direction"].sel(group_=True, score=lags[1], group="2020-01-03") == 1


def test_many_responses_add_a_dimension(tmp_path):
    data = DATA.assign(z=DATA["sst"].isel(lat=0, lon=1, drop=True) + 9 * DATA["y"])
    fkf.screen_many(data, ["y", "z"], 1).save(tmp_path / "r.zarr")
    found = fkf.load_result(tmp_path / "r.zarr").to_xarray()
    assert_on_the_grid(found.sel(response="y", drop=True))
    assert found["selected"].sel(response="z").isel(lat=0, lon=1)
    found.to_netcdf(tmp_path / "scores.nc", engine="h5netcdf")


def test_a_scalar_coordinate_is_no_response():
    data = DATA.assign_coords(height=2.0, time=pd.date_range("2020", periods=60))
    assert list(fkf.screen_many(data["sst"], data[["y"]], 1)) == ["y"]


def test_other_inputs_have_the_one_dimension_feature():
    X, y = problem(p=6)
    table = pd.DataFrame(X, columns=list("abcdef"))
    selected = fkf.screen(table, y, 2).to_xarray()["selected"].to_series()
    assert selected[selected].index.tolist() == ["d", "f"]
    labelled = xr.DataArray(X, {"gene": list("abcdef")}, ("cell", "gene"))
    assert fkf.screen(labelled, y, 2).to_xarray()["selected"].sel(gene="f")
    assert dict(fkf.screen(X, y).to_xarray().sizes) == {"feature": 6}
    with pytest.raises(fkf.InputError, match="to_xarray needs every score"):
        fkf.screen(DATA, "y", 1, top_only=True).to_xarray()
    with pytest.raises(fkf.InputError, match="two named dimensions"):
        fkf.plots.plot_map(fkf.screen(X, y))


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "lat", "time")])
def test_a_map_has_longitude_across(order):
    result = fkf.screen(
        DATA.assign(sst=DATA["sst"].transpose(*order).expand_dims(level=[5])), "y", 1
    )
    ax = fkf.plots.plot_map(result, Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat (degrees_north)")
    assert ax.lines[0].get_xydata().tolist() == [[40, 10]]
    assert ax.collections[0].get_array()[1, 2] == result.scores.max()


def test_a_fine_map_keeps_its_peak():
    X, _ = problem(30, 2700)
    result = fkf.screen(xr.DataArray(X.reshape(30, 3, 900), dims=("t", "a", "b")), X[:, 1001] ** 2)
    drawn = fkf.plots.plot_map(result, Figure().subplots()).collections[0].get_array()
    assert drawn.shape == (3, 300) and drawn[1, 33] == result.scores[1001]


def test_the_report_has_the_map(tmp_path):
    result = fkf.screen(DATA, "y", 1)
    assert "Map of scores" in pages.written_report(result, tmp_path)["Scores"].images
