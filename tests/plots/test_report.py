import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from matplotlib.figure import Figure
from scipy.stats import chi2

import fkf_dask as fkf
from fkf_dask.plots.chance import best_by_chance
from tests.pages import (
    CURVES,
    POSITIONS,
    QQ,
    RANKS,
    SELECTED,
    SET_UP,
    checked_report,
    curves,
    written_report,
)
from tests.support import TECATOR, forked, long_except, problem
from tests.warned import FEW_PERMUTATIONS, MISSING_VALUES, allows

HOSTILE = '<script>alert("$\\x^$")</script>'


def test_the_page_is_self_contained_and_escaped(tmp_path):
    X, y = problem()
    labels = np.where(y > 0, HOSTILE, "plain").astype(object)
    labels[0] = "<i>lone"
    with pytest.warns(fkf.ScreeningWarning, match="<i>lone"):
        result = fkf.screen(pd.DataFrame(X).add_prefix(HOSTILE), labels)
    result.save(tmp_path / "r.zarr")
    forked("report", tmp_path / "r.zarr")
    page = checked_report(tmp_path / "r.html", result)
    assert page.source.count("<script") == 1 and "<i>" not in page.source
    assert "&lt;i&gt;lone" in page.source and "<i>lone" in page["Warnings"].text
    assert set(page[SELECTED].table["name"][:2]) == {f"{HOSTILE}3", f"{HOSTILE}5"}
    assert page.pictures == [RANKS, POSITIONS, *curves(result.selected[:4])]
    images = {link for link in page.links if not link.startswith("#")}
    assert [link[:14] for link in images] == ["data:image/png"] * 6


@allows(FEW_PERMUTATIONS)
@pytest.mark.parametrize(
    ("options", "pictures", "heading", "words"),
    [
        (
            {"fdr": 1e-9, "permutations": 99},
            [RANKS, POSITIONS, QQ],
            SELECTED,
            "with a p-value of 0.01 and a q-value of",
        ),
        ({"method": "sis"}, [RANKS, POSITIONS], SET_UP, "by sure independence screening"),
        ({"keep_top": 0}, [RANKS, POSITIONS], CURVES, "keeps no feature's values"),
    ],
)
def test_pages_with_less_to_show(tmp_path, options, pictures, heading, words):
    page = written_report(fkf.screen(*problem(), **options), tmp_path)
    assert page.pictures == pictures
    assert words in page[heading].text


def test_the_qq_plot_sets_sorted_pvalues_against_uniform_ones():
    X, y = problem(60, 9)
    result = fkf.screen(X, y > 0, pvalues=True)
    expected, observed = fkf.plots.plot_qq(result, Figure().subplots()).lines[1].get_data()
    np.testing.assert_allclose(10**-expected, np.arange(1, 10) / 10)
    np.testing.assert_allclose(10**-observed, np.sort(result.pvalues))
    for plot, words in ((fkf.plots.plot_qq, "no p-values"), (fkf.plots.plot_manhattan, "PLINK")):
        with pytest.raises(fkf.InputError, match=words):
            plot(fkf.screen(X, y))


def test_the_qq_plot_gives_the_inflation_factor():
    X, y = problem(60, 9)
    result = fkf.screen(X, y > 0, pvalues=True)
    expected = chi2.isf(np.median(result.pvalues), 1) / chi2.isf(0.5, 1)
    (text,) = fkf.plots.plot_qq(result, Figure().subplots()).texts
    assert text.get_text() == f"λ = {expected:.2f}"


def test_a_manhattan_plot_names_one_hit_of_each_peak_and_draws_the_usual_line(tmp_path):
    rng = np.random.default_rng(0)
    G = rng.binomial(2, 0.4, (300, 200)).astype(np.int8)
    G[:250, 21] = G[:250, 20]
    to_bed(
        tmp_path / "g.bed",
        G,
        {"bp_position": np.arange(200), "sid": [f"rs{j}" for j in range(200)]},
    )
    result = fkf.screen(
        tmp_path / "g.bed",
        G[:, 20] + G[:, 150] + 0.1 * rng.random(300),
        3,
        method="smooth",
        pvalues=True,
        match="position",
    )
    ax = fkf.plots.plot_manhattan(result, Figure().subplots())
    assert set(result.selected) == {20, 21, 150}
    assert {text.get_text() for text in ax.texts} == {"rs20", "rs150"}
    assert 10 ** -ax.lines[-1].get_ydata()[0] == pytest.approx(5e-8)


def test_a_dot_plot_brackets_each_groups_markers_and_a_cut_table_says_so(tmp_path):
    y = np.repeat(list("abc"), 30)
    X = problem(90, 70)[0]
    X[:, :6] += 5 * (y[:, None] == list("ccaabb"))
    results = fkf.screen_groups(X, y, 60, direction="up")
    ax = fkf.plots.plot_markers(results, 2, Figure().subplots())
    assert [(text.get_text(), text.xy[0]) for text in ax.texts] == [
        ("a", 0.5),
        ("b", 2.5),
        ("c", 4.5),
    ]
    assert "The table shows the first 50 of the 60." in written_report(results, tmp_path)["a"].text


@pytest.mark.parametrize("method", ["fkf", "smooth"])
@pytest.mark.parametrize(
    "case",
    long_except(
        [(100, 0, 100), (100, 0, 50_000), (3000, 2, 5000), (300, 5, 30_000)], (100, 0, 100)
    ),
)
def test_the_best_score_by_chance_is_that_of_real_noise(method, case):
    n, n_classes, p = case
    rng = np.random.default_rng(1)
    y = np.arange(n) % (n_classes or n)
    results = [
        fkf.screen(rng.random((n, p), np.float32), y, 1, method=method, top_only=True)
        for _ in range(15)
    ]
    median = np.median([result.to_frame()["score"][0] for result in results])
    assert best_by_chance(results[0]) == pytest.approx(median, rel=0.1 if method == "fkf" else 0.2)


def test_a_report_counts_the_features_that_beat_chance(tmp_path):
    page = written_report(fkf.screen(*problem(300, 1000), 2), tmp_path)
    assert "Among 1,000 independent features" in page["Scores"].text
    assert "score higher: 2 of 2." in page["Scores"].text


@pytest.mark.long
def test_the_page_says_in_words_how_the_run_was_set_up(tmp_path):
    options = {"exclude": ["water", "protein"], "delimiter": ",", "kernel": "numpy", "seed": 7}
    result = fkf.screen(TECATOR / "tecator.csv", "fat", fdr=0.05, permutations=4000, **options)
    section = written_report(result, tmp_path)[SET_UP]
    words = section.text
    for sentence in (
        "The data has 100 features and 215 rows. The response is 'fat'.",
        "Left out on request: 'water', 'protein'. It was read with delimiter ','.",
        "scored by the fused Kolmogorov filter. The response was taken as continuous.",
        "q-value of 0.05 or less were kept. P-values come from 4,000 permutations, with seed 7.",
        "with the NumPy kernel",
        f"fkf-dask {fkf.__version__}",
    ):
        assert sentence in words
    assert not section.rows and "_" not in words


@allows(MISSING_VALUES)
@pytest.mark.parametrize("missing", ["lowest", "omit"])
def test_the_marked_gap_is_the_statistic(missing):
    X, y = problem(90, 6)
    X[y > 0.5, 0], X[:9, 1], X[:, 2], X[:, 4] = np.nan, -np.inf, X[:, 2].round(), 1
    result = fkf.screen(X, y, per_scheme=True, missing=missing)
    for j in range(6):
        mark = fkf.plots.plot_feature(result, j, X[:, j], ax=Figure().subplots()).lines[-1]
        assert np.ptp(mark.get_ydata()) == pytest.approx(result.scheme_scores[j].max())


def test_many_columns_are_drawn_in_few_strokes_that_keep_the_peak():
    scores = np.random.default_rng(0).random(1_000_000)
    scores[654_321] = 3
    result = fkf.ScreeningResult(scores, np.array([654_321]), fkf.slice_response(range(60)))
    strokes = fkf.plots.plot_positions(result, Figure().subplots()).collections[0].get_segments()
    assert len(strokes) == 2000 and np.array(strokes)[:, :, 1].max() == 3
    assert fkf.plots.plot_ranks(result, Figure().subplots()).lines[0].get_ydata()[0] == 3
