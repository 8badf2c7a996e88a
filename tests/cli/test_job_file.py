import json
import os

import numpy as np
import pytest

import fkf_dask as fkf
from fkf_dask.cli.job_file import load_job
from fkf_dask.cli.running import run_job
from tests.support import FIXTURES, finish, forked, problem, start, summary

JOB = "data: s.zarr\noutputs:\n  output: out/top.csv\n  save: out/r.zarr\n"


def written(folder, text):
    (folder / "job.yaml").write_text(text)
    return str(folder / "job.yaml")


def test_values_paths_and_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("DAY", "2026-01-31")
    monkeypatch.setenv("D", "7")
    text = """
        data: in/${DAY}.csv
        response: no
        response_file: s3://b/${ABSENT:-y}$$.csv
        options: {d: "${D}", exclude: [007, 1.10], cuts: [[1, 2.5], [3]],
                  per_scheme: yes, memory: 1GiB}
        cluster: {config: c.yaml}
        outputs: {output: /abs/top.csv}
    """
    job = load_job(written(tmp_path, text))
    assert (job.data, job.response) == (str(tmp_path / "in/2026-01-31.csv"), "no")
    assert (job.cluster.cluster, job.outputs.output) == (str(tmp_path / "c.yaml"), "/abs/top.csv")
    read, settings = job.settings.read, job.settings
    assert (read.response_file, read.exclude) == ("s3://b/y$.csv", ("007", "1.10"))
    assert (settings.select.d, settings.slice.cuts) == (7, ((1, 2.5), (3,)))
    assert (settings.score.per_scheme, settings.run.memory) == (True, 2**30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: a\nrespones: y", "Did you mean 'response'"),
        ("data: a\noptions: {memroy: 1GiB}", "Did you mean 'memory'"),
        ("data: a\nd: 5", "belongs under options"),
        ("data: a\noptions: {d: 1.5}", "d must be"),
        ("data: a\noptions: [d]", "keys and values"),
        ("data: a\ndata: b", "given twice"),
        ("data: ${NOT_SET_ANYWHERE}", "not set"),
        ("response: y", "data must be given"),
        ("data: [a", "not valid YAML"),
        ("data: !!python/name:os.getcwd", "not valid YAML"),
        ("", "keys and values"),
    ],
)
def test_a_job_file_is_checked_in_full(tmp_path, text, message):
    with pytest.raises(fkf.InputError, match=message):
        load_job(written(tmp_path, text))


@pytest.mark.long
def test_repeating_a_job(tmp_path):
    def run():
        return run_job(load_job(path), quiet=True, repeatable=True)["status"]

    path, (X, y) = written(tmp_path, JOB), problem()
    fkf.convert(X, tmp_path / "s.zarr", y)
    assert run() == "done"
    assert "finished already" in forked("run", path).stderr
    (tmp_path / "out/top.csv").unlink()
    assert (run(), run()) == ("done", "unchanged")
    (tmp_path / "out/top.csv").write_text("edited by hand")
    with pytest.raises(fkf.InputError, match=r"top\.csv exists"):
        run()
    assert summary(forked("run", path, "--force", "--json"))["status"] == "done"
    fkf.convert(-X[:, ::-1], tmp_path / "s.zarr", y, force=True)
    with pytest.raises(fkf.InputError, match="exists"):
        run()


def test_a_receipt_of_version_1_is_understood(tmp_path):
    job, (X, y) = load_job(written(tmp_path, JOB)), problem()
    fkf.convert(X, tmp_path / "s.zarr", y)
    run_job(job, quiet=True, repeatable=True)
    receipt = tmp_path / "out/.top.csv.receipt.json"
    fresh, old = (json.loads(p.read_text()) for p in (receipt, FIXTURES / "v1/receipt.json"))
    assert fresh.keys() == old.keys()
    receipt.write_text(json.dumps(old | {key: fresh[key] for key in ("job", "outputs")}))
    told = run_job(job, quiet=True, repeatable=True)
    assert (told["status"], told["features"]) == ("unchanged", 100_000)


@pytest.mark.parametrize("edited", [False, True])
def test_an_earlier_releases_outputs_are_renewed_unless_edited(edited, tmp_path, monkeypatch):
    job, (X, y) = load_job(written(tmp_path, JOB)), problem()
    fkf.convert(X, tmp_path / "s.zarr", y)
    with monkeypatch.context() as patch:
        patch.setattr("fkf_dask.cli.outputs.__version__", "0.1.0")
        run_job(job, quiet=True, repeatable=True)
    if edited:
        (tmp_path / "out/top.csv").write_text("mine")
        with pytest.raises(fkf.InputError, match="exists"):
            run_job(job, quiet=True, repeatable=True)
    else:
        runs = [run_job(job, quiet=True, repeatable=True)["status"] for _ in range(2)]
        assert runs == ["done", "unchanged"]


@pytest.mark.long
def test_overlapping_runs_do_not_corrupt_each_other(tmp_path):
    path, (X, y) = written(tmp_path, JOB + "options: {checkpoint: kept}"), problem(200, 9000)
    fkf.convert(X, tmp_path / "s.zarr", y)
    for process in [start("run", path) for _ in range(3)]:
        finish(process)
    np.testing.assert_array_equal(
        fkf.load_result(tmp_path / "out/r.zarr").scores, fkf.screen(X, y).scores
    )
    assert sorted(os.listdir(tmp_path / "out")) == [".top.csv.receipt.json", "r.zarr", "top.csv"]
