"""Each way in which an exact ranking misleads draws one warning, whose advice works."""

import re

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.operations.models import MODELS
from tests.support import problem, tecator
from tests.warned import (
    CLASS_CODES,
    CLASS_LEFT_OUT,
    COMMON_VALUE,
    LARGE_TIE,
    RARE_SLICE,
    RESPONSE_AS_FEATURE,
    SMALL_SLICE,
    SORTED_LABELS,
    allows,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warned(result, pattern):
    (message,) = [text for text in result.warnings if "smallest slice has" not in text]
    return re.search(pattern, message) or pytest.fail(message)


@allows(CLASS_CODES, SMALL_SLICE)
@pytest.mark.parametrize("sizes", [[11] * 15, [900 // (k + 1) for k in range(25)], [40, 4, 30, 50]])
def test_class_codes_sliced_as_continuous(rng, sizes):
    y = np.repeat(np.arange(len(sizes)) + 1, sizes)
    X = rng.normal(size=(len(y), 30))
    warned(fkf.screen(X, y), "whole numbers 1 to.*--response-type categorical")
    assert "whole numbers" not in str(fkf.screen(X, y, response_type="continuous").warnings)


def test_counts_ages_and_ranks_are_no_codes(rng):
    responses = [rng.poisson(mean, n) for mean in (1, 4, 30) for n in (200, 5000) for _ in range(5)]
    for y in [*responses, rng.integers(18, 90, 500), np.arange(100)]:
        assert "whole numbers" not in str(fkf.screen(rng.normal(size=(len(y), 2)), y).warnings)


@allows(LARGE_TIE, SMALL_SLICE)
@pytest.mark.parametrize(("classes", "size"), [(2, 3), (40, 3)])
def test_a_cut_off_in_a_large_tie(rng, classes, size):
    y = np.repeat([f"k{k}" for k in range(classes)], size)
    X = rng.normal(size=(len(y), 2000))
    X[:, -5:] += 30 * np.repeat(np.arange(classes), size)[:, None]
    result = fkf.screen(X, y, 5)
    warned(result, f"{result.tied_at_cutoff:,} columns tie at the cut-off.*--method dcs")
    assert result.selected.max() < 1995 == fkf.screen(X, y, 5, method="dcs").selected.min()


@allows(CLASS_LEFT_OUT, RARE_SLICE)
def test_a_rare_class(rng):
    y = np.repeat(["a", "b", "rare"], [1000, 995, 5])
    X = rng.normal(size=(2000, 1000))
    X[:, :5] += 0.5 * (y == "a")[:, None]
    result = fkf.screen(X, y, 5)
    least = int(warned(result, r"class has 5 of 2,000 rows.*--min-slice-size (\d+)")[1])
    assert (result.selected >= 5).sum() >= 3  # Noise has most of the places.
    assert fkf.screen(X, y, 5, min_slice_size=least).selected.max() < 5


@allows(SORTED_LABELS)
def test_labels_whose_sorted_order_hides_their_effect(rng, tmp_path):
    level = rng.integers(0, 20, 1000)
    y = level % 2
    frame = pd.DataFrame(
        {
            "weak": rng.normal(size=1000) + 0.6 * y,
            "town": [f"t{k:02}" for k in level],
            "postcode": [f"z{k}" for k in rng.integers(0, 300, 1000)],
        }
    )
    frame.assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    plain = fkf.screen(frame, y)
    warned(plain, "labels of 'town' count.*--label-order response")
    assert plain.selected_names[0] == "weak"
    for data, response in ((frame, y), (tmp_path / "t.csv", "y")):
        better = fkf.screen(data, response, label_order="response")
        assert not better.warnings and better.scores[0] == plain.scores[0]
        assert better.scores[1] == 1 and better.scores[2] < 0.12  # Many labels alone gain nothing.
    mark = fkf.plots.plot_feature(better).lines[-1]
    assert np.ptp(mark.get_ydata()) == 1
    selector = fkf.FusedKolmogorovFilter(1, label_order="response").fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["town"]
    with pytest.raises(fkf.InputError, match="p-values do not hold"):
        fkf.screen(frame, y, label_order="response", fdr=0.05)


@allows(COMMON_VALUE)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_response_that_is_mostly_one_value(rng, sign):
    X = rng.normal(size=(1000, 500))
    y = sign * np.where(rng.random(1000) < 0.9, 0, np.exp(X[:, 7]))
    result = fkf.screen(X, y)
    cuts = warned(result, r"of the response is -?0, .*--cuts (\S+)\)")[1]
    better = fkf.screen(X, y, cuts=[float(cut) for cut in cuts.split(",")])
    assert result.selected[0] != 7 == better.selected[0] and not better.warnings


@allows(RESPONSE_AS_FEATURE)
def test_the_response_among_the_features():
    X, y = problem(90)
    table = pd.DataFrame(X).add_prefix("g").assign(y=y)
    warned(
        fkf.FusedKolmogorovFilter(2).fit(table, table["y"]).result_, "'y' holds the response's own"
    )
    warned(fkf.screen(np.c_[X, y].astype(np.float32), y), "'x40' holds.*--exclude")
    labels = np.where(y > 0, "up", "down")
    warned(fkf.screen(table[["g0"]].assign(copy=labels), labels), "'copy' holds")
    assert not fkf.screen(X, np.exp(X[:, 0])).warnings  # A perfect predictor is no copy.


def test_the_papers_models_and_tecator_draw_none():
    assert not fkf.screen(*tecator()).warnings
    for model in MODELS:
        for seed in range(3):
            X, y, _ = fkf.simulate(model, 200, 2000, seed=seed)
            said = fkf.screen(X, y).warnings
            assert not [
                text for text in said if not re.match("The smallest slice has . row|Left out", text)
            ]
