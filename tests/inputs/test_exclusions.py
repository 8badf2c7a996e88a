"""Patterns in `exclude`, and the naming of columns that have no value."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.exclusions import pattern_matches
from tests.support import problem

X, Y = problem(80, 6)
FRAME = pd.DataFrame(X, columns=["a", "tmp_1", "tmp_", "b?", "b*", "bb"]).assign(
    tmp_y=Y, tmp_z=Y**2 % 1
)


def as_source(frame, form, folder):
    if form in ("frame", "dask"):
        return frame if form == "frame" else dd.from_pandas(frame, 2)
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[form]
    write(folder / f"t.{form}", index=False)
    return folder / f"t.{form}"


@pytest.mark.parametrize("form", ["frame", "dask", "csv", "parquet", "xlsx"])
def test_a_pattern_spares_responses_and_covariates_and_a_name_is_only_itself(form, tmp_path):
    # No reader could make a feature of this column.
    junk = [[1, 2]] * 80 if form == "parquet" else [*range(79), "oops"]
    source = as_source(FRAME.assign(tmp_junk=pd.Series(junk, dtype=object)), form, tmp_path)
    result = fkf.screen(source, "tmp_y", exclude=["tmp_*", "b*", "none*"], adjust_for="tmp_z")
    assert result.feature_names.tolist() == ["a", "b?", "bb"]
    expected = fkf.screen(X[:, [0, 3, 5]], Y, adjust_for=FRAME["tmp_z"].to_numpy())
    np.testing.assert_allclose(result.scores, expected.scores)
    assert result.notes[:2] == [
        "The pattern 'tmp_*' in exclude matches 3 columns.",
        "The pattern 'none*' in exclude matches 0 columns.",
    ]
    assert list(fkf.subset(source, "tmp_y", result))[:2] == ["tmp_y", "tmp_z"]


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_ids_that_a_pattern_matches_still_pair_the_rows(form, tmp_path):
    ids = [f"s{row}" for row in range(80)]
    source = as_source(FRAME[["a", "bb"]].assign(sample_id=ids), form, tmp_path)
    result = fkf.screen(source, pd.Series(Y, ids)[::-1], exclude="*_id")
    np.testing.assert_array_equal(result.scores, fkf.screen(X[:, [0, 5]], Y).scores)


def test_only_a_star_makes_a_pattern():
    names = ["a.b", "axb", "a[1]", "a\nb", "b"]
    assert pattern_matches(["a.*", "a[*", "a*b", "*", "a?b"], names) == {
        "a.*": {"a.b"},
        "a[*": {"a[1]"},
        "a*b": {"a.b", "axb", "a\nb"},
        "*": set(names),
    }
    assert pattern_matches([many := "*a" * 40 + "b"], ["a" * 500]) == {many: set()}
    with pytest.raises(fkf.InputError, match=r"no feature 'a\?'"):
        fkf.screen(FRAME, "tmp_y", exclude="a?")
    assert fkf.screen(*problem(80, 12), exclude="x1*").n_features == 9


def test_with_features_in_rows_a_pattern_drops_no_sample(tmp_path):
    table = pd.DataFrame(X.T, ["S_gene", *"abcde"], [f"S{row}" for row in range(80)])
    table.to_csv(tmp_path / "t.csv")
    result = fkf.screen(
        tmp_path / "t.csv", Y, features_in_rows=True, exclude="S*", match="position"
    )
    np.testing.assert_array_equal(result.scores, fkf.screen(X[:, 1:], Y).scores)


@pytest.mark.parametrize("top_only", [False, True])
@pytest.mark.parametrize("function", [fkf.screen, fkf.screen_groups, fkf.screen_many])
def test_columns_without_any_value_are_named(function, top_only):
    data, y = problem(80, 30)
    data[:, [7, 20]] = data[1:, 9] = np.nan
    y = y > 0 if function is fkf.screen_groups else y[:, None]
    with pytest.warns(
        fkf.ScreeningWarning, match=r"no value at all in 2 columns \('x7', 'x20'\)\.$"
    ):
        function(data, y, 2, top_only=top_only)
