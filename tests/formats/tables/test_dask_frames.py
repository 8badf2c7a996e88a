"""On a cluster, a Dask data frame's numbers stay on the workers."""

import os
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.tables import dask_frames
from fkf_dask.screening.pipeline import open_inputs, screen_inputs
from tests.support import problem

X, Y = problem(400, 2000, dtype=np.float32)
FRAME = pd.DataFrame(X).add_prefix("g").assign(y=Y)


@pytest.mark.long
def test_only_labels_the_response_and_scores_reach_the_driver(client, tmp_path, monkeypatch):
    frame = FRAME.assign(
        id=[f"s{at}" for at in range(400)],
        words=np.where(Y > 0, "high", "low"),
        huge=np.where(np.arange(400) < 300, 0, 2**62) + np.arange(400) % 9,
    )
    fetched, gather, driver = [], client.gather, os.getpid()

    def part(top):
        assert os.getpid() != driver
        return frame[top : top + 100] if top < 400 else frame[:0]

    async def counting(futures, **options):
        fetched.append(len(pickle.dumps(found := await gather(futures, **options))))
        return found

    monkeypatch.setattr(client, "gather", counting)
    lazy = dd.from_map(part, [0, 100, 400, 200, 300], meta=frame[:0])
    options = {"client": client, "memory": "24MiB", "temp_dir": tmp_path / "temp"}
    result = fkf.screen(lazy, "y", **options)
    assert result.run["blocks_scored"] > 2 and 0 < sum(fetched) < X.nbytes / 10
    fkf.convert(lazy, tmp_path / "s.zarr", "y", **options)
    assert not (tmp_path / "temp").exists()
    for found in (result, fkf.screen(tmp_path / "s.zarr")):
        pd.testing.assert_frame_equal(
            found.to_frame(all=True), fkf.screen(frame, "y").to_frame(all=True)
        )


@pytest.mark.long
def test_many_cuts_go_through_dasks_shuffle_and_resume(client, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_frames, "MOST_CUTS", 0)
    frame = FRAME.iloc[:, -900:].assign(words=np.where(Y > 0, "high", "low"))
    lazy = dd.from_pandas(frame, 4)
    lazy = lazy.map_partitions(lambda part: part[part.index // 100 != 1])  # One is left empty.
    expected = fkf.screen(frame.drop(range(100, 200)), "y").scores
    for _ in range(2):
        result = fkf.screen(lazy, "y", client=client, memory="20MiB", checkpoint=tmp_path)
        np.testing.assert_array_equal(result.scores, expected)
        for block in sorted(tmp_path.glob("*/*.block"))[::2]:
            block.unlink()
    assert result.run["blocks_reused"] and result.run["blocks_scored"]


def test_features_in_rows(client):
    lazy = dd.from_pandas(pd.DataFrame(X[:, :90].T), 4)
    result = fkf.screen(lazy, Y, client=client, features_in_rows=True, match="position")
    np.testing.assert_array_equal(result.scores, fkf.screen(X[:, :90], Y).scores)


@pytest.mark.long
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_lost_partition_is_used_again_only_if_it_comes_out_the_same(new_cluster, shuffled):
    frame, settings = FRAME.iloc[:, -9:], Settings.of()
    lazy = dd.from_pandas(frame, 2)
    lazy = lazy.map_partitions(lambda part: part.sample(frac=1)) if shuffled else lazy
    with (
        new_cluster(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        reading_for(settings, client) as reading,
    ):
        inputs = open_inputs(lazy, "y", settings, reading)
        cluster.sync(cluster.workers[0].restart)
        if shuffled:
            with pytest.raises(fkf.TransientError, match="came out differently"):
                screen_inputs(inputs, settings, client, reading)
        else:
            found = screen_inputs(inputs, settings, client, reading)
            np.testing.assert_array_equal(found.scores, fkf.screen(frame, "y").scores)
