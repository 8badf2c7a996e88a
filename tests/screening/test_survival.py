"""Screening against censored times."""

import pickle

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf
from tests import reference_survival as slow
from tests.pages import SET_UP, Page
from tests.releases import samples
from tests.support import FIXTURES, assert_same_on_a_cluster_and_resumed, forked, summary
from tests.warned import UNMATCHED_IDS, allows

METHODS = ["fkf", "smooth"]


def survival(n=120, p=12, censored=0.4, tied=False, seed=0):
    """High values of columns 0 and 1 shorten the time."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 3], X[:, 4] = X[:, 3].round(), np.maximum(X[:, 4] - 0.5, 0)
    true = rng.exponential(size=n) * np.exp(-X[:, 0] - X[:, 1])
    limits = rng.exponential(size=n)
    limits *= np.quantile(true / limits, 1 - censored)
    times = np.minimum(true, limits)
    return X, np.ceil(10 * times) if tied else times, true <= limits


def table(**options):
    X, times, events = survival(**options)
    frame = pd.DataFrame(X).add_prefix("g").assign(months=times, status=events * 1)
    return frame.set_axis([f"s{row}" for row in range(len(X))]).rename_axis("id")


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("censored", [0.2, 0.5, 0.8])
def test_scores_match_the_definition(censored, tied):
    X, times, events = survival(censored=censored, tied=tied)
    for method, literal in (("fkf", slow.filter_scores), ("smooth", slow.smooth_scores)):
        expected = literal(X, times, events)
        for data, kernel in ((X, "numpy"), (sparse.csc_array(X), "numba"), (np.exp(X), "numba")):
            result = fkf.screen(data, times**2, event=events, method=method, kernel=kernel)
            np.testing.assert_allclose(result.scores, expected, rtol=0, atol=1e-9)


def test_follow_up_that_ends_on_one_day_leaves_mass_beyond_it():
    X, times, events = survival(censored=0.01)
    for share in (0.3, 0.7):
        end = np.sort(times[events])[int(share * len(times))]
        seen, ended = np.minimum(times, end), events & (times <= end)
        result = fkf.screen(X, seen, event=ended)
        np.testing.assert_allclose(result.scores, slow.filter_scores(X, seen, ended), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tied", [False, True])
def test_without_censoring_it_is_a_continuous_response(method, tied):
    X, times, _ = survival(tied=tied)
    result = fkf.screen(X, times, event=np.ones(len(X), int), method=method)
    expected = fkf.screen(X, times, response_type="continuous", method=method)
    np.testing.assert_array_equal(result.scores, expected.scores)


@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_repeat_the_rows(method):
    X, times, events = survival(tied=True)
    weights = np.arange(len(X)) % 4
    rows = np.arange(len(X)).repeat(weights)
    weighted = fkf.screen(X, times, event=events, sample_weight=weights, method=method)
    repeated = fkf.screen(X[rows], times[rows], event=events[rows], method=method)
    np.testing.assert_allclose(weighted.scores, repeated.scores, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("censored", "event", "options"),
    [
        (False, True, {}),
        (0.0, 1.0, {}),
        (1, 2, {}),
        ("0:LIVING", "1:DECEASED", {}),
        ("FALSE", "TRUE", {}),
        ("alive", "dead", {"event_value": "dead"}),
        (1, 0, {"event_value": 0}),
        (5, 7, {"event_value": "7"}),
    ],
)
def test_codings(censored, event, options):
    X, times, events = survival()
    coded = [event if seen else censored for seen in events]
    result = fkf.screen(X, times, event=coded, **options)
    np.testing.assert_array_equal(result.scores, fkf.screen(X, times, event=events).scores)
    assert f"'{event}' was taken for the event, and '{censored}' for a" in result.notes[0]


def test_durations_are_times_and_a_row_without_its_event_is_counted():
    X, times, events = survival()
    lacking = pd.array(events).copy()
    lacking[:3] = None
    with pytest.warns(fkf.ScreeningWarning, match="Left out 3 rows with a missing event") as caught:
        result = fkf.screen(X, pd.to_timedelta(times, "D"), event=lacking)
    assert len(caught) == 1 and f"117 rows, {events[3:].sum()} events" in repr(result)
    np.testing.assert_array_equal(
        result.scores, fkf.screen(X[3:], times[3:], event=events[3:]).scores
    )
    np.testing.assert_allclose(result.slicing.times[3:], times[3:], atol=1e-9)


ROWS = np.arange(120)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": ROWS - 2}, "negative or infinite in 2 rows"),
        ({"y": np.array(["a", "b"])[ROWS % 2]}, "Pass numbers or durations"),
        ({"event": 0 * ROWS}, "no events: 'event' holds '0'"),
        ({"event": ROWS % 2, "event_value": "dead"}, "no events.*never 'dead'"),
        ({"event": ROWS < 3}, "too few events to slice: 3"),
        ({"min_slice_size": 100}, "too few events to slice: with 3 slices"),
        ({"event": ROWS % 3}, "no coding that is known.*event_value"),
        ({"event": np.array(["alive", "dead"])[ROWS % 2]}, "'alive', 'dead'.*--event-value"),
        ({"event": ROWS[1:] % 2}, "119"),
        ({"event": "status"}, "For event: The data has no column 'status'"),
        ({"event": None, "event_value": 1}, "event_value has no effect with no event"),
        ({"adjust_for": ROWS}, "event does not work with adjust_for"),
    ],
)
def test_bad_input(changes, words):
    X, times, events = survival()
    with pytest.raises(fkf.InputError, match=words):
        fkf.screen(X, **{"y": times, "event": events} | changes)


@allows(UNMATCHED_IDS)
def test_the_event_pairs_with_the_rows_as_the_time_does(tmp_path):
    frame = table()
    X = frame.filter(like="g")
    expected = fkf.screen(*survival()[:2], event=survival()[2]).scores
    shuffled = frame.sample(frac=1, random_state=0)
    shuffled[["months", "status"]].to_csv(clinical := tmp_path / "clinical.csv")
    fkf.convert(frame, tmp_path / "s.zarr", "months")
    for result in (
        fkf.screen(frame, "months", event="status"),
        fkf.screen(tmp_path / "s.zarr", event="status"),
        fkf.screen(X, "months", event="status", response_file=clinical),
        fkf.screen(frame, "months", event="status", response_file=clinical),
        fkf.screen(frame, shuffled["months"], event=frame["status"][::-1]),
        fkf.screen(X, shuffled["months"], event=shuffled["status"].to_numpy()),
    ):
        np.testing.assert_array_equal(result.scores, expected)
    for y, options in ((shuffled["months"][1:], {}), ("months", {"response_file": clinical})):
        with pytest.raises(fkf.InputError, match="not known to be in the times' order"):
            fkf.screen(X, y, event=frame["status"].to_numpy(), **options)


def test_the_command_writes_the_event_and_the_report_has_curves(tmp_path):
    frame = table()
    frame["status"] = np.array(["0:LIVING", "1:DECEASED"])[frame["status"]]
    frame.to_csv(tmp_path / "t.csv")
    flags = "--response months --event status -d 2 --subset s.csv --save r.zarr --report r.html"
    done = summary(forked("screen", "t.csv", *flags.split(), "--json", cwd=tmp_path))
    assert (done["event"], done["features"], done["response_type"]) == ("status", 12, "survival")
    subset = pd.read_csv(tmp_path / "s.csv")
    assert list(subset)[:3] == ["sample_id", "months", "status"] and set(list(subset)[3:]) == {
        "g0",
        "g1",
    }
    assert subset["status"].tolist() == frame["status"].tolist()
    page = Page((tmp_path / "r.html").read_text())
    assert {"Survival by feature 0", "Survival by feature 1"} < set(page.pictures)
    assert "events in 'status'" in page[SET_UP].text
    assert list(
        fkf.subset(tmp_path / "t.csv", "months", fkf.load_result(tmp_path / "r.zarr"))
    ) == list(subset)


def test_the_curves_are_kaplan_and_meiers_of_each_half():
    X, times, events = survival(tied=True)
    low, high = fkf.plots.plot_feature(fkf.screen(X, times, event=events), 0).lines
    for line, rows in ((low, X[:, 0] < np.median(X[:, 0])), (high, X[:, 0] > np.median(X[:, 0]))):
        masses = slow.kaplan_meier(times[rows], events[rows])
        expected = [float(sum(m for t, m in masses.items() if t > x)) for x in line.get_xdata()]
        np.testing.assert_allclose(line.get_ydata(), expected, atol=1e-12)
        assert line.get_xdata()[-1] == times[rows].max()


@pytest.mark.parametrize("method", METHODS)
def test_with_the_top_only_joint_selection_and_directions(method):
    X, times, events = survival(300, 400, censored=0.5)
    X[:, 10:20] = X[:, :1] + 0.1 * X[:, 10:20]
    X[:, 1] += 0.7 * X[:, 2]
    options = {"d": 6, "event": events, "method": method, "directions": True, "kernel": "numba"}
    plain = fkf.screen(X, times, **options)
    assert fkf.screen(X, times, top_only=True, **options).to_frame().equals(plain.to_frame())
    assert 1 not in plain.selected and 1 in fkf.screen(X, times, select="joint", **options).selected


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_on_a_cluster_and_resumed(method, client, tmp_path):
    X, times, events = survival(200, 6000)
    fkf.convert(X, stored := tmp_path / "s.zarr", times, memory="4MiB")
    options = {"event": events, "method": method, "fdr": 0.05}
    assert_same_on_a_cluster_and_resumed(X, times, stored, client, tmp_path / "kept", **options)
    other = fkf.screen(stored, checkpoint=tmp_path / "kept", **options | {"event": ~events})
    assert other.run["blocks_reused"] == 0


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_pvalues_hold_where_the_censoring_goes_with_the_columns(method):
    """A tenth of the rows are watched far longer, and each null column marks most of those."""
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(12):
        is_watched = rng.random(300) < 0.1
        X = 1.0 * (is_watched[:, None] & (rng.random((300, 100)) < 0.5))
        true, limits = rng.exponential(size=300), np.where(is_watched, 3, 0.1) * rng.random(300)
        options = {"event": true <= limits, "method": method, "pvalues": True}
        pvalues.append(fkf.screen(X, np.minimum(true, limits), **options).pvalues)
    assert np.mean(np.array(pvalues) <= 0.05) < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_null_pvalues_are_about_uniform_and_true_columns_are_found(method):
    X, times, events = survival(200, 8000, censored=0.5)
    result = fkf.screen(X, times, event=events, method=method, fdr=0.05)
    assert {0, 1} <= set(result.selected) and len(result.selected) < 5
    assert 0.03 < np.mean(result.pvalues[5:] <= 0.05) < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_a_result_is_saved_whole_and_scores_its_data_again(method, tmp_path):
    X, times, events = survival()
    result = fkf.screen(X, times, 3, event=events, method=method)
    result.save(tmp_path / "r.zarr")
    assert zarr.open_group(tmp_path / "r.zarr").attrs["fkf_dask"]["version"] == 5
    for again in (fkf.load_result(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(result))):
        assert repr(again) == repr(result)
        assert fkf.subset(X, times, again).shape == (120, 4)
        with pytest.raises(fkf.InputError, match="not the data"):
            fkf.subset(X[::-1], times, again)
        if method == "fkf":
            np.testing.assert_array_equal(fkf.fused_scores(X, again.slicing), result.scores)


def test_the_fixture_of_version_5_opens():
    X, Y = samples.X, samples.Y
    saved = fkf.load_result(FIXTURES / "v5" / "result.zarr")
    rows = np.arange(len(X))
    new = fkf.screen(X, Y["y"], 3, event=rows % 3 > 0, sample_weight=1 + rows % 2)
    assert repr(saved) == repr(new)
    np.testing.assert_allclose(fkf.fused_scores(X, saved.slicing), new.scores, atol=1e-9)


def test_in_a_pipeline_of_scikit_survival():
    pytest.importorskip("sksurv")
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    X, times, events = survival(300, 200)
    y = Surv.from_arrays(events, times)
    selector = fkf.FusedKolmogorovFilter(2, keep_top=0)
    pipeline = make_pipeline(selector, CoxPHSurvivalAnalysis()).fit(X[:200], y[:200])
    assert selector.get_support(indices=True).tolist() == [0, 1]
    assert pipeline.score(X[200:], y[200:]) > 0.7
    assert times[:200].tobytes() not in pickle.dumps(selector)
    expected = fkf.screen(X, times, event=events).scores
    np.testing.assert_array_equal(fkf.screen(X, y).scores, expected)
    np.testing.assert_array_equal(fkf.fused_kolmogorov(X, y), expected)
    with pytest.raises(fkf.InputError, match="given twice"):
        fkf.screen(X, y, event=events)
