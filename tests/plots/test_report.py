import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fkf_dask as fkf
from tests.pages import (
    CURVES,
    POSITIONS,
    QQ,
    RANKS,
    SELECTED,
    SET_UP,
    TITLE,
    checked_report,
    curves,
    written_report,
)
from tests.support import TECATOR, forked, problem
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
    assert "<script" not in page.source and "<i>" not in page.source
    assert "&lt;i&gt;lone" in page.source and "<i>lone" in page["Warnings"].text
    assert set(page[SELECTED].table["name"][:2]) == {f"{HOSTILE}3", f"{HOSTILE}5"}
    assert page.pictures == [RANKS, POSITIONS, *curves(result.selected[:4])]
    assert [link[:14] for link in page.links] == ["data:image/png"] * 6
    assert len(set(page.links)) == 6


@allows(FEW_PERMUTATIONS)
@pytest.mark.parametrize(
    ("options", "pictures", "heading", "words"),
    [
        ({"fdr": 1e-9, "permutations": 99}, [RANKS, POSITIONS, QQ], TITLE, "Selected 0 of 40"),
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
