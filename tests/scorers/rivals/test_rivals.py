"""Each rival against an independent implementation, or a direct solve of its definition."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, stats
from scipy.interpolate import BSpline
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance

import fkf_dask as fkf

RIVALS = ["sis", "rcs", "dcs", "nis", "qa", "els"]


def problem(n=101):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(n, 3)), rng.standard_cauchy(n), rng.normal(size=n).round()]
    X = np.c_[X, rng.integers(0, 2, n), rng.exponential(size=n) ** 3]
    return X, X[:, 0] + X[:, 1] ** 2 + rng.normal(size=n)


def check(method, X, y, reference, rtol=1e-9, **options):
    scores = fkf.screen(X, y, method=method, **options).scores
    np.testing.assert_allclose(scores, [reference(x) for x in X.T], rtol=rtol, atol=rtol / 10)


def test_sis_is_pearson():
    X, y = problem()
    check("sis", X, y, lambda x: abs(stats.pearsonr(x, y).statistic))


def test_sis_on_counts_is_the_poisson_deviance():
    X, _ = problem()
    y = np.random.default_rng(1).poisson(np.exp(X[:, 0]))

    def reference(x):
        x = stats.zscore(x)[:, None]
        fitted = PoissonRegressor(alpha=0, tol=1e-10, max_iter=999).fit(x, y).predict(x)
        return len(y) * (
            mean_poisson_deviance(y, 0 * y + y.mean()) - mean_poisson_deviance(y, fitted)
        )

    check("sis", X, y, reference, 1e-6, response_type="count")


@pytest.mark.parametrize("classes", [2, 4])
def test_sis_on_classes_is_the_multinomial_deviance(classes):
    X, y = problem()
    y = y.argsort().argsort() * classes // len(y)

    def reference(x):
        x = stats.zscore(x)[:, None]
        model = LogisticRegression(C=np.inf, tol=1e-12, max_iter=9999).fit(x, y)
        return 2 * len(y) * (stats.entropy(np.bincount(y)) - log_loss(y, model.predict_proba(x)))

    check("sis", X, y, reference, 1e-6)


def test_sis_reaches_the_whole_deviance_on_separated_classes():
    y = np.arange(40) // 20
    score = fkf.screen(np.arange(40.0)[:, None], y, method="sis").scores[0]
    assert score == pytest.approx(80 * np.log(2))


@pytest.mark.parametrize("n", [101, 1100])
def test_rcs_is_kendall(n):
    X, y = problem(n)
    X[3, 0], y = np.inf, y.round(1)
    check("rcs", X, y, lambda x: abs(stats.kendalltau(x, y).statistic))


def distance_correlation(x, Y):
    def centred(points):
        d = np.linalg.norm(points[:, None] - points, axis=2)
        return d - d.mean(0) - d.mean(1)[:, None] + d.mean()

    A, B = centred(x[:, None]), centred(Y)
    return np.sqrt((A * B).mean() / np.sqrt((A * A).mean() * (B * B).mean()))


@pytest.mark.parametrize("n", [64, 101])
def test_dcs_is_the_distance_correlation(n):
    X, y = problem(n)
    y, classes = y.round(1), np.arange(n) % 3
    check("dcs", X, y, lambda x: distance_correlation(x, y[:, None]))
    check("dcs", X, classes, lambda x: distance_correlation(x, np.eye(3)[classes]))


def splines(x, degree):
    if len(levels := np.unique(x)) == 2:
        return 1.0 * (x[:, None] == levels)
    knots = np.r_[[x.min()] * degree, np.quantile(x, [0, 1 / 3, 2 / 3, 1]), [x.max()] * degree]
    return BSpline.design_matrix(x, knots, degree).toarray()


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_nis_is_the_spline_fit(degree):
    X, y = problem()

    def reference(x):
        basis = splines(x, degree)
        return (basis @ np.linalg.lstsq(basis, y)[0]).var() / y.var()

    check("nis", X, y, reference, spline_degree=degree)


def test_the_degree_is_3_by_default_and_belongs_to_a_checkpoint(tmp_path):
    X, y = problem()
    cubic, named, linear = (
        fkf.screen(X, y, method="nis", checkpoint=tmp_path, **options)
        for options in ({}, {"spline_degree": 3}, {"spline_degree": 1})
    )
    assert named.run["blocks_reused"] and not linear.run["blocks_reused"]
    assert not np.allclose(cubic.scores, linear.scores)
    with pytest.raises(fkf.InputError, match="spline_degree belongs to 'nis' and 'qa'"):
        fkf.screen(X, y, spline_degree=1)
    with pytest.raises(fkf.InputError, match="from 1 to 5"):
        fkf.screen(X, y, method="nis", spline_degree=0)


@pytest.mark.parametrize(("level", "degree"), [(0.5, 3), (0.75, 3), (0.5, 1), (0.75, 1)])
def test_qa_is_the_linear_programme(level, degree):
    X, y = problem()
    n = len(y)

    def reference(x):
        basis = splines(x, degree)
        k = basis.shape[1]
        solved = optimize.linprog(
            np.r_[np.zeros(k), np.full(n, level), np.full(n, 1 - level)],
            A_eq=np.c_[basis, np.eye(n), -np.eye(n)],
            b_eq=y,
            bounds=[(None, None)] * k + [(0, None)] * 2 * n,
        )
        return np.mean((basis @ solved.x[:k] - np.quantile(y, level)) ** 2)

    # On the tied columns a quantile fit is not unique.
    check("qa", X[:, [0, 1, 2, 3, 6]], y, reference, 1e-5, quantile=level, spline_degree=degree)


def test_els_is_the_empirical_likelihood_ratio():
    X, y = problem()

    def reference(x):
        g = (x - x.mean()) * (y - y.mean())
        ends = np.array([-1 / g.max(), -1 / g.min()]) * (1 - 1e-9)
        weights = 1 / (len(g) * (1 + g * optimize.brentq(lambda t: (g / (1 + t * g)).sum(), *ends)))
        assert weights.sum() == pytest.approx(1)
        return -2 * np.log(len(g) * weights).sum()

    check("els", X, y, reference, 1e-8)
    with pytest.warns(fkf.ScreeningWarning, match="'x7' holds the response's own values"):
        assert fkf.screen(np.c_[X, y], y, 1, method="els").selected == [X.shape[1]]


@pytest.mark.parametrize("method", RIVALS)
def test_rivals_run_on_the_same_engine(method, tmp_path):
    X, y = problem()
    X = np.c_[X, np.ones(len(X))]
    expected = fkf.screen(X, y, method=method).scores
    assert expected[-1] == 0 and np.isfinite(expected).all()
    fkf.convert(X, tmp_path / "X.zarr", y)
    stored = fkf.screen(tmp_path / "X.zarr", method=method, checkpoint=tmp_path / "kept")
    np.testing.assert_allclose(stored.scores, expected, rtol=1e-9)
    sparse = fkf.screen(scipy.sparse.csr_array(X), y, method=method)
    np.testing.assert_allclose(sparse.scores, expected, rtol=1e-9)
    stored.save(tmp_path / "result.zarr")
    assert f"by method {method}" in repr(fkf.load_result(tmp_path / "result.zarr"))
    X[5, 2] = np.nan
    with pytest.raises(fkf.InputError, match=r"'x2' .* missing"):
        fkf.screen(X, y, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"slices": [3]},
        {"cuts": [[0]]},
        {"per_scheme": True},
        {"kernel": "numba"},
        {"missing": "omit"},
        {"fdr": 0.1},
        {"quantile": 0.3},
    ],
)
def test_an_option_that_a_method_cannot_honour_is_an_error(options):
    with pytest.raises(fkf.InputError, match=next(iter(options))):
        fkf.screen(*problem(), method="sis", **options)


@pytest.mark.parametrize("method", ["rcs", "nis", "qa", "els"])
def test_methods_for_numbers_refuse_classes(method):
    with pytest.raises(fkf.InputError, match="3 classes"):
        fkf.screen(problem()[0], np.arange(101) % 3, method=method)
