import json
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fkf_dask as fkf
from fkf_dask.base.errors import redacted
from fkf_dask.cli.flags import EVERY
from fkf_dask.cli.main import cli
from tests.pages import POSITIONS, QQ, RANKS, SELECTED, checked_report, curves
from tests.support import TECATOR, command, forked, full_disk, problem, start, summary

MEAT = [TECATOR / "tecator.csv", "--response", "fat", "--exclude", "water", "--exclude", "protein"]


def test_the_table_the_slicing_and_timed_log_lines():
    done = command("screen", *MEAT, "--all")
    lines = done.stdout.splitlines()
    assert lines[0] == "Slicing: continuous response, 215 rows, 4 schemes of 3, 4, 5, 6 slices."
    assert [line.split()[2] for line in lines[2:6]] == ["name", "a099", "a100", "a096"]
    assert len(lines) == 103
    assert all(re.match(r"\d{4}-\d\d-\d\dT", line) for line in done.stderr.splitlines())


@pytest.mark.long
def test_a_bar_on_a_terminal(store):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    process, shown = start("screen", store[0], stderr=terminal), b""
    os.close(terminal)
    with suppress(OSError):
        while piece := os.read(screen, 4096):
            shown += piece
    assert "Selected" in process.communicate()[0] and b"%|" in shown


@pytest.mark.long
def test_a_closed_pipe_ends_quietly(store):
    process = start("screen", store[0], "--all")
    process.stdout.close()
    assert "Error" not in process.stderr.read() and process.wait() == 141


def test_help_does_not_import_dask():
    arguments = [sys.executable, "-X", "importtime", "-m", "fkf_dask", "screen", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "--features-in-rows" in done.stdout
    assert not re.search(r"\| +(dask|numpy|pandas|zarr)$", done.stderr, re.MULTILINE)


@pytest.mark.long
def test_help_has_each_flag_once_under_a_heading_and_examples_that_run(tmp_path, monkeypatch):
    text = CliRunner().invoke(cli, ["screen", "--help"]).output
    flags, _, examples = text.partition("\nExamples:\n")
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n)+)", flags, re.MULTILINE))
    assert list(sections)[:3] == ["Response", "Reading", "Slicing"]
    assert "--fdr" in sections["Selecting"] and sections["Other"].count("\n") == 1  # Only --help.
    groups = CliRunner().invoke(cli, ["screen-groups", "--help"]).output
    for name in EVERY:
        own = groups if name in ("reference", "direction") else flags
        assert len(re.findall(rf"^  (-\w, )?--{name.replace('_', '-')}\s", own, re.M)) == 1
    X, y = problem()
    frame = pd.DataFrame(X).add_prefix("g").rename(index="s{}".format)
    monkeypatch.chdir(tmp_path)
    frame.assign(fat=y).to_csv("meat.csv")
    frame.T.to_csv("counts.tsv", sep="\t")
    frame.assign(group=y > 0)["group"].to_csv("samples.csv")
    fkf.convert(frame, "big.zarr", y, match="position")
    lines = re.findall(r"fkf-dask (.*)", examples.replace("\\\n", ""))
    for line in lines:
        done = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
        assert re.search(r" 1 +[35] +g[35] ", done.stdout)
    assert len(lines) == 3


def test_every_output_and_a_name_like_a_formula(tmp_path):
    X, y = problem(150)
    frame = pd.DataFrame(X).add_prefix("g").rename(columns={"g3": "=1+1"}).assign(y=y)
    frame.to_csv(tmp_path / "t.csv", index=False)
    base = ["screen", "t.csv", "--response", "y", "-d", 2]
    more = [
        "--save",
        "r.zarr",
        "--subset",
        "sub.parquet",
        "--report",
        "r.html",
        "--json",
        "--pvalues",
    ]
    told = summary(forked(*base, "--output", "top.csv", *more, cwd=tmp_path))
    assert (told["status"], told["features"], told["exit_status"]) == ("done", 40, 0)
    assert set(pd.read_csv(tmp_path / "top.csv")["name"]) == {"'=1+1", "g5"}
    assert pd.read_parquet(tmp_path / "sub.parquet")["=1+1"].tolist() == X[:, 3].tolist()
    result = fkf.load_result(tmp_path / "r.zarr")
    page = checked_report(tmp_path / "r.html", result)
    assert page.pictures == [RANKS, POSITIONS, QQ, *curves(result.selected)]
    assert set(page[SELECTED].table["name"]) == {"=1+1", "g5"}
    for name, read in (
        ("top.json", lambda p: pd.DataFrame(json.loads(p.read_text()))),
        ("top.parquet", pd.read_parquet),
    ):
        forked(*base, "--all", "--output", name, cwd=tmp_path)
        expected = result.to_frame(all=True).iloc[:, :4]
        assert read(tmp_path / name).to_dict("list") == expected.to_dict("list")
    assert not list(tmp_path.glob(".*"))


def test_convert_and_inspect(tmp_path):
    forked("convert", MEAT[0], tmp_path / "s.zarr", *MEAT[1:])
    text = forked("inspect", tmp_path / "s.zarr").stdout
    for fact in ("215 x 100", "float64", "by default 'fat'", "1 block", "converted already"):
        assert fact in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["X.npy", "--response-file", "short.npy"], "59 values"),
        (["X.npy", "--response-file", "constant.npy"], "constant"),
        (["empty.npy", "--response-file", "y.npy"], "empty"),
        (["complex.npy", "--response-file", "y.npy"], "complex"),
        (["X.npy", "-d", "0"], "d must be"),
        (["X.npy", "-d", "few"], "whole number"),
        (["nowhere.csv"], "does not exist"),
        (["X.npy", "--workers", "2", "--scheduler", "x"], "Give one"),
        # These have no response either: the outputs are checked first.
        (["X.npy", "--output", "kept.csv"], "exists"),
        (["X.npy", "--output", "y.npy/top.csv"], "Cannot write"),
        (["kept.csv", "--output", "link.csv", "--force"], "overlaps"),
        (["X.npy", "--output", "top.xls"], "must end in"),
    ],
)
def test_bad_input_is_status_2(tmp_path, arguments, message):
    X, y = problem()
    arrays = {
        "X": X,
        "y": y,
        "short": y[1:],
        "constant": 0 * y,
        "empty": X[:, :0],
        "complex": X * 1j,
    }
    for name, values in arrays.items():
        np.save(tmp_path / name, values)
    (tmp_path / "kept.csv").write_text("precious")
    (tmp_path / "link.csv").symlink_to("kept.csv")
    done = forked("screen", *arguments, "--json", cwd=tmp_path, status=2)
    assert message in done.stderr and message in summary(done)["error"]
    assert (tmp_path / "kept.csv").read_text() == "precious"


@pytest.mark.long
def test_a_full_disk_keeps_the_old_outputs(store, tmp_path):
    (tmp_path / "top.csv").write_text("precious")
    outputs = ["--output", tmp_path / "top.csv", "--save", tmp_path / "r.zarr", "--force"]
    done = command("screen", store[0], *outputs, status=75, **full_disk(100_000))
    assert "disk is full" in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"top.csv": "precious"}


def test_a_corrupt_chunk_on_a_cluster_leaves_no_output(tmp_path, client):
    fkf.convert(problem()[0], tmp_path / "s.zarr", problem()[1])
    (tmp_path / "s.zarr/X/c/0/0").write_bytes(bytes(60 * 40 * 8 + 4))
    shared = ["--scheduler", client.scheduler.address]
    done = forked("screen", "s.zarr", *shared, "--output", "top.csv", cwd=tmp_path, status=2)
    assert "X/c/0/0" in done.stderr and os.listdir(tmp_path) == ["s.zarr"]


def test_credentials_are_removed_from_urls():
    text = "at https://me:s3cr@t@example.org/a.csv?signature=abc and s3://bucket/key"
    assert redacted(text) == "at https://example.org/a.csv and s3://bucket/key"
