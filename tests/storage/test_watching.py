"""A run has one version of each input, or ends as one to try again."""

import os
import shutil
import signal

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import io, sparse

import fkf_dask as fkf
from fkf_dask.cli import outputs, running
from fkf_dask.cli.job_file import load_job
from fkf_dask.execution.collectors import EveryScore
from fkf_dask.formats import opening
from fkf_dask.inputs import loading
from fkf_dask.operations import conversion
from fkf_dask.screening import pipeline, result_builder
from fkf_dask.screening.discoveries import Discoveries
from fkf_dask.storage.watching import Watch
from tests.support import SLOW, forked, problem, start, summary, wait_for
from tests.warned import BY_POSITION, FEW_PERMUTATIONS, allows

X, Y = problem(60, 48)
OTHER = X[:, ::-1].copy()
#: In the order of a run. Meddling happens just before the function is first called.
STAGES = {
    "recognising": (opening, "recognise"),
    "opening": (running, "open_inputs"),
    "reading the data": (loading, "open_dataset"),
    "slicing": (pipeline, "make_targets"),
    "scoring": (EveryScore, "add"),
    "permuting": (Discoveries, "__call__"),
    "keeping values": (result_builder, "features_to_plot"),
    "writing the table": (outputs, "write_table"),
    "writing the subset": (outputs, "write_subset"),
}
JOB = """
data: data
response_file: y.npy
options: {d: 2, pvalues: true, permutations: 99, checkpoint: kept, kernel: numpy, progress: false}
outputs: {output: out/top.csv, save: out/r.zarr, subset: out/subset.csv}
"""


def write(form, path, values):
    frame = pd.DataFrame(values).add_prefix("x")
    if form == "store":
        fkf.convert(values, path)
    elif form == "zarr":
        zarr.create_array(path, data=values, chunks=(60, 8))
    elif form == "hdf5":
        with h5py.File(path, "w") as file:
            file["X"] = values
    elif form == "parts":
        path.mkdir()
        frame[:30].to_parquet(path / "0.parquet", index=False)
        frame[30:].to_parquet(path / "1.parquet", index=False)
    else:
        with open(path, "wb") as file:
            frame.to_csv(file, index=False) if form == "csv" else np.save(file, values)


def meddle(monkeypatch, stage, action):
    owner, name = STAGES[stage] if isinstance(stage, str) else stage
    original, left = getattr(owner, name), [action]

    def meddling(*arguments, **options):
        while left:
            left.pop()()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, meddling)


class Input:
    """A file or folder that can be spoilt, and then put back as it was."""

    def __init__(self, path, other, how):
        self.path, self.other, self.how, self.undo = path, other, how, []

    def spoil(self):
        aside = self.path.with_name("aside")
        if self.how == "truncate":
            files = [self.path] if self.path.is_file() else self.path.rglob("*")
            file = max((f for f in files if f.is_file()), key=lambda f: f.stat().st_size)
            content, times = file.read_bytes(), file.stat()
            file.write_bytes(content[: len(content) // 2])
            self.undo += [lambda: os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))]
            self.undo += [lambda: file.write_bytes(content)]
            return
        self.path.rename(aside)
        self.undo.append(lambda: aside.rename(self.path))
        if self.how == "replace":
            self.other.rename(self.path)
            self.undo.append(lambda: self.path.rename(self.other))

    def restore(self):
        while self.undo:
            self.undo.pop()()


def age(folder):
    """Time stamps advance in ticks, so let one pass."""
    (probe := folder / "tick").touch()
    first = probe.stat().st_ctime_ns
    wait_for(lambda: probe.touch() or probe.stat().st_ctime_ns > first)


@pytest.mark.long
@allows(FEW_PERMUTATIONS)
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("form", ["store", "zarr", "hdf5", "npy", "csv", "parts", "response"])
def test_an_input_spoilt_at_any_stage_gives_no_output(form, stage, tmp_path, monkeypatch):
    rng = np.random.default_rng([*(form + stage).encode(), int(os.environ.get("SEED", 0))])
    write(form, tmp_path / "data", X)
    write(form, tmp_path / "other", Y[::-1] if form == "response" else OTHER)
    np.save(tmp_path / "y.npy", Y)
    (tmp_path / "job.yaml").write_text(JOB)
    job, how = load_job(str(tmp_path / "job.yaml")), rng.choice(["replace", "truncate", "remove"])
    victim = Input(tmp_path / ("y.npy" if form == "response" else "data"), tmp_path / "other", how)
    if (form, stage) == ("response", "recognising"):  # It has not been looked at yet.
        stage = "opening"
    age(tmp_path)
    with monkeypatch.context() as patch:
        later = list(STAGES)[list(STAGES).index(stage) :]
        if back := rng.choice([*later, *[""] * len(later)]):
            meddle(patch, back, victim.restore)
        meddle(patch, stage, victim.spoil)
        with pytest.raises(fkf.TransientError, match="changed during the run"):
            running.run_job(job, quiet=True, repeatable=True)
    assert not list(tmp_path.glob("out/*"))
    victim.restore()
    running.run_job(job, quiet=True, repeatable=True)
    result, clean = fkf.load_result(tmp_path / "out/r.zarr"), fkf.screen(X, Y, 2)
    np.testing.assert_array_equal(result.scores, clean.scores)
    kept = pd.read_csv(tmp_path / "out/subset.csv", float_precision="round_trip")
    np.testing.assert_array_equal(kept, np.c_[Y, X[:, clean.selected]])


@pytest.mark.long
def test_a_store_swapped_and_swapped_back_lends_no_block(store, tmp_path):
    """Even if the run is killed, and so never takes its last look."""
    data, other = (shutil.copytree(store[0], tmp_path / name) for name in ("data", "other"))
    chunks = sorted(other.glob("X/c/0/*"))
    for chunk in chunks[1:]:
        shutil.copy(chunks[0], chunk)
    arguments = ["screen", data, *SLOW, "--checkpoint", "kept", "--save", "r.zarr", "--json"]
    victim = Input(data, other, "replace")
    for fate in (75, -signal.SIGKILL):
        before = len(list(tmp_path.glob("kept/*/*.block")))
        process = start(*arguments, cwd=tmp_path)
        wait_for(lambda before=before: len(list(tmp_path.glob("kept/*/*.block"))) > before)
        victim.spoil()
        if fate != 75:
            age(tmp_path)
            process.kill()
        process.communicate()
        assert process.returncode in (fate, 75) and not (tmp_path / "r.zarr").exists()
        victim.restore()
    assert summary(forked(*arguments, cwd=tmp_path))["blocks_reused"] > 0
    np.testing.assert_array_equal(fkf.load_result(tmp_path / "r.zarr").scores, store[1])


def test_a_link_turned_away_and_back_and_a_new_match_of_a_pattern(tmp_path, monkeypatch):
    def turn(name):
        (tmp_path / "new").symlink_to(name)
        (tmp_path / "new").replace(tmp_path / "current")

    for name, values in (("a", X), ("b", OTHER)):
        write("parts", tmp_path / name, values)
    turn("a")
    age(tmp_path)
    meddle(monkeypatch, "reading the data", lambda: (turn("b"), turn("a")))
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.screen(tmp_path / "current", Y)
    meddle(
        monkeypatch,
        "slicing",
        lambda: shutil.copy(tmp_path / "b/0.parquet", tmp_path / "a/2.parquet"),
    )
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.screen(tmp_path / "a/*.parquet", Y)


@pytest.mark.parametrize("form", ["dask", "zarr", "h5py", "memmap"])
def test_the_files_behind_an_open_object(form, tmp_path, monkeypatch):
    write({"h5py": "hdf5", "memmap": "npy"}.get(form, "zarr"), path := tmp_path / "data", X)
    source = {
        "dask": lambda: da.from_zarr(str(path)) + 1,
        "zarr": lambda: zarr.open_array(path),
        "h5py": lambda: h5py.File(path, "r+")["X"],
        "memmap": lambda: np.load(path, mmap_mode="r+"),
    }[form]()
    age(tmp_path)
    assert fkf.screen(source, Y, 2).selected.tolist() == fkf.screen(X, Y, 2).selected.tolist()
    meddle(monkeypatch, "keeping values", (path if path.is_file() else path / "c/0/0").touch)
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.screen(source, Y)


@allows(BY_POSITION)
def test_files_that_are_not_read_may_change(tmp_path, monkeypatch):
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array(X.T))
    (tmp_path / "barcodes.tsv").write_text("".join(f"c{i}\n" for i in range(60)))
    (tmp_path / "features.tsv").write_text("".join(f"g{i}\n" for i in range(48)))
    age(tmp_path)
    meddle(monkeypatch, "slicing", (tmp_path / "run.log").touch)
    assert len(fkf.screen(tmp_path, Y, checkpoint=tmp_path / "kept").scores) == 48
    meddle(monkeypatch, "slicing", (tmp_path / "features.tsv").touch)
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.screen(tmp_path, Y)


def test_convert_and_subset_hold_to_one_version_too(tmp_path, monkeypatch):
    write("csv", path := tmp_path / "X.csv", X)
    result = fkf.screen(path, Y, 2)
    age(tmp_path)
    meddle(monkeypatch, (conversion, "finish_store"), lambda: write("csv", path, OTHER))
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.convert(path, tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()
    with pytest.raises(fkf.InputError, match="has changed since"):
        fkf.subset(path, Y, result)


def test_a_change_ends_a_long_run_early(store, tmp_path, monkeypatch):
    data, kept, keep = shutil.copytree(store[0], tmp_path / "data"), [], EveryScore.add
    age(tmp_path)
    monkeypatch.setattr(Watch, "is_due", True)
    monkeypatch.setattr(
        EveryScore, "add", lambda *a: (kept.append(keep(*a)), (data / "zarr.json").touch())
    )
    with pytest.raises(fkf.TransientError, match="changed"):
        fkf.screen(data, memory="32MiB", kernel="numpy")
    assert len(kept) == 1
