"""The compiled walk and ceilings for marks, against the NumPy kernel."""

import numpy as np
import pytest
from scipy import sparse

import fkf_dask as fkf
from fkf_dask.base.options import ScoreOptions
from fkf_dask.scorers.marked import MarksScorer
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.target import rebuild_target
from tests.warned import MISSING_VALUES, allows

SLICINGS = {
    "default": {},
    "uneven schemes": {"slices": [2, 3, 9, 20, 21]},
    "two classes": {"cuts": [[0.5]]},
}


def confounded(n, width):
    rng = np.random.default_rng(n)
    z = rng.normal(size=n)
    y = z + rng.normal(size=n)
    X = rng.normal(size=(n, width)) + np.outer(y, rng.uniform(-0.3, 0.3, width)) + z[:, None]
    X[:, 1::6] = X[:, 1::6].round(1)
    X[:, 2::6] *= np.abs(X[:, 2::6]) > 1.5
    X[rng.random(n) < 0.2, 3::6] = np.nan
    X[:, 4] = 7
    X[:2, 5] = np.inf, -np.inf
    return X, y, z


@pytest.mark.parametrize("n", [203, 1030, 3100])
@pytest.mark.parametrize("options", SLICINGS.values(), ids=SLICINGS)
def test_the_kernels_agree_and_no_score_is_over_its_ceiling(n, options):
    X, y, z = confounded(n, 37)
    slicing = fkf.slice_response(y, **options)
    marks = rebuild_target(slicing, covariates=[Covariate("z", z, categorical=False)]).marks
    plain, compiled = (
        MarksScorer(slicing.layout, marks, slicing.used, ScoreOptions(per_scheme=True), kernel)
        for kernel in ("numpy", "numba")
    )
    expected = plain(X)
    for values in (X, sparse.csc_array(X)):
        np.testing.assert_array_equal(compiled(values), expected)
    ceilings = compiled.ceilings(X)
    assert (ceilings.scores >= expected["score"]).all()
    assert np.median(ceilings.scores / (expected["score"] + 1e-9)) < 2.5
    np.testing.assert_array_equal(ceilings.missing, expected["missing"])


@allows(MISSING_VALUES)
@pytest.mark.parametrize("rounds", [1, 2])
def test_the_top_is_the_same_although_most_columns_are_never_sorted(rounds, monkeypatch):
    rng = np.random.default_rng(0)
    X, y, z = confounded(1030, 18)
    X = np.hstack([X, rng.normal(size=(1030, 1500))])
    options = {"d": 6, "adjust_for": z, "rounds": rounds, "top_only": True}
    expected = fkf.screen(X, y, kernel="numpy", **options).to_frame()
    widths, score = [], MarksScorer.score
    monkeypatch.setattr(MarksScorer, "score", lambda *a: widths.append(len(a[2])) or score(*a))
    assert fkf.screen(X, y, kernel="numba", **options).to_frame().equals(expected)
    assert sum(widths) < 0.7 * rounds * X.shape[1]
