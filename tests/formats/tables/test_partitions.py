"""A Dask data frame screens as its `compute()` does, and its version tells its readings apart."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import SchedulerPlugin

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import reading_for
from fkf_dask.inputs.loading import open_paired
from fkf_dask.storage.digests import digest
from tests.support import problem
from tests.warned import MISSING_VALUES, SORTED_LABELS, allows

X, Y = problem(120, 6)
GRADES = np.array(["low", "mid", "top"])[Y.argsort().argsort() // 40]
FRAME = pd.DataFrame(X).add_prefix("g").assign(word=np.where(X[:, 0] > 0, "a", "b"), y=Y)
TOP, BOTTOM = FRAME[:60], FRAME[60:]
PARTITIONS = {
    "reordered": [TOP, BOTTOM.iloc[:, ::-1]],
    "lacking": [TOP, BOTTOM.drop(columns=["g1", "word"])],
    "unexpected": [TOP.drop(columns=["g3", "word"]), BOTTOM],
    "renamed": [TOP, BOTTOM.rename(columns={"g3": "G3"})],
    "objects beside floats": [TOP, BOTTOM.astype({"g3": object})],
}


@pytest.fixture(params=["threads", pytest.param("cluster", marks=pytest.mark.long)])
def where(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


def lazily(partitions):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda number: partitions[number], range(len(partitions)))


def version(frame, client, response="y", **options):
    with reading_for(Settings.of(**options), client) as reading:
        return open_paired(frame, response, reading).dataset.matrix.version()


def graded(categories, ordered=True):
    return FRAME.assign(grade=pd.Categorical(GRADES, categories, ordered))


@allows(MISSING_VALUES, SORTED_LABELS)
@pytest.mark.parametrize("name", PARTITIONS)
def test_partitions_are_joined_by_name(name, where):
    frame = lazily(PARTITIONS[name])
    expected = fkf.screen(pd.concat(PARTITIONS[name]), "y", 9).to_frame()
    pd.testing.assert_frame_equal(fkf.screen(frame, "y", 9, client=where).to_frame(), expected)


def test_repeated_names_cannot_be_joined_in_another_order():
    twice = FRAME.rename(columns={"g1": "g0"}).drop(columns="word")
    same = fkf.screen(lazily([twice[:60], twice[60:]]), "y")
    np.testing.assert_array_equal(same.scores, fkf.screen(X, Y).scores)
    with pytest.raises(fkf.InputError, match="'g0' comes twice"):
        fkf.screen(lazily([twice[:60], twice[60:].iloc[:, ::-1]]), "y")


def test_labels_stay_labels_when_the_partitions_categories_differ():
    labels = pd.Series([f"1.{row // 10}" for row in range(120)])
    parts = [part.assign(y=labels[part.index].astype("category")) for part in (TOP, BOTTOM)]
    assert len(fkf.screen(lazily(parts), "y").slicing.classes) == 12


def test_the_version_takes_in_what_settles_the_codes(where):
    frames = [
        graded(["low", "mid", "top"]),
        graded(["mid", "low", "top"]),
        graded(["mid", "low", "top"], ordered=False),
        FRAME.assign(grade=GRADES),
    ]
    # Under so small a budget the table goes to disk, where its values are not hashed again.
    versions = [version(dd.from_pandas(frame, 2), where, memory=2**14) for frame in frames]
    assert len(set(versions)) == len(frames)


@pytest.mark.parametrize(("frame", "response"), [(FRAME, "y"), (graded(None), "grade")])
def test_features_without_categories_keep_the_version_of_release_0_2(where, frame, response):
    lazy = dd.from_pandas(frame, 2)
    hashes = [pd.util.hash_pandas_object(part.compute()).to_numpy() for part in lazy.partitions]
    content = digest(list(map(digest, hashes)))
    released = digest(content, np.array([frame.columns.get_loc(response)]))
    assert version(lazy, where, response, memory=2**14) == released


@pytest.mark.long
def test_a_corrected_order_of_categories_is_scored_afresh(client, tmp_path):
    for categories in (["mid", "low", "top"], ["low", "mid", "top"]):
        frame = graded(categories)
        result = fkf.screen(dd.from_pandas(frame, 2), "y", client=client, checkpoint=tmp_path)
        assert result.run["blocks_reused"] == 0
        np.testing.assert_array_equal(result.scores, fkf.screen(frame, "y").scores)


class NameClashes(SchedulerPlugin):
    """Collects the tasks that come again under one name, but with other dependencies."""

    def __init__(self):
        self.dependencies = {}
        self.clashes = []

    def update_graph(self, scheduler, *, tasks, **details):
        for key in tasks:
            keys = {task.key for task in scheduler.tasks[key].dependencies}
            if self.dependencies.setdefault(key, keys) != keys:
                self.clashes.append(key)


@pytest.mark.long
@pytest.mark.parametrize("n_partitions", [1, 4])
def test_no_two_passes_give_one_name_to_different_tasks(client, n_partitions):
    numbers = FRAME.drop(columns="word")
    frame = dd.from_pandas(numbers, n_partitions)
    scheduler = client.cluster.scheduler
    scheduler.add_plugin(watcher := NameClashes(), name="name-clashes")
    try:
        results = fkf.screen_many(frame, ["y", "g5"], 2, adjust_for="g0", client=client)
        fkf.screen(frame, "y", 4, rounds=2, client=client)
    finally:
        scheduler.remove_plugin("name-clashes")
    assert watcher.dependencies and not watcher.clashes
    expected = fkf.screen_many(numbers, ["y", "g5"], 2, adjust_for="g0")
    pd.testing.assert_frame_equal(results.to_frame(), expected.to_frame())
