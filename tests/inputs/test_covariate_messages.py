"""Messages about covariates use a covariate's words, and their remedies work for one."""

import re

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.slicing.response import as_response
from tests.support import problem

N, P = 120, 9
X, VALUES = problem(N, P)
IDS = pd.Index([f"s{row}" for row in range(N)], name="sample")
FEATURES = pd.DataFrame(X, IDS).add_prefix("g")
Y = pd.Series(VALUES, IDS, name="y")
AGE = pd.Series(X[:, 5].round(2), IDS, name="age")
DOSES = pd.Series([f"{row % 12} mg" for row in range(N)], IDS, name="the response time")
ONLY_FOR_RESPONSES = re.compile(r"response_|--response|features.in.rows|na.values|use screen|\bY\b")


def refusal(data=FEATURES, y=Y, **options):
    with pytest.raises(fkf.InputError) as error:
        fkf.screen(data, y, **options)
    assert not ONLY_FOR_RESPONSES.search(str(error.value))
    return str(error.value)


@pytest.mark.parametrize("source", ["frame", "text", "covariate_file", "response_file"])
def test_a_name_is_quoted_as_it_is_and_categorical_helps(source, tmp_path):
    data, y, options = FEATURES, Y, {"adjust_for": DOSES.name}
    file = tmp_path / "table.csv"
    if source == "frame":
        data = FEATURES.join(DOSES)
    elif source == "text":
        FEATURES.join(DOSES).to_csv(file)
        data = file
    else:
        pd.concat([Y, DOSES], axis=1).to_csv(file)
        options[source] = file
        y = "y" if source == "response_file" else Y
    message = refusal(data, y, **options)
    assert message.startswith("For the covariate 'the response time': The covariate holds numbers")
    assert "name it in categorical (--categorical)" in message
    result = fkf.screen(data, y, categorical=DOSES.name, **options)
    assert result.run["adjusted_for"] == [DOSES.name]


def test_a_pandas_category_helps_for_values():
    assert "make them a pandas category" in refusal(adjust_for=DOSES)
    assert not fkf.screen(FEATURES, Y, adjust_for=DOSES.astype("category")).warnings


def test_numbered_batches_are_not_told_to_become_text():
    batches = pd.Series(np.arange(N) % 8, IDS, name="batch")
    with pytest.warns(fkf.ScreeningWarning, match="make them a pandas category") as caught:
        fkf.screen(FEATURES, Y, adjust_for=batches)
    assert "text" not in str(caught[0].message)
    assert not fkf.screen(FEATURES, Y, adjust_for=batches.astype("category")).warnings


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (AGE * 1j, "The covariate is complex"),
        (AGE.astype(object).mask(IDS == "s3", "old"), "The covariate mixes types"),
        (AGE.map(lambda age: [age]), "The covariate must hold one number or label"),
        (np.zeros((N, 2, 2)), "adjust_for has shape (120, 2, 2), but must have a row"),
        (pd.concat([AGE, AGE], axis=1), "Covariates need distinct names"),
        (FEATURES[[]], "adjust_for has no columns. Give at least one covariate."),
        (np.arange(P) / 2, "the covariate has 9 values but X has 120 rows"),
        (AGE.add_prefix("other"), "The data's sample ids and the covariate's have none in common"),
        (AGE.rename({"s1": "s0"}), "The covariate has duplicate sample ids"),
    ],
)
def test_bad_values_are_called_covariates(values, expected):
    assert expected in refusal(adjust_for=values)


def test_the_name_of_a_row_does_not_advise_transposing():
    assert "The data has no column 's3'" in refusal(adjust_for="s3")


def test_a_file_and_its_columns_keep_their_names(tmp_path):
    file = tmp_path / "the responses.csv"
    AGE.rename("the response time").to_csv(file)
    assert "but 'the response time'" in refusal(covariate_file=file, adjust_for="sex")
    FEATURES[[]].to_csv(file)
    message = refusal(covariate_file=file)
    assert "the responses.csv has no column but its ids. Add the covariates" in message


def test_a_wide_file_is_told_to_be_smaller(tmp_path):
    np.save(file := tmp_path / "wide.npy", np.zeros((N, 10_001), np.int8))
    assert "in a smaller covariate_file" in refusal(covariate_file=file)


def test_unmatched_rows_lack_a_covariate_and_not_a_response():
    with pytest.warns(fkf.ScreeningWarning) as caught:
        fkf.screen(FEATURES, Y, adjust_for=AGE[3:].rename_axis("the response id"))
    matched = str(caught[0].message)
    assert "dropped 3 without a covariate value and 0 covariate values without data" in matched
    assert "with the covariate's 'the response id'" in matched


def test_advice_to_pair_by_position_says_that_the_response_would_follow():
    with pytest.warns(fkf.ScreeningWarning, match="match applies to the response too"):
        fkf.screen(FEATURES, Y[::-1], adjust_for=AGE.to_numpy())


def test_id_column_helps_once_the_data_has_it(tmp_path):
    file = tmp_path / "covariates.csv"
    AGE.rename({"s1": "s0"}).to_frame().assign(tube=np.arange(N) / 2).to_csv(file)
    assert "The id_column must be in the data too" in refusal(covariate_file=file, adjust_for="age")
    data = FEATURES.assign(tube=np.arange(N) / 2, y=Y)
    result = fkf.screen(data, "y", covariate_file=file, id_column="tube", adjust_for="age")
    assert result.slicing.n_rows == N


def test_a_response_keeps_its_own_remedies():
    with pytest.raises(fkf.InputError, match=r"^The response holds.*na_values.*set response_type"):
        as_response(DOSES, False)
    assert len(as_response(DOSES, True).levels) == 12
    with pytest.raises(fkf.InputError, match=r"^y has 9 values.*pass --features-in-rows"):
        fkf.screen(X, np.arange(P) / 2)
