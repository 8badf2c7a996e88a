"""What a result and a run look like in a notebook."""

import sys

import pytest

import fkf_dask as fkf
from tests.support import problem

X, Y = problem()


def test_a_table_that_is_cut_short_says_so():
    for result, more in (
        (fkf.screen(X, Y, 25), "15 more rows"),
        (fkf.screen_groups(X, Y > 0, 3), "2 more rows"),
    ):
        assert more in repr(result) and more in result._repr_html_()
    assert "more row" not in repr(fkf.screen(X, Y, 10))


def test_a_number_is_not_a_count_of_rows():
    for result in (fkf.screen(X, Y, 5), fkf.screen_many(X, Y[:, None], 5)):
        with pytest.warns(fkf.ScreeningWarning, match=r"to_frame\(20\) means all=True.*head\(20\)"):
            assert result.to_frame(20).equals(result.to_frame(True))


def test_progress_stays_off_standard_error(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    fkf.screen(X, Y, progress=True)
    out, err = capsys.readouterr()
    assert "Screening" in out and not err


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("k", "to keep is d"), ("n_jobs", "num_workers"), ("dim", "dimension of y")],
)
def test_other_libraries_keywords_get_advice(keyword, advice):
    with pytest.raises(fkf.InputError, match=advice):
        fkf.screen(X, Y, **{keyword: 2})
    with pytest.raises(fkf.InputError, match=advice):
        fkf.FusedKolmogorovFilter(**{keyword: 2})
