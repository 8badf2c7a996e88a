"""Which way each selected feature goes."""

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.slicing.schemes import slice_name
from tests.pages import SELECTED, written_report
from tests.reference import marks_of_slicing
from tests.support import confounded, forked, problem
from tests.warned import MISSING_VALUES, RESPONSE_AS_FEATURE, allows

ADDED = ["threshold", "highest_slice", "lowest_slice"]


@allows(RESPONSE_AS_FEATURE)
def test_a_rising_a_falling_and_a_constant_feature():
    y = np.arange(60)
    X, options = np.c_[y, -y, 0 * y], {"d": 3, "slices": [2]}
    table = fkf.screen(X, y, directions=True, **options).to_frame()
    assert list(table) == [*fkf.screen(X, y, **options).to_frame(), *ADDED]
    assert table[ADDED][:2].to_numpy().tolist() == [
        [29, "y >= 30", "y < 30"],
        [-30, "y < 30", "y >= 30"],
    ]
    assert np.isnan(table["threshold"][2]) and table["highest_slice"][2] == ""


@allows(MISSING_VALUES)
@pytest.mark.parametrize("missing", ["lowest", "omit"])
@pytest.mark.parametrize("classes", [False, True])
def test_the_named_slices_are_the_widest_gap_apart_at_the_threshold(missing, classes):
    X, y = problem(150, 20)
    X, y = np.where(X > 1.2, np.nan, X.round(1)), y.round().clip(-2, 2) if classes else y
    result = fkf.screen(X, y, 15, directions=True, per_scheme=True, missing=missing)
    slicing = result.slicing
    for row in result.to_frame().itertuples():
        x, scheme = X[:, row.index], result.scheme_scores[row.index].argmax()
        names = [slice_name(slicing, scheme, at) for at in range(len(slicing.sizes[scheme]))]
        above = []
        for name in (row.highest_slice, row.lowest_slice):
            own = x[slicing.labels(scheme) == names.index(name)]
            over = own > np.nan_to_num(row.threshold, nan=-np.inf)
            above.append(over[~np.isnan(own)].mean() if missing == "omit" else over.mean())
        assert above[0] - above[1] == pytest.approx(result.scheme_scores[row.index].max())
    assert result.to_frame(all=True)["highest_slice"][15:].eq("").all()


@pytest.mark.long
def test_the_report_says_it_without_the_option(tmp_path):
    X, y = problem()
    y = np.where(y > 0, "<ill>", "well")
    fkf.convert(X, tmp_path / "s.zarr", y)
    flags = ["--save", "r.zarr", "--output", "t.csv"]
    forked("screen", "s.zarr", "-d", 9, *flags, cwd=tmp_path)
    assert "threshold" not in (tmp_path / "t.csv").read_text()
    expected = fkf.screen(X, y, 9, directions=True).to_frame()
    for result, rows in ((fkf.load_result(tmp_path / "r.zarr"), 9), (fkf.screen(X, y, 9), 4)):
        section = written_report(result, tmp_path)[SELECTED]
        for name in ("highest_slice", "lowest_slice"):
            assert section.table[name] == expected[name].tolist()[:rows] + [""] * (9 - rows)
        thresholds = list(map(float, section.table["threshold"][:rows]))
        assert thresholds == [float(f"{value:.4g}") for value in expected["threshold"][:rows]]
        assert sum(row.count("<ill>") for row in section.rows) == rows
        assert ("Screen with directions for all." in section.text) == (rows < 9)


@pytest.mark.parametrize("ordered", [False, True])
def test_with_covariates_the_named_slices_have_the_widest_adjusted_gap(ordered):
    X, y, Z = confounded()
    X, y = X[:, 12:], y if ordered else np.digitize(y, [1.5, 3])
    result = fkf.screen(X, y, 8, adjust_for=Z, directions=True, per_scheme=True)
    marks = marks_of_slicing(result.slicing, Z)
    for row in result.to_frame().itertuples():
        scheme = result.scheme_scores[row.index].argmax()
        sums = (X[:, row.index] <= row.threshold) @ marks[scheme]
        assert np.ptp(sums) == pytest.approx(result.scheme_scores[row.index].max())
        names = [slice_name(result.slicing, scheme, k) for k in (sums.argmin(), sums.argmax())]
        assert [row.highest_slice, row.lowest_slice] == names
        assert ("residual" in row.highest_slice) == ordered
