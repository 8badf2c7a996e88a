"""The smooth statistic against its definition, on every path."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fkf_dask as fkf
from tests.reference_smooth import literal_smooth
from tests.support import confounded, long_except
from tests.warned import CLASS_CODES, MISSING_RESPONSE, MISSING_VALUES, SMALL_GROUP, allows

pytestmark = allows(MISSING_VALUES)
RESPONSES = {
    "continuous": lambda y: y,
    "zero-inflated": lambda y: np.maximum(y - 2.5, 0),
    "two classes": lambda y: y > 2.5,
    "three classes": lambda y: np.digitize(y, [1.5, 3]).astype(str),
    "20 classes": lambda y: np.char.add("c", (y.argsort().argsort() % 20).astype(str)),
}


def smooth(X, y, **options):
    return fkf.screen(X, y, method="smooth", **options)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9, rtol=0)


def mixed(n=150, seed=0):
    """The columns of `confounded`, and some with a few ties, a few values or none observed."""
    X, y, Z = confounded(n, 32, seed)
    X[1:6, 12], X[8:10, 12], X[-1, 16] = X[0, 12], X[7, 12], X[0, 16]
    X[:, 20:24] = np.digitize(X[:, 20:24], [0, 1])
    X[::9, 21], X[:, 24], X[1:, 28] = np.nan, np.nan, np.nan
    return X, y, Z


@pytest.mark.parametrize("missing", ["lowest", "omit"])
@pytest.mark.parametrize("response", long_except(RESPONSES, "continuous", "20 classes"))
def test_scores_match_the_definition_on_every_path(response, missing):
    X, y, _ = mixed()
    y = RESPONSES[response](y)
    few = np.where(X > 2, np.nan, np.digitize(X, [0, 1]))
    close = 1 + np.nan_to_num(X) * 1e-15
    for values in (X, X.astype(np.float32), few, close, np.nan_to_num(X) > 0):
        expected = literal_smooth(values * 1.0, y, omit=missing == "omit")
        for form in (np.asarray, np.asfortranarray, sparse.csc_array):
            for kernel in ("numpy", "numba"):
                assert_close(
                    smooth(form(values), y, missing=missing, kernel=kernel).scores, expected
                )


@pytest.mark.parametrize("response", long_except(RESPONSES, "continuous", "three classes"))
@pytest.mark.parametrize("covariates", long_except(["batch", "age+site", "pair"], "age+site"))
def test_with_covariates_too(response, covariates):
    X, y, Z = mixed(240)
    y, Z = (
        RESPONSES[response](y),
        Z.assign(pair=pd.Categorical(np.arange(240) // 2))[covariates.split("+")],
    )
    few = np.digitize(np.nan_to_num(X), [0, 1])
    for values in (X, few):
        slicing = smooth(values, y, adjust_for=Z).slicing
        expected = literal_smooth(values * 1.0, y, covariates=Z, slicing=slicing)
        for form in (np.asarray, sparse.csr_array):
            for kernel in ("numpy", "numba"):
                assert_close(smooth(form(values), y, adjust_for=Z, kernel=kernel).scores, expected)


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
def test_tall_columns(kernel):
    X, y, _ = mixed(3300)
    assert_close(smooth(X, y, kernel=kernel).scores, literal_smooth(X, y))


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize(
    "options", [{}, {"missing": "omit"}, {"adjust_for": "Z"}], ids=["plain", "omit", "adjusted"]
)
def test_identical_columns_tie_exactly_and_increasing_transforms_change_nothing(
    kernel, options, monkeypatch
):
    monkeypatch.setattr(
        "fkf_dask.scorers.smooth.scorer._SCORE_BITS", 53
    )  # Without rounding's help.
    X, y, Z = mixed()
    options = {name: Z if value == "Z" else value for name, value in options.items()}
    options |= {"kernel": kernel, "pvalues": True}
    first = smooth(X, y, **options)
    order = np.random.default_rng(0).integers(32, size=301)
    for columns, values in ((order, np.exp(X)), (np.arange(20, 24), X), (np.array([12]), X)):
        again = smooth(values[:, columns], y**3, **options)
        np.testing.assert_array_equal(again.scores, first.scores[columns])
        np.testing.assert_array_equal(again.pvalues, first.pvalues[columns])


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("response", ["continuous", "two classes", "20 classes"])
@pytest.mark.parametrize("options", [{}, {"missing": "omit"}, {"adjust_for": "Z"}], ids=str)
def test_packed_genotypes(response, options, tmp_path):
    bed_reader = pytest.importorskip("bed_reader")
    X, y, Z = confounded(203, 40)
    X = np.where(X > 2.2, np.nan, np.digitize(X, [0, 1]))
    bed_reader.to_bed(tmp_path / "g.bed", X)
    y = pd.Series(RESPONSES[response](y)).where(np.arange(203) % 11 > 0)
    options = {name: Z if value == "Z" else value for name, value in options.items()}
    expected = smooth(X, y, pvalues=True, **options)
    packed = smooth(tmp_path / "g.bed", y, pvalues=True, match="position", **options)
    np.testing.assert_array_equal(packed.scores, expected.scores)
    np.testing.assert_array_equal(packed.pvalues, expected.pvalues)


@allows(MISSING_RESPONSE, CLASS_CODES)
@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_many_responses_are_each_scored_as_alone(kernel, adjusted):
    X, y, Z = mixed()
    Y = pd.DataFrame({name: change(y) for name, change in RESPONSES.items()})
    Y["partial"] = np.where(y > 4, np.nan, y)
    Y = Y.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2 if adjusted else 34))).add_prefix(
            "t"
        )
    )
    options = {"method": "smooth", "kernel": kernel, "adjust_for": Z if adjusted else None}
    results = fkf.screen_many(X, Y, pvalues=True, **options)
    for name in [*Y.columns[:7], Y.columns[-1]]:
        alone = fkf.screen(X, Y[name], pvalues=True, **options)
        assert_close(results[name].scores, alone.scores)
        np.testing.assert_allclose(results[name].pvalues, alone.pvalues, rtol=1e-6)


@allows(MISSING_RESPONSE, SMALL_GROUP)
@pytest.mark.parametrize("response", ["three classes", "20 classes"])
@pytest.mark.parametrize("case", ["rest", "reference", "adjusted", "omit"])
def test_each_group_is_scored_as_alone(response, case):
    X, y, Z = mixed(240)
    y = pd.Series(RESPONSES[response](y))
    reference = y.min() if case == "reference" else None
    options = {"method": "smooth", "pvalues": True, "directions": True}
    options |= {"adjusted": {"adjust_for": Z["batch"]}, "omit": {"missing": "omit"}}.get(case, {})
    results = fkf.screen_groups(sparse.csr_array(X), y, 32, reference=reference, **options)
    for key in list(results)[-2:]:
        inside = (y == key).where(y.isin([key, reference]) | (reference is None))
        expected = fkf.screen(X, inside, 32, **options).to_frame().set_index("index").sort_index()
        table = results[key].to_frame().set_index("index").sort_index()
        for name in ("score", "pvalue", "trend_sign", "trend_share", "curvature_share"):
            np.testing.assert_allclose(table[name], expected[name], rtol=1e-6, atol=1e-8)
