"""Distinct whole numbers under a name such as `customer_id` are ids, and real features are not."""

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import problem
from tests.warned import BY_POSITION, allows

X, Y = problem(60, 6)
FRAME = pd.DataFrame(X[np.argsort(Y)]).add_prefix("g").assign(y=np.sort(Y))
SERIAL = np.arange(60) + 1000
IDS = ["customer_id", "PassengerId", "userID", "userid", "Customer ID", "id_cliente"]
IDS += ["loyalty_programme_member_id"]
FEATURES = ["acid", "lipid", "valid", "LIPID", "BID", "ID1", "uric_acid", "isValid", "width"]


def screen(*arguments, **options):
    return fkf.screen(*arguments, kernel="numpy", **options)


@pytest.mark.parametrize("ending", ["csv", "parquet", "feather", None])
def test_ids_are_no_features_in_any_table(ending, tmp_path):
    data = FRAME.assign(**dict.fromkeys([*IDS, *FEATURES], SERIAL))
    data = data.assign(store_id=np.r_[SERIAL[:-1], 1000], share_id=SERIAL / 7)
    if ending:
        options = {"index": False} if ending == "csv" else {}
        getattr(data, f"to_{ending}")(data := tmp_path / f"t.{ending}", **options)
    result = screen(data, "y", 99)
    assert result.feature_names.tolist() == [*FRAME.columns[:6], *FEATURES, "store_id", "share_id"]
    assert "Taken as ids, not features: 'customer_id'" in " ".join(result.notes)
    assert fkf.subset(data, "y", result)["sample_id"].tolist() == list(map(str, SERIAL))


def test_a_response_and_a_table_of_ranks_are_no_ids():
    assert screen(FRAME.assign(visit_id=SERIAL), "visit_id", exclude="y").slicing.n_rows == 60
    ranks = FRAME.assign(**{f"protein{number}_ID": SERIAL for number in range(20)})
    assert len(screen(ranks, "y", 99).scores) == 26


def test_they_pair_the_rows(tmp_path):
    table = FRAME.assign(customer_id=SERIAL)
    table.drop(columns="y").to_csv(tmp_path / "X.csv", index=False)
    table[["customer_id", "y"]][::-1].to_csv(tmp_path / "y.csv", index=False)
    result = screen(tmp_path / "X.csv", response_file=tmp_path / "y.csv")
    np.testing.assert_array_equal(result.scores, screen(FRAME, "y").scores)


@allows(BY_POSITION)
@pytest.mark.parametrize("index", [None, [f"s{row}" for row in range(60)]], ids=["default", "text"])
def test_they_do_not_spoil_a_pairing_by_position(index, tmp_path):
    shuffled = np.random.default_rng(0).permutation(60)
    FRAME.drop(columns="y").assign(user_id=shuffled).to_csv(tmp_path / "X.csv", index=False)
    result = screen(tmp_path / "X.csv", pd.Series(FRAME["y"].to_numpy(), index))
    np.testing.assert_array_equal(result.scores, screen(FRAME, "y").scores)
