"""Wherever the ids stand, rows pair rightly, or a message names the doubt."""

import random
import re
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.messages import deferred_messages
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import reading_for
from fkf_dask.screening.pipeline import open_inputs
from tests.warned import BY_POSITION, BY_ROW_NUMBER, DOUBTFUL_IDS, UNMATCHED_IDS, allows

N = 40
IDS = {
    "text": [f"s{i}" for i in range(N)],
    **{f"from {first}": list(range(first, first + N)) for first in (0, 1, 5000)},
}
NAMES = ["id", "Sample_ID", "mouse", "tube"]
DOUBT = re.compile("position|differently|in common|dropped|values but|No response")


def with_ids(rng, table, ids, places):
    """The table in some order, with its ids in some place; the place; and whether they show."""
    place = rng.choice(places) if ids else "absent"
    rows = rng.sample(range(N), N) if ids and rng.random() < 0.7 else list(range(N))
    table = table.iloc[rows].reset_index(drop=True)
    if place.endswith("index"):
        name = rng.choice(NAMES) if place == "named index" else None
        table.index = pd.Index([ids[at] for at in rows], name=name)
    elif ids:
        at = {"first": 0, "middle": table.shape[1] // 2, "last": table.shape[1]}[place]
        table.insert(at, rng.choice(NAMES), [ids[at] for at in rows])
    # Unnamed, 0, 1, 2, ... and 1, 2, 3, ... are just what row numbers look like.
    counting = place == "index" and ids[0] in (0, 1) and rows == sorted(rows)
    return table, place, bool(ids) and not counting


def as_data(rng, table, place, folder):
    index = place.endswith("index") or rng.random() < 0.3
    kind = rng.choice(
        ["frame", "dask", "csv", "parquet", "store", *["turned"] * ("index" in place)]
    )
    if kind in ("frame", "dask"):
        return (table if kind == "frame" else dd.from_pandas(table, npartitions=2, sort=False)), {}
    if kind == "parquet":
        table.to_parquet(folder / "X.parquet", index=None if index else False)
        return folder / "X.parquet", {}
    if kind == "turned":
        table.T.to_csv(folder / "X.csv")
        return folder / "X.csv", {"features_in_rows": True}
    table.to_csv(folder / "X.csv", index=index)
    if kind == "store":
        fkf.convert(folder / "X.csv", folder / "X.zarr", force=True)
    return folder / f"X.{'zarr' if kind == 'store' else 'csv'}", {}


def as_response(rng, table, place, folder):
    kinds = [
        "csv",
        "parquet",
        *["series"] * 2 * (table.shape[1] == 1),
        *["bare"] * (place == "first"),
    ]
    kind = rng.choice(kinds + ["array"] * (place == "absent"))
    if kind in ("series", "array"):
        return {"y": table["y"] if kind == "series" else table["y"].to_numpy()}
    index = place.endswith("index") or (kind != "bare" and rng.random() < 0.3)
    if kind == "parquet":
        table.to_parquet(folder / "y", index=None if index else False)
    else:
        table.to_csv(folder / "y", index=index, header=kind == "csv")
    name = rng.choice([None, "x1" if kind == "bare" else "y"])
    return {"y": name, "response_file": folder / "y"}


def trial(seed, folder):
    rng, values = random.Random(seed), np.random.default_rng(seed).normal(size=(N, 5))
    ids, places = IDS[rng.choice(list(IDS))], ["index", "named index", "first", "middle", "last"]
    ours, theirs = (ids if rng.random() < 0.8 else None for _ in range(2))
    X, place, shown = with_ids(rng, pd.DataFrame(values).add_prefix("g"), ours, places)
    y, y_place, y_shown = with_ids(rng, pd.DataFrame({"y": np.exp(values[:, 3])}), theirs, places)
    both = shown and y_shown
    if both and rng.random() < 0.3:
        y = y.iloc[3:]
    data, options = as_data(rng, X, place, folder)
    options |= as_response(rng, y, y_place, folder)
    held = isinstance(options["y"], pd.Series) and hasattr(data, "index")
    if held and X.index.equals(y.index) and X.index.name == y.index.name and (ours or theirs):
        return "equal indexes"  # These pair row by row, whatever else they hold.
    try:
        result = fkf.screen(data, d=1, **options)
    except fkf.InputError as error:
        assert not both and DOUBT.search(str(error)), (seed, error)
        return "refused"
    right = result.selected_names == ["g3"] and result.scores.max() == len(result.slicing.sizes)
    assert right or (not both and DOUBT.search(" ".join(result.warnings))), (seed, result.warnings)
    assert not both or len(result.scores) == 5, seed  # The ids are no feature.
    return "by id" if both else "right" if right else "warned"


@allows(BY_POSITION, BY_ROW_NUMBER, DOUBTFUL_IDS, UNMATCHED_IDS)
@pytest.mark.long
def test_the_pairing_is_right_or_its_doubt_is_named(tmp_path):
    outcomes = Counter(trial(seed, tmp_path) for seed in range(300))
    assert outcomes["by id"] > 150 and min(outcomes["right"], outcomes["warned"]) > 20, outcomes


def side_table(rng, values, names, ids, id_name, path):
    """Write columns and their ids in some layout. Return that frame, and the names to expect."""
    table = pd.DataFrame(values, columns=names)
    layout = rng.choice(["columns", "columns", "headerless", "rows", "parquet"])
    id_position = rng.randint(0, len(names))
    table.insert(id_position, id_name, ids)
    # In a frame, numbers that repeat a feature row by row are values, unless they are named as ids.
    may_pass_for_values = ids != IDS["text"] and (layout == "headerless" or id_name in NAMES[2:])
    if may_pass_for_values or rng.random() < 0.7:
        table = table.iloc[rng.sample(range(N), N)].reset_index(drop=True)
    if layout == "rows":
        table = table.set_index(id_name).T.rename_axis(index="name", columns=None).reset_index()
    if layout == "headerless":
        table.columns = [f"x{position}" for position in range(table.shape[1])]
        names = table.columns.delete(id_position).tolist()
    if layout == "parquet":
        table.to_parquet(path, index=False)
    else:
        table.to_csv(path, index=False, header=layout != "headerless", sep=rng.choice(",\t"))
    return table, names


def side_tables_trial(seed, folder):
    """Return the data, its side tables as files and as frames, and the columns that they hold."""
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    ids, id_name = IDS[rng.choice(["text", "from 5000"])], rng.choice(NAMES)
    features = pd.DataFrame(numbers.normal(size=(N, 5)).round(6)).add_prefix("g")
    data = features.copy()
    data.insert(rng.randint(0, 5), id_name, ids)
    if rng.random() < 0.5:
        data.to_csv(folder / "X.csv", index=False)
        data = folder / "X.csv"
    frames, expected = [], []
    for file in ("responses", "covariates"):
        # The data, the responses and the covariates share names, but no values.
        names = rng.sample(["g0", "g1", "g2", "a", "b"], rng.randint(1, 4))
        values = numbers.normal(size=(N, len(names))).round(6)
        frame, names = side_table(rng, values, names, ids, id_name, folder / file)
        frames.append(frame)
        expected.append(dict(zip(names, values.T.tolist(), strict=True)))
    files = {"response_file": folder / "responses", "covariate_file": folder / "covariates"}
    return data, [files, {"Y": frames[0], "adjust_for": frames[1]}], features, expected


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 150), marks=pytest.mark.long)])
def test_many_responses_and_covariates_pair_rightly_from_files_and_from_frames(seeds, tmp_path):
    for seed in seeds:
        data, forms, features, (responses, covariates) = side_tables_trial(seed, tmp_path)
        for options in forms:
            Y = options.pop("Y", None)
            settings = Settings.of("screen_many", **options)
            with deferred_messages(), reading_for(settings) as reading:
                pairs = open_inputs(data, Y, settings, reading).pairs
            assert {name: pair.response.tolist() for name, pair in pairs.items()} == responses, seed
            for pair in pairs.values():
                assert {column.name: column.tolist() for column in pair.covariates} == covariates, (
                    seed
                )
                assert pair.dataset.feature_names.tolist() == list(features), seed
                np.testing.assert_array_equal(pair.dataset.matrix.whole(), features)


@allows(DOUBTFUL_IDS)
@pytest.mark.long
def test_a_file_and_the_same_table_as_a_frame_give_the_same_result(tmp_path):
    for seed in range(30):
        data, forms, _, _ = side_tables_trial(seed, tmp_path)
        from_files, from_frames = (fkf.screen_many(data, kernel="numpy", **form) for form in forms)
        pd.testing.assert_frame_equal(from_files.to_frame(all=True), from_frames.to_frame(all=True))
        assert from_files.warnings == from_frames.warnings, seed
