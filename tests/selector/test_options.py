"""The selector's methods, and the covariates that `fit` takes."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 10))
X[:, 1] += 3 * X[:, 0]  # It goes with the response only through column 0.
Y = 3 * X[:, 0] + X[:, 5] + 0.3 * RNG.normal(size=300)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sis"},
        {"method": "qa", "quantile": 0.3, "spline_degree": 1},
        {"per_scheme": True},
    ],
)
def test_parameters_reach_the_screening(options):
    selector = clone(fkf.FusedKolmogorovFilter(3, **options)).fit(X, Y)
    expected = fkf.screen(X, Y, 3, **options)
    np.testing.assert_array_equal(selector.scores_, expected.scores)
    pd.testing.assert_frame_equal(selector.result_.to_frame(), expected.to_frame())


@pytest.mark.parametrize(
    "form", [np.asarray, da.from_array, lambda x: pd.DataFrame(x).add_prefix("x")]
)
def test_a_covariate_by_name_is_never_selected(form):
    assert fkf.FusedKolmogorovFilter(2).fit(X, Y).get_support(indices=True).tolist() == [0, 1]
    selector = fkf.FusedKolmogorovFilter(1)
    np.testing.assert_array_equal(selector.fit_transform(form(X), Y, adjust_for="x0"), X[:, [5]])
    expected = fkf.screen(X, Y, adjust_for="x0").scores
    np.testing.assert_array_equal(selector.scores_, np.r_[np.nan, expected])


def test_covariates_as_values_are_split_with_the_folds():
    with sklearn.config_context(enable_metadata_routing=True):
        selector = fkf.FusedKolmogorovFilter(1).set_fit_request(adjust_for=True)
        scored = cross_validate(
            make_pipeline(selector, Ridge()),
            X[:, 1:],
            Y,
            cv=2,
            params={"adjust_for": X[:, 0]},
            return_estimator=True,
        )
    assert [fold[0].get_support(indices=True).tolist() for fold in scored["estimator"]] == [
        [4],
        [4],
    ]


def test_covariates_pair_by_position_and_another_index_is_named():
    with pytest.warns(fkf.ScreeningWarning, match="indexes of X and adjust_for differ"):
        covariate = pd.Series(X[:, 0], index=np.arange(300)[::-1])
        selector = fkf.FusedKolmogorovFilter(1).fit(pd.DataFrame(X[:, 1:]), Y, adjust_for=covariate)
    assert selector.get_support(indices=True).tolist() == [4]
