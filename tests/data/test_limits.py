"""Input past a limit is refused from its header, and no text, long or odd, spoils an output."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import zarr

import fkf_dask as fkf
from benchmarks.limits import CASES
from fkf_dask.base.options import Settings
from fkf_dask.cli.job_file import load_job
from fkf_dask.execution.runtime import new_reading
from fkf_dask.formats.text import table
from fkf_dask.inputs.loading import open_features
from tests.pages import written_report
from tests.support import forked, problem
from tests.warned import ABSENT_CHUNKS, allows

X, Y = problem()


@pytest.mark.long
@allows(ABSENT_CHUNKS)
@pytest.mark.parametrize("name", CASES)
def test_a_small_file_that_claims_to_be_huge(name, tmp_path):
    CASES[name](path := tmp_path / name)
    with pytest.raises(fkf.InputError, match=r"limit|without measure|a key must"):
        load_job(str(path)) if path.suffix == ".yaml" else fkf.screen(path, "x0")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_a_text_file_at_the_limit_is_read(end, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MOST_ROWS", 60)
    text = pd.DataFrame(X).add_prefix("x").to_csv(index=False, lineterminator=end)
    (tmp_path / "X.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(fkf.screen(tmp_path / "X.csv", Y).scores, fkf.screen(X, Y).scores)


@pytest.mark.long
def test_names_are_never_all_held_as_pythons_strings(tmp_path):
    names = np.strings.add("feature_", np.arange(10**9, 10**9 + 2**20).astype("T"))
    group = zarr.create_group(tmp_path / "X.zarr")
    group.create_array("X", data=np.ones((2, len(names)), "int8"))
    group.create_array("feature_names", shape=names.shape, dtype=str, chunks=(2**16,))[:] = names
    tracemalloc.start()
    try:
        dataset = open_features(tmp_path / "X.zarr", new_reading(Settings.of()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 75 * len(names)  # That is what the strings alone would take.
    np.testing.assert_array_equal(dataset.feature_names, names)


def test_a_long_name_pads_no_table_and_fills_no_message(tmp_path):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=np.where(Y > 0, "a b" * 30_000, "c"))
    frame.rename(columns={"x3": (name := "long name " * 10_000 + "end")}).to_csv(tmp_path / "X.csv")
    arguments = ["screen", tmp_path / "X.csv", "--response"]
    shown = forked(*arguments, "y", "--all").stdout
    assert "name end" in shown and max(map(len, shown.splitlines())) < 200
    said = forked(*arguments, name[:-1], status=2).stderr
    assert "Did you mean" in said and len(said) < 2000
    assert name in fkf.screen(tmp_path / "X.csv", "y").selected_names


def test_a_page_spells_out_characters_that_steer_text(tmp_path):
    odd = "a\x1b[2J\u202eb"
    frame = pd.DataFrame(X).add_prefix(odd).assign(**{odd: np.where(Y > 0, odd, "c")})
    result = fkf.screen(frame, odd)
    result.warnings.append(odd)
    report = written_report(result, tmp_path)
    assert report["Warnings"].items == [r"a\x1b[2J\u202eb"]
    assert report["Slicing"].table["class"] == [r"a\x1b[2J\u202eb", "c"]
    for page in (report.source, result._repr_html_()):
        assert "\x1b" not in page and "\u202e" not in page and "\\u202e" in page


def test_a_subsets_names_never_collide(tmp_path):
    ids = pd.Index([f"s{i}" for i in range(60)])
    frame = pd.DataFrame(X[:, :4], ids, ["sample_id", "g", "g", "g.1"])
    result = fkf.screen(frame, y := pd.Series(Y, ids, name="g"), 4)
    fkf.subset(frame, y, result, tmp_path / "s.parquet")
    back = pd.read_parquet(tmp_path / "s.parquet")
    assert sorted(back.columns) == ["_sample_id", "g", "g.1", "g.2", "g.3", "sample_id"]
    assert back["_sample_id"].tolist() == ids.tolist()
    np.testing.assert_array_equal(back[["g", "sample_id", "g.1"]], np.c_[Y, X[:, [0, 3]]])
