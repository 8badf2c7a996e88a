"""A rare class's noise draws a warning where it takes the top, and the advice works."""

import re

import numpy as np
import pytest

import fkf_dask as fkf


def imbalanced(shares, shift=0.25, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(np.arange(len(shares)), 20 * np.array(shares)))
    X = rng.normal(size=(len(y), 300))
    X[:, :10] += shift * (y == 1)[:, None]
    return X, np.take(list("abcde"), y)


@pytest.mark.parametrize("shares", [(60, 25, 12, 3), (60, 25, 14, 1), (60, 25, 11, 3, 1)])
@pytest.mark.long
def test_the_noise_of_the_smallest_class_takes_the_top(shares):
    counts = []
    for seed in range(5):
        X, y = imbalanced(shares, seed=seed)
        with pytest.warns(fkf.ScreeningWarning, match="smallest class.*screen_groups") as caught:
            plain = fkf.screen(X, y, 10)
        assert len(caught) == 1
        least = int(re.search(r"--min-slice-size (\d+)", plain.warnings[0])[1])
        with pytest.warns(fkf.ScreeningWarning, match="Left out"):
            without = fkf.screen(X, y, 10, min_slice_size=least)
        results = (plain, without, fkf.screen_groups(X, y, 10)["b"])
        counts.append([np.count_nonzero(result.selected < 10) for result in results])
    plain, without, by_group = np.mean(counts, axis=0)
    assert plain < 4 and without > plain + 3 and by_group > 8


def test_clear_columns_and_even_classes_draw_none():
    assert not fkf.screen(*imbalanced((60, 25, 12, 3), shift=1), 10).warnings
    assert not fkf.screen(*imbalanced((40, 25, 20, 15), shift=0), 10).warnings
    assert not fkf.screen(*imbalanced((97, 3), shift=0), 10).warnings
