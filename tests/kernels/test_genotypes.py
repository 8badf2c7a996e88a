"""Genotypes that stay packed, against the same ones unpacked."""

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.genotypes import Packed, unpacked
from fkf_dask.scorers.methods import scorer_for
from fkf_dask.significance.adjusted.scorers import MarksPValueScorer
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.target import rebuild_target
from tests.warned import MISSING_RESPONSE, allows


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize(("n", "width"), [(203, 1), (1027, 35), (2048, 16)])
@pytest.mark.parametrize("is_reordered", [False, True])
def test_records_are_those_of_the_unpacked_values(kernel, n, width, is_reordered):
    rng = np.random.default_rng(n)
    codes = rng.integers(0, 256, (width, -(-n // 4)), np.uint8)
    codes[-1, 3:] = 0xFF  # More of one genotype in a cell than a byte can count.
    block = Packed(codes, rng.permutation(n)[5:] if is_reordered else np.arange(n))
    y, z = rng.normal(size=(2, block.shape[0]))
    y[::7] = np.nan
    slicing = fkf.slice_response(y, slices=[2, 3])
    adjusted = rebuild_target(slicing, covariates=[Covariate("z", z, categorical=False)])
    values = np.array([2, np.nan, 1, 0])[codes[:, block.rows // 4] >> block.rows % 4 * 2 & 3].T
    np.testing.assert_array_equal(unpacked(block), values)
    for scorer in (
        scorer_for(rebuild_target(slicing), ScoreOptions(), kernel),
        scorer_for(rebuild_target(slicing), ScoreOptions(missing="omit"), kernel),
        MarksPValueScorer(adjusted, ScoreOptions(), kernel, seed=0),
    ):
        assert scorer.takes_packed
        np.testing.assert_array_equal(scorer(block), scorer(values))
