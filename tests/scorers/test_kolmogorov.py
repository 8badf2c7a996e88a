"""Every path through both kernels, against the slow reference."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.slicing.schemes import slice_response
from tests.reference import counted_scores, reference_scores
from tests.support import long_except
from tests.warned import CLASS_LEFT_OUT, MISSING_RESPONSE, SMALL_SLICE, allows

KERNELS = ["numpy", "numba"]


def scorer(slicing, kernel, missing="lowest"):
    options = ScoreOptions(kernel=kernel, missing=missing)
    return KolmogorovScorer(slicing.layout, slicing.used, options, kernel)


def scores(X, slicing, missing="lowest"):
    """The scores, once both kernels have agreed to the last bit."""
    first, second = (scorer(slicing, kernel, missing)(X) for kernel in KERNELS)
    np.testing.assert_array_equal(first, second)  # The counts of missing values too.
    return first["score"]


def neighbours(dtype):
    one, info = dtype(1), np.finfo(dtype)
    near = [one, np.nextafter(one, dtype(2)), np.nextafter(one, dtype(0)), info.smallest_subnormal]
    return [sign * v for v in [*near, 0.0, info.max, np.inf, np.nan] for sign in (1, -1)]


AWKWARD = {
    np.float32: neighbours(np.float32),
    np.float64: neighbours(np.float64),
    np.int64: [2**53 + k for k in range(4)] + [-(2**63), -(2**63) + 1, 2**63 - 1, 2**63 - 2, 0],
    np.uint64: [0, 1, 2**63 - 1, 2**63, 2**63 + 1, 2**64 - 2, 2**64 - 1],
}


@st.composite
def small_problems(draw):
    sizes = draw(st.lists(st.sampled_from([1, 2, 3, 7, 40]), min_size=2, max_size=4))
    y = np.array(draw(st.permutations(np.repeat(np.arange(len(sizes)), sizes).tolist())))
    cuts = [list(range(1, len(sizes))), [1]]
    dtype = draw(st.sampled_from(list(AWKWARD)))
    values = st.sampled_from([dtype(value) for value in AWKWARD[dtype]])
    X = draw(arrays(dtype, (len(y), 2), elements=values, fill=st.nothing()))
    return X, slice_response(y, cuts=cuts, min_slice_size=1)


@allows(SMALL_SLICE)
@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(small_problems(), st.sampled_from(["lowest", "omit"]))
def test_scores_equal_the_exact_pairwise_statistic(problem, missing):
    X, slicing = problem
    expected = reference_scores(X, slicing, missing)
    np.testing.assert_array_equal(scores(X, slicing, missing), expected)
    np.testing.assert_array_equal(scores(scipy.sparse.csc_array(X), slicing, missing), expected)
    np.testing.assert_allclose(counted_scores(X, slicing, missing), expected, rtol=0, atol=1e-12)


def hard_columns(rng, y, dtype):
    n = len(y)
    normal, some = rng.normal(size=n), rng.random(n) < 0.3
    one_ulp = 1 + rng.integers(0, n, n) * np.finfo(dtype).eps
    columns = [
        *rng.normal(size=(3, n)),
        *(y, -y, y + normal, normal * (1 + (y > np.median(y)))),
        *(normal.round(1), rng.standard_cauchy(n), normal**9, np.exp(9 * normal), 1e6 + normal),
        *(one_ulp, np.where(some, one_ulp, normal), np.sort(normal), rng.poisson(0.2, n)),
        *(np.where(some, np.nan, normal), np.where(y > np.median(y), np.nan, normal)),
        *(np.where(some, normal, 0), np.where(some, np.inf, -np.abs(normal))),
        *(np.zeros(n), np.full(n, np.nan), rng.choice(neighbours(dtype), n)),
        np.ldexp(rng.choice([-1.0, 1.0], n), rng.integers(-140, 120, n)),
    ]
    return np.array(columns, dtype).T


RESPONSES = {
    "continuous": lambda rng, n: (rng.normal(size=n), {}),
    "tied": lambda rng, n: (rng.exponential(size=n).round(1), {"response_type": "continuous"}),
    "lopsided": lambda rng, n: (rng.permutation(np.arange(n) < 3) * 1.0, {}),
    "classes": lambda rng, n: (
        rng.integers(0, min(100, n // 4), n),
        {"response_type": "categorical"},
    ),
    "crowd": lambda rng, n: (
        rng.integers(0, min(400, n // 3), n),
        {"response_type": "categorical"},
    ),
}


@allows(CLASS_LEFT_OUT, SMALL_SLICE)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("n", "response"),
    [
        (n, response)
        if n <= 700 or (n, response) == (6000, "continuous")
        else pytest.param(n, response, marks=pytest.mark.long)
        for n in (17, 200, 700, 1500, 6000)
        for response in RESPONSES
    ],
)
def test_every_height_layout_and_policy(n, dtype, response):
    rng = np.random.default_rng(n)
    y, options = RESPONSES[response](rng, n)
    X, slicing = hard_columns(rng, y, dtype), slice_response(y, **options)
    for missing in ("lowest", "omit"):
        found = scores(X, slicing, missing)
        np.testing.assert_allclose(found, counted_scores(X, slicing, missing), rtol=0, atol=1e-12)
        strided = np.repeat(X, 2, axis=1)[:, ::2]
        for form in (np.ascontiguousarray(X), strided, scipy.sparse.csr_array(X)):
            np.testing.assert_array_equal(scores(form, slicing, missing), found)


@pytest.mark.long
def test_columns_tall_enough_to_split_buckets_again():
    rng = np.random.default_rng(0)
    y = rng.normal(size=60_000)
    X, slicing = hard_columns(rng, y, np.float32), slice_response(y, slices=[2, 7])
    np.testing.assert_allclose(scores(X, slicing), counted_scores(X, slicing), rtol=0, atol=1e-12)


@allows(SMALL_SLICE)
def test_the_network_sorts_every_height():
    rng = np.random.default_rng(0)
    for n in [*range(4, 140), 255, 256, 257, 513, 1023]:
        slicing = slice_response(np.arange(n) % 2)
        X = rng.integers(0, n, (n, 17)).astype(np.float32)
        assert scores(X, slicing).shape == (17,)  # The kernels share no sorting code.


@pytest.mark.parametrize("levels", [2, 3, 90])
@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", ">i2", "u2", "i4", ">u4", ">i8", "f2", ">f4", ">f8", "g", "M8[s]"]
)
def test_every_dtype_scores_as_its_order(dtype, levels):
    rng = np.random.default_rng(1)
    slicing = slice_response(rng.normal(size=300))
    X = rng.integers(0, 2 if dtype == "?" else levels, (300, 5))
    expected = counted_scores(X, slicing)
    np.testing.assert_allclose(scores(X.astype(dtype), slicing), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("missing", ["lowest", "omit"])
@pytest.mark.parametrize("outlier", [2, 7])
def test_few_values_with_one_that_the_sample_misses(missing, outlier):
    rng = np.random.default_rng(2)
    slicing = slice_response(rng.normal(size=500))
    X = rng.choice([np.nan, -0.0, 0, 1, 2], (500, 6))
    X[1::12, 1] = outlier
    expected = counted_scores(X, slicing, missing)
    np.testing.assert_allclose(scores(X, slicing, missing), expected, rtol=0, atol=1e-12)


def test_masks_and_missing_dates_are_missing():
    rng = np.random.default_rng(3)
    slicing = slice_response(rng.normal(size=90))
    X, gone = rng.integers(0, 50, (90, 4)), rng.random((90, 4)) < 0.2
    expected = scores(np.where(gone, np.nan, X), slicing, "omit")
    dates = np.where(gone, np.datetime64("NaT", "ns"), (X + 2**60).astype("M8[ns]"))
    for form in (np.ma.array(X + 2**60, mask=gone), dates):
        np.testing.assert_array_equal(scores(form, slicing, "omit"), expected)


def test_sparse_stored_zeros_and_duplicate_entries():
    rng = np.random.default_rng(4)
    slicing = slice_response(rng.normal(size=80))
    data, rows = rng.integers(-2, 3, 120).astype(float), rng.integers(0, 80, 120)
    X = scipy.sparse.csc_array((data, rows, [0, 60, 60, 120]), shape=(80, 3))
    np.testing.assert_array_equal(scores(X, slicing), reference_scores(X.toarray(), slicing))
    assert X.nnz == 120  # The input is left as it was.


@allows(CLASS_LEFT_OUT, MISSING_RESPONSE, SMALL_SLICE)
@pytest.mark.long
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("response", ["continuous", "classes", "crowd"])
@pytest.mark.parametrize(("n", "width"), [(200, 6000), (3000, 400), (200_000, 3)])
def test_workspace_stays_within_its_projection(kernel, response, n, width):
    rng = np.random.default_rng(5)
    y, options = RESPONSES[response](rng, n)
    y = np.where(np.arange(n) == 0, np.nan, y)
    X = rng.normal(size=(n, width)).round(2)
    X[X > 1.5] = np.nan
    score = scorer(slice_response(y, **options), kernel, "omit")
    score(X[:, :1])
    for block in (X, scipy.sparse.csc_array(np.where(np.abs(X) < 1, 0, X))):
        stored = n if block is X else block.nnz / width
        tracemalloc.start()
        records = score(block)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        allowed = score.workspace(min(width, score.panel_width(stored)), stored, 8)
        assert peak - records.nbytes <= allowed


@allows(SMALL_SLICE)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("response", ["continuous", "tied", "lopsided"])
@pytest.mark.parametrize(("n", "dtype"), [(17, "f4"), (700, "f8"), (6000, "f4"), (6000, "f8")])
def test_no_score_is_above_its_ceiling(n, dtype, response, kernel):
    rng = np.random.default_rng(n)
    y, options = RESPONSES[response](rng, n)
    X, score = (
        hard_columns(rng, y, np.dtype(dtype).type),
        scorer(slice_response(y, **options), kernel),
    )
    records = score(X)
    for form in (X, np.ascontiguousarray(X)):
        ceilings = score.ceilings(form)
        assert (ceilings.scores >= records["score"]).all()
        np.testing.assert_array_equal(ceilings.missing, records["missing"])


@pytest.mark.parametrize("n", long_except([300, 5000], 300))
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u1", 0, 256),
        ("i1", -128, 128),
        ("u2", 0, 40),
        ("i2", -9, 3000),
        ("i4", 0, 20),
        ("i4", 2**30, 2**30 + 999),
        ("i4", -(2**31), 2**31),
        ("i8", 2**60, 2**60 + 999),
    ],
)
def test_whole_numbers_of_every_range(n, dtype, low, high):
    rng = np.random.default_rng(6)
    slicing, X = slice_response(rng.normal(size=n)), rng.integers(low, high, (n, 19), dtype)
    for form in (X, np.asfortranarray(X)):
        np.testing.assert_allclose(
            scores(form, slicing), counted_scores(X, slicing), rtol=0, atol=1e-12
        )


@pytest.mark.parametrize("n", long_except([400, 5000], 400))
def test_more_schemes_and_cells_than_one_search_holds(n):
    rng = np.random.default_rng(7)
    y = rng.normal(size=n)
    slicing, X = slice_response(y, slices=range(2, 40)), hard_columns(rng, y, np.float32)[:, 2::3]
    for form in (X, scipy.sparse.csc_array(X)):
        np.testing.assert_allclose(
            scores(form, slicing), counted_scores(X, slicing), rtol=0, atol=1e-12
        )


@allows(MISSING_RESPONSE)
@pytest.mark.parametrize("missing", ["lowest", "omit"])
@pytest.mark.parametrize("n", [203, 1500])
def test_packed_genotypes_score_as_their_counts(n, missing):
    rng = np.random.default_rng(8)
    codes = rng.integers(0, 256, (150, -(-n // 4)), np.uint8)
    codes[:4] = [[0], [0b01010101], [0b10101010], [255]]
    X = np.array([2, np.nan, 1, 0])[
        codes.T[np.arange(n) // 4] >> (np.arange(n) % 4 * 2)[:, None] & 3
    ]
    for y in (rng.normal(size=n), np.where(rng.random(n) < 0.1, np.nan, rng.random(n) < 0.3)):
        score = scorer(slicing := slice_response(y), "numpy", missing)
        found = score(Packed(codes, np.arange(n)))
        np.testing.assert_array_equal(found, score(X))
        np.testing.assert_allclose(
            found["score"], counted_scores(X, slicing, missing), rtol=0, atol=1e-12
        )


@pytest.mark.parametrize("n", [799, 801, 1013, 2999])
@pytest.mark.parametrize("width", [15, 33, 49])
def test_slices_of_two_sizes_in_every_lane(n, width):
    rng = np.random.default_rng(n)
    y = rng.normal(size=n)
    X = rng.normal(size=(n, width)) + y[:, None] * rng.choice([0, 1, -50], width)
    X[:, ::3] = X[:, ::3].round(1)
    slicing = slice_response(y)
    np.testing.assert_allclose(scores(X, slicing), counted_scores(X, slicing), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("slices", [None, [3, 60, 200]])
@pytest.mark.parametrize(
    ("n", "width"), [(1000, 4000), pytest.param(200_000, 3, marks=pytest.mark.long)]
)
def test_ceilings_and_many_slices_stay_within_the_projection(kernel, slices, n, width):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(n, width))
    score = scorer(slice_response(rng.normal(size=n), slices=slices), kernel)
    for call in (score.ceilings, score):
        call(X[:, :1])
        tracemalloc.start()
        call(X[:, : score.panel_width(n)])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= score.workspace(min(width, score.panel_width(n)), n, 8)
