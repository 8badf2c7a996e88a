"""Small files as their users have them, with the feature that must win and the rows to use."""

import json
import re

import pandas as pd
import pytest
from click.testing import CliRunner

import fkf_dask as fkf
from fkf_dask.cli.main import cli
from tests.support import FIXTURES, ROOT
from tests.warned import (
    BY_POSITION,
    BY_ROW_NUMBER,
    FEATURES_IN_ROWS,
    MISSING_RESPONSE,
    MISSING_VALUES,
    UNMATCHED_IDS,
    allows,
)

CASES = FIXTURES / "cases"
TABLE = pd.read_csv(CASES / "cases.tsv", sep="\t", index_col="folder")
#: The warnings that each case draws. The others draw none.
WARNINGS = {
    "kaggle-id": [BY_POSITION],
    "headerless-labels": [BY_ROW_NUMBER],
    "plink-minus-nine": [MISSING_RESPONSE],
    "plink-raw": [MISSING_RESPONSE],
    "geo-unknown-age": [MISSING_RESPONSE, MISSING_VALUES],
    "summary-rows": [FEATURES_IN_ROWS],
    "renamed-ids": [MISSING_RESPONSE, UNMATCHED_IDS],
}


def invoke(*arguments):
    done = CliRunner().invoke(
        cli, map(str, arguments), catch_exceptions=False, standalone_mode=False
    )
    return done.return_value


@pytest.fixture
def case(request, monkeypatch):
    """The arguments of a case, with its folder as the current one."""
    if ".h5ad" in TABLE.loc[request.param, "arguments"]:
        pytest.importorskip("anndata")
    monkeypatch.chdir(CASES / request.param)
    return TABLE.loc[request.param]


@pytest.mark.parametrize(
    "case",
    [pytest.param(name, marks=[*map(allows, WARNINGS.get(name, []))]) for name in TABLE.index],
    indirect=True,
)
def test_screened_converted_and_inspected(case, tmp_path):
    data, *more = case["arguments"].split()
    told = json.loads(json.dumps(invoke("screen", data, *more)))
    assert (told["top"][0]["name"], told["rows"]) == (case["first"], case["rows"])
    invoke("convert", data, tmp_path / "s.zarr", *more)
    assert invoke("screen", tmp_path / "s.zarr")["top"] == told["top"]
    assert invoke("inspect", tmp_path / "s.zarr")["features"] == told["features"]


def test_far_dates_and_a_cube_score_as_their_values_do():
    for path, score in (("far-date/t.parquet", 0.640), ("cube/cube.nc", 0.702)):
        assert fkf.screen(CASES / path, "y").scores.max() == pytest.approx(score, abs=5e-4)
    far = CASES / "far-date/t.parquet"
    assert fkf.subset(far, "y", fkf.screen(far, "y", 1))["valid_to"].max().year == 9999


@allows(FEATURES_IN_ROWS)
def test_summary_rows_are_named_and_may_still_be_excluded(monkeypatch):
    monkeypatch.chdir(CASES / "summary-rows")
    result = fkf.screen("counts.tsv", "group", response_file="samples.csv")
    assert len(result.scores) == 30 and "'__no_feature', '__ambiguous'" in " ".join(result.notes)
    again = fkf.screen("counts.tsv", "group", response_file="samples.csv", exclude="__ambiguous")
    assert again.to_frame().equals(result.to_frame())


@allows(UNMATCHED_IDS)
def test_renamed_ids_are_shown_with_their_cause(monkeypatch):
    monkeypatch.chdir(CASES / "renamed-ids")
    result = fkf.screen("counts.csv", "group", response_file="samples.csv", features_in_rows=True)
    assert "'KO.0' against 'KO-0'" in result.warnings[0] and "punctuation" in result.warnings[0]


@pytest.mark.parametrize(
    ("folder", "response", "message"),
    [
        ("geo-two-channels", "tissue", "ambiguous.*'tissue:ch1', 'tissue:ch2'"),
        ("geo-unknown-age", "age", "'unknown'.*na_values"),
    ],
)
def test_a_geo_response_in_doubt_is_refused(folder, response, message):
    with pytest.raises(fkf.InputError, match=message):
        fkf.screen(CASES / folder / "series_matrix.txt", response)


@allows(MISSING_RESPONSE)
def test_the_manuals_recipes(monkeypatch):
    pytest.importorskip("anndata")
    recipes = (ROOT / "docs/guides/data.md").read_text()
    folders = [
        "cube",
        "plink-minus-nine",
        "anndata-raw",
        "summary-rows",
        "geo-two-channels",
        "kaggle-id",
    ]
    for line, folder in zip(re.findall("(?m)^fkf-dask (.*)", recipes), folders, strict=True):
        monkeypatch.chdir(CASES / folder)
        assert invoke(*line.split())["rows"] == TABLE.loc[folder, "rows"]
