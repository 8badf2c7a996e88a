"""NetCDF, Zarr, HDF5 and xarray arrays of any number of dimensions, and the CF conventions."""

import os
import subprocess
import sys

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fkf_dask as fkf
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.opening import open_dataset
from fkf_dask.storage.scratch import Scratch
from tests.support import long_except, problem, same_ranking
from tests.warned import BY_POSITION, MISSING_VALUES, allows

X, Y = problem(30, 24)
DAYS = pd.date_range("2020-01-01", periods=30)
CUBE = xr.Dataset(
    {
        "sst": (("time", "level", "lat", "lon"), X.reshape(30, 2, 3, 4)),
        "time_bnds": (("time", "nv"), X[:, :2]),
        "land": (("lat", "lon"), np.ones((3, 4))),
        "y": ("time", Y),
    },
    {"time": DAYS, "lat": np.float32([0.1, 10.5, 20]), "lon": [5, 6, 7, 8]},
)
NAMES = [
    f"level={a}, lat={b}, lon={c}" for a in (0, 1) for b in (0.1, 10.5, 20.0) for c in range(5, 9)
]
WRITERS = {
    "object": lambda cube, path: cube,
    "dask": lambda cube, path: cube.chunk(lat=2, time=7),
    "nc4": lambda cube, path: cube.to_netcdf(path, engine="netcdf4") or path,
    "h5netcdf": lambda cube, path: cube.to_netcdf(path, engine="h5netcdf") or path,
    "nc3": lambda cube, path: cube.to_netcdf(path, engine="scipy") or path,
    "opened": lambda cube, path: cube.to_netcdf(path, engine="h5netcdf") or xr.open_dataset(path),
    "zarr2": lambda cube, path: cube.chunk(lat=2, time=7).to_zarr(path, zarr_format=2) and path,
    "zarr3": lambda cube, path: cube.chunk(lon=3).to_zarr(path, zarr_format=3) and path,
}


def matrix_of(path, **options):
    return open_dataset(path, Reading(ReadOptions(**options), 2**30, Scratch())).matrix


@allows(BY_POSITION)
@pytest.mark.parametrize("form", long_except(WRITERS, "dask", "nc4", "nc3", "zarr3"))
def test_the_responses_dimension_is_the_samples(form, tmp_path, client):
    data = WRITERS[form](CUBE.transpose("level", "time", ...), tmp_path / "cube")
    assert not same_ranking(data, "y", X, Y, tmp_path, NAMES, client).warnings
    for y in (pd.Series(Y, DAYS)[::-1], CUBE["y"][::-1], Y):
        np.testing.assert_array_equal(
            fkf.screen(data, y, key="sst").scores, fkf.screen(X, Y).scores
        )


@allows(BY_POSITION)
def test_the_matrix_is_chosen_by_the_responses_dimension(tmp_path):
    CUBE.to_netcdf(path := tmp_path / "c.nc")
    for y in ("y", CUBE["y"], pd.Series(Y, DAYS), Y):
        assert fkf.screen(path, y).feature_names.tolist() == NAMES
    assert fkf.screen(CUBE["sst"], CUBE["y"]).feature_names.tolist() == NAMES
    with pytest.raises(fkf.InputError, match="several matrices"):
        fkf.screen(CUBE.assign(wind=CUBE["sst"]), "y")


def test_any_range_of_a_cubes_features_reads_as_numpy_flattens_it(tmp_path):
    matrix = matrix_of(WRITERS["zarr2"](CUBE[["sst"]], tmp_path / "c"))
    for start in range(24):
        for stop in range(start + 1, 25, 5):
            np.testing.assert_array_equal(
                matrix.read(slice(3, 9), slice(start, stop)), X[3:9, start:stop]
            )


def test_a_dimension_without_a_coordinate_names_nothing(tmp_path):
    xr.Dataset({"v": (("s", "k"), X), "y": ("s", Y)}).to_netcdf(tmp_path / "c.nc")
    assert set(fkf.screen(tmp_path / "c.nc", "y", 2).selected_names) == {"x3", "x5"}


@allows(MISSING_VALUES)
@pytest.mark.parametrize("layout", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "fill", "attributes"),
    [
        ("i1", None, {"_Unsigned": "true"}),
        ("i2", -1, {"_Unsigned": "true", "scale_factor": 0.5}),
        ("i2", None, {"valid_range": np.int16([-50, 90])}),
        ("i1", None, {"valid_max": np.int8(50)}),
        ("f4", None, {"valid_min": np.float32(-20)}),
        ("i2", 7, {"missing_value": np.int16(8), "scale_factor": -2.0, "add_offset": 1e9}),
        ("f8", None, {}),
        ("i4", None, {}),
    ],
)
def test_cf_conventions_as_netcdf4_reads_them(layout, kind, fill, attributes, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "c.nc", "w", format=layout) as file:
        file.createDimension("s", 30), file.createDimension("k", 8)
        variable = file.createVariable("v", kind, ("s", "k"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:28] = np.arange(-112, 112).reshape(28, 8)  # The last rows are never written.
        if kind == "i1":  # Bytes have no default fill.
            variable[28:] = 1
        variable.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        theirs = file["v"][...]
    ours = np.ma.masked_invalid(matrix_of(path).whole().astype(float))
    np.testing.assert_array_equal(ours.filled(np.nan), theirs.astype(float).filled(np.nan))
    same_ranking(path, Y, theirs, Y, tmp_path)


def test_a_virtual_dataset_needs_its_source(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["v"] = X
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "v", X.shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("X", layout, fillvalue=0)
    same_ranking(tmp_path / "whole.h5", Y, X, Y, tmp_path)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(fkf.InputError, match=r"virtual dataset.*part\.h5"):
        fkf.screen(tmp_path / "whole.h5", Y)


@pytest.mark.long
def test_hdf5plugins_filters_are_loaded_or_asked_for(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("X", data=X.round(), **hdf5plugin.Zstd())
    script = f"""
import sys, fkf_dask as fkf
sys.modules["hdf5plugin"] = None
try:
    fkf.screen({str(tmp_path / "c.h5")!r}, range(30))
except fkf.InputError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(len(fkf.screen({str(tmp_path / "c.h5")!r}, range(30)).scores))
"""
    plain = os.environ | {"HDF5_PLUGIN_PATH": str(tmp_path)}  # netCDF4 points this at its own.
    lines = subprocess.check_output(
        [sys.executable, "-c", script], text=True, env=plain
    ).splitlines()
    assert "pip install hdf5plugin" in lines[0] and lines[1] == "24"


def test_dates_of_another_calendar_are_ids_and_a_response(tmp_path):
    days = xr.date_range("2000-02-01", periods=30, calendar="360_day", use_cftime=True)
    (cube := CUBE[["sst", "y"]].assign_coords(time=days)).to_netcdf(path := tmp_path / "c.nc")
    same_ranking(path, cube["y"][::-1], X, Y, tmp_path)
    same_ranking(path, "time", X, range(30), tmp_path)
