"""The table of formats is all that the rest of the package knows of them."""

import sys
import tomllib

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset
from fkf_dask.formats import opening
from fkf_dask.formats.catalogue import CATALOGUE, FORMATS, Format
from fkf_dask.operations.inspection import inspect
from tests.support import ROOT, problem


def test_one_row_adds_a_format(tmp_path, monkeypatch):
    def read(source, reading):
        return Dataset(ArrayMatrix(np.frombuffer(source.location.read(4)).reshape(60, -1)))

    row = Format("Toy", lambda source: source.start[:4] == b"TOY!", read, needs=("wave", "toy"))
    monkeypatch.setattr(opening, "CATALOGUE", (row, *CATALOGUE))
    (X, y), path = problem(), tmp_path / "data"
    path.write_bytes(b"TOY!" + X.tobytes())
    fkf.convert(path, tmp_path / "s.zarr", y)
    for result in (fkf.screen(path, y), fkf.screen(tmp_path / "s.zarr")):
        np.testing.assert_array_equal(result.scores, fkf.screen(X, y).scores)
    assert inspect(str(path), Settings.of())["format"] == "Toy"
    with pytest.raises(fkf.InputError, match="layer applies to loom, AnnData or MuData"):
        fkf.screen(path, y, layer="counts")
    monkeypatch.setitem(sys.modules, "wave", None)
    with pytest.raises(fkf.InputError, match=r"Reading Toy needs wave.*fkf-dask\[toy\]"):
        fkf.screen(path, y)


def test_every_extra_exists_and_is_in_the_manual():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras, manual = (
        project["optional-dependencies"],
        (ROOT / "docs/reference/inputs.md").read_text(),
    )
    for row in (row for row in FORMATS if row.needs):
        extra = row.needs[1]
        assert extra in extras and extra in extras["all"][0] and f"| `{extra}`" in manual
