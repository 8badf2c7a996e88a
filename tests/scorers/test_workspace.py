"""The smooth statistic and the adjusted p-values take no more memory than they tell the planner."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from fkf_dask.base.options import Settings
from fkf_dask.significance.nulls import null_for
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.covariates import CompleteRows
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.smooth_marks import make_smooth_target
from fkf_dask.slicing.target import make_target
from tests.warned import SMALL_SLICE, allows

FORMS = {
    "untied": lambda X: X,
    "rounded": lambda X: X.round(1),
    "half zeros": lambda X: np.maximum(X, 0),
    "missing": lambda X: np.where(X > 1, np.nan, X),
    "genotypes": lambda X: np.digitize(X, [1, 2]).astype(np.int8),
    "sparse": lambda X: sparse.csc_array(np.maximum(X - 1.3, 0)),
}
CASES = {
    "smooth": ("smooth", 0, None),
    "smooth, 40 classes": ("smooth", 0, 40),
    "smooth, adjusted": ("smooth", 3, None),
    "filter, adjusted": ("fkf", 3, None),
    "filter, adjusted classes": ("fkf", 3, 2),
}


@pytest.mark.long
@allows(SMALL_SLICE)
@pytest.mark.parametrize(("n", "values"), [(120, 2**20), (3000, 2**13), (60_000, 2**20)])
@pytest.mark.parametrize("case", CASES)
def test_a_panel_keeps_to_the_workspace(case, n, values):
    method, n_covariates, classes = CASES[case]
    rng = np.random.default_rng(0)
    y = rng.normal(size=n) if classes is None else (np.arange(n) % classes).astype(str)
    covariates = [Covariate("", rng.normal(size=n), False) for _ in range(n_covariates)]
    rows = CompleteRows(as_response(y), covariates, np.zeros(n, bool))
    missing = "lowest" if covariates else "omit"
    settings = Settings.of(method=method, pvalues=True, missing=missing, min_slice_size=1)
    make = make_smooth_target if method == "smooth" else make_target
    target = make(None, rows, settings.slice, memory=2**32)
    for name, form in FORMS.items():
        scorer = null_for(target, settings).scorer_for(target, settings.score, "numpy")
        stored_rows = 0.1 * n if name == "sparse" else n
        width = min(scorer.panel_width(stored_rows), values // n)
        panel = form(rng.standard_normal((n, width), np.float32))
        allowed = scorer.workspace(width, stored_rows, panel.dtype.itemsize)
        records = np.zeros(width, scorer.dtype)
        tracemalloc.start()
        scorer.score(panel, records)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= allowed, name
