"""What a scheduled job needs: comparing results, dry runs, quiet, and completion in a shell."""

import os
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from click.shell_completion import ShellComplete

import fkf_dask as fkf
from fkf_dask.cli.main import cli
from fkf_dask.operations.comparison import compare
from tests.support import command, forked, problem, summary

X, Y = problem(200, 8)
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))


def ranked(names, **options):
    """A result that selects these columns, in this order."""
    return fkf.screen(FRAME, Y, len(names), include=list(names), **options)


def test_compare_says_what_entered_left_and_moved(tmp_path):
    ranked("abcd").save(tmp_path / "old.zarr")
    ranked("aceb", top_only=True).save(tmp_path / "new.zarr")
    lines = forked("compare", "old.zarr", "new.zarr", cwd=tmp_path).stdout.splitlines()
    assert lines[0] == "75.0% of the old selection remains: 1 entered, 1 left, 2 moved, 1 stayed."
    assert [line.split()[:3] for line in lines[2:]] == [
        ["c", "moved", "3"],
        ["e", "entered", "3"],
        ["b", "moved", "2"],
        ["d", "left", "4"],
    ]
    for least, status in (("0.75", 0), ("0.76", 3)):
        flags = ["--min-overlap", least, "--json"]
        done = forked("compare", "old.zarr", "new.zarr", *flags, cwd=tmp_path, status=status)
        found = summary(done)
        assert (found["overlap"], found["exit_status"]) == (0.75, status)
        assert ("under --min-overlap" in done.stderr) == bool(status)
    entered = {"name": "e", "change": "entered", "old_rank": None, "new_rank": 3, "old_score": None}
    assert found["changes"][1] == entered | {"new_score": fkf.screen(X, Y).scores[4]}
    assert found["version"] == fkf.__version__
    assert abs(datetime.now(UTC) - datetime.fromisoformat(found["time"])).total_seconds() < 240
    assert "not a saved result" in forked("compare", "old.zarr", ".", cwd=tmp_path, status=2).stderr


def test_features_are_matched_by_name_and_results_by_key():
    assert (
        compare(fkf.screen(FRAME, Y, 3), fkf.screen(FRAME.iloc[:, ::-1], Y, 3)).count("stayed") == 3
    )
    twins = fkf.screen(FRAME.rename(columns={"f": "d"}), Y, 2)
    assert compare(twins, twins).table["change"].tolist() == ["stayed"] * 2
    old, new = (fkf.screen_many(FRAME, {"y": Y, other: X[:, 0] + Y / 9}, 2) for other in "uv")
    found = compare(old, new)
    assert found.overlap == 0.5
    assert dict(found.table[["response", "change"]].to_numpy()) == {
        "u": "left",
        "v": "entered",
        "y": "stayed",
    }
    nothing = fkf.screen(FRAME[["a"]], Y > 0, fdr=1e-9)
    assert (compare(nothing, twins).overlap, compare(twins, nothing).overlap) == (1, 0)
    with pytest.raises(fkf.InputError, match="several responses, and the new one of one response"):
        compare(old, twins)


@pytest.fixture
def job(tmp_path):
    FRAME.assign(y=Y, empty=np.nan).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "job.yaml").write_text(
        "data: t.csv\nresponse: y\noptions: {d: 2, checkpoint: kept}\ncluster: {workers: 2}\n"
        "outputs: {output: out/top.csv, save: out/r.zarr}"
    )
    return tmp_path / "job.yaml"


def test_a_dry_run_prints_the_plan_and_writes_nothing(job):
    before = job.parent.stat().st_mtime_ns
    plan = dict(line.split(":", 1) for line in forked("run", job, "--dry-run").stdout.splitlines())
    assert (plan["rows"].strip(), plan["features"].strip()) == ("200", "9")
    assert "top.csv" in plan["would write"] and "workers 2" in plan["cluster"]
    assert sorted(os.listdir(job.parent)) == ["job.yaml", "t.csv"]
    assert job.parent.stat().st_mtime_ns == before
    good = job.read_text()
    for old, new, words in (
        ("response: y", "response: z", "no column 'z'"),
        ("d: 2", "include: z", "no feature 'z'"),
    ):
        job.write_text(good.replace(old, new))
        assert words in forked("run", job, "--dry-run", status=2).stderr


def test_quiet_keeps_only_warnings_and_inspect_reads_the_result(job):
    job.write_text(job.read_text().replace("cluster: {workers: 2}\n", ""))
    done = forked("run", job, "--quiet")
    (warning,) = done.stderr.splitlines()
    assert not done.stdout and warning.endswith("no value at all in 1 column ('empty').")
    assert "finished already" in summary(forked("run", job, "--dry-run", "--json"))["would_write"]
    facts = summary(forked("inspect", job.parent / "out" / "r.zarr", "--json"))
    assert (facts["format"], facts["features"], facts["warnings"]) == ("saved result", 9, 1)
    assert sorted(facts["best"].split(", ")) == ["'d'", "'f'"]
    done = forked(
        "screen", "t.csv", "--response", "y", "--exclude", "emp*", "--quiet", cwd=job.parent
    )
    assert not done.stderr and "Selected 8 of 8" in done.stdout


@pytest.mark.parametrize(
    ("words", "begun", "expected"),
    [
        ("screen", "da", [("da", "file")]),
        ("compare old", "", [("", "file")]),
        ("screen x --output", "o", [("o", "file")]),
        ("screen x --checkpoint", "", [("", "dir")]),
        ("screen x --method", "s", [("smooth", "plain"), ("sis", "plain")]),
    ],
)
def test_a_shell_completes_paths_and_choices(words, begun, expected):
    found = ShellComplete(cli, {}, "fkf-dask", "_FKF_DASK_COMPLETE").get_completions(
        words.split(), begun
    )
    assert [(item.value, item.type) for item in found] == expected


def test_the_installed_command_answers_bash():
    asked = {
        "_FKF_DASK_COMPLETE": "bash_complete",
        "COMP_WORDS": "fkf-dask screen x --select j",
        "COMP_CWORD": "4",
    }
    assert command(env=os.environ | asked).stdout == "plain,joint\n"
