"""P-values draw one warning where rows are not independent, and none where they are."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fkf_dask as fkf
from tests.support import annotated, tecator

QUICK = {"pvalues": True, "permutations": 999, "kernel": "numpy"}


def series(rng, n, p, memory=0.9):
    return lfilter([1], [1, -memory], rng.normal(size=(n, p)), axis=0)


def donors(rng, effect, n_donors=20, cells=40, p=30):
    donor = rng.permutation(np.repeat(np.arange(n_donors), cells))
    X = rng.normal(size=(len(donor), p)) + effect * rng.normal(size=(n_donors, p))[donor]
    return X, donor


def one_warning(pattern, function, *arguments, **options):
    with pytest.warns(fkf.ScreeningWarning, match=pattern) as caught:
        result = function(*arguments, **options)
    assert len(caught) == 1 and len(result.warnings) == 1
    return result


@pytest.mark.parametrize("kind", ["series", "time", "regimes"])
def test_autocorrelated_rows_and_the_remedy(kind):
    rng = np.random.default_rng(0)
    X, y = series(rng, 600, 40), series(rng, 600, 1)[:, 0]
    response = {"series": y, "time": np.arange(600), "regimes": y > 0}[kind]
    one_warning("Neighbouring rows are alike.*Difference", fkf.screen, X, response, **QUICK)
    assert not fkf.screen(X, response).warnings  # Without p-values, nothing is claimed.
    assert not fkf.screen(np.diff(X, axis=0), np.diff(y), **QUICK).warnings


def test_groups_and_many_responses_say_it_once():
    rng = np.random.default_rng(1)
    X, Y = series(rng, 600, 40), series(rng, 600, 2)
    one_warning("^Neighbouring", fkf.screen_groups, X, np.digitize(Y[:, 0], [-1, 1]), fdr=0.05)
    Y[:, 1] = rng.permutation(Y[:, 1])
    one_warning("^For 'y0': Neighbouring", fkf.screen_many, X, Y > 0, fdr=0.05)


@pytest.mark.parametrize("response", ["disease", "age"])
def test_cells_of_a_few_donors_and_the_remedy(response):
    rng = np.random.default_rng(2)
    X, donor = donors(rng, effect=0.5)
    obs = pd.DataFrame({"donor": [f"d{k}" for k in donor], "disease": donor % 2 == 0})
    obs["age"] = rng.uniform(20, 80, 20)[donor]
    words = "constant within each of the 20 values of 'donor'.*pseudobulk"
    one_warning(words, fkf.screen, annotated(X, obs.rename(index=str)), response, **QUICK)
    table = pd.DataFrame(X).add_prefix("g").join(obs[["donor", response]])
    with pytest.warns(fkf.ScreeningWarning, match=f"{words}|labels of 'donor' count") as caught:
        fkf.screen(table, response, **QUICK)  # Here the donor is a feature, with its own warning.
    assert len(caught) == 2
    bulk = table.groupby("donor").mean()
    assert not fkf.screen(bulk, response, **QUICK).warnings


def test_rows_grouped_by_a_donor_that_no_column_names():
    X, donor = donors(np.random.default_rng(3), effect=0.5)
    order = np.argsort(donor)
    one_warning("grouped by subject", fkf.screen, X[order], donor[order] % 2, fdr=0.05)


def test_clusters_without_an_effect_and_a_second_name_for_the_response_draw_none():
    rng = np.random.default_rng(4)
    X, donor = donors(rng, effect=0)
    X[:, :10] += (donor % 4)[:, None]
    obs = pd.DataFrame(
        {"plate": donor, "kind": donor % 4, "name": np.take(list("abcd"), donor % 4)}
    )
    assert not fkf.screen(annotated(X, obs.rename(index=str)), "kind", **QUICK).warnings


@pytest.mark.parametrize("noise", [1, 0.01])
@pytest.mark.parametrize("classes", [False, True])
def test_independent_rows_that_are_sorted_by_the_response_draw_none(noise, classes):
    rng = np.random.default_rng(5)
    y = np.sort(rng.normal(size=500))
    y = np.digitize(y, [-1, 0, 1]) if classes else y
    X = np.c_[y, y**2, np.sin(2 * y), 0 * y].repeat(8, axis=1) + noise * rng.normal(size=(500, 32))
    assert not fkf.screen(X, y, **QUICK).warnings


def test_one_autocorrelated_side_or_an_adjusted_batch_draws_none():
    rng = np.random.default_rng(6)
    assert not fkf.screen(series(rng, 600, 40), rng.normal(size=600), **QUICK).warnings
    assert not fkf.screen(rng.normal(size=(600, 40)), series(rng, 600, 1)[:, 0], **QUICK).warnings
    batch = np.repeat(list("abcdef"), 100)
    shifts = np.repeat(rng.normal(size=(6, 41)), 100, axis=0) + rng.normal(size=(600, 41))
    assert not fkf.screen(shifts[:, 1:], shifts[:, 0], adjust_for=batch, **QUICK).warnings


def test_tecator_draws_none():
    X, y = tecator()
    assert not fkf.screen(X, y, pvalues=True, permutations=1999).warnings
