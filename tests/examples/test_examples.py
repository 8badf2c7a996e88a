import datetime
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import numpy as np
import pandas as pd
import pytest
import yaml

import fkf_dask as fkf
from tests.support import BIN, ROOT, problem
from tests.warned import TEMPORARY_COPY, allows

EXAMPLES = ROOT / "examples"


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.long
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("demo.py 5000", "Recovered 100 of the 100"),
        pytest.param(
            "larger_than_memory.py 100000", r"Found \['x0', 'x1'\]", marks=allows(TEMPORARY_COPY)
        ),
        ("on_a_cluster.py", r"Found \[10, 19000\] on 2 workers"),
        (
            "screen_then_forest.py",
            r"(?s)'top': R2 0\.[0-4].*'joint': R2 0\.[6-9].*noise: R2 -0.*, 0\.\d+ with it before",
        ),
        (
            "single_cell_markers.py",
            r"B cells: MS4A1\nNK cells: NKG7\nT cells: CD3E\n.*: MS4A1 NKG7 CD3E",
        ),
    ],
)
def test_scripts(script, expected, monkeypatch, capsys):
    name, *arguments = script.split()
    if "import anndata" in (EXAMPLES / name).read_text():
        pytest.importorskip("anndata")
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_a_part_of_the_papers_tables_resumes(tmp_path):
    arguments = [sys.executable, EXAMPLES / "paper" / "reproduce.py", tmp_path, "--tables", 1]
    arguments += ["--models", 6, 7, "--replicates"]
    run(*arguments, 1)
    printed = run(*arguments, 2)
    records = [
        json.loads(line) for line in (tmp_path / "table-1.jsonl").read_text().splitlines() if line
    ]
    assert len(records) == len({(record["name"], record["seed"]) for record in records}) == 20
    sizes = [record["figures"]["6 G = 3"] for record in records if record["name"] == "6 kolmogorov"]
    assert f"| G = 3 | {np.median(sizes):g} (" in printed


@pytest.mark.long
def test_quick_replicates_of_the_papers_experiments(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    import simulations
    import tecator

    assert simulations.needed(np.array([2, 1, 1, 1, 0]), [0, 1]) == 4
    for model, size in (("2b", 10), ("3", 2)):
        assert (
            np.median([simulations.kolmogorov(model, s)[f"{model} Fused"] for s in range(5)])
            == size
        )
    assert tecator.channels(0, slow=False)["Kolmogorov"] >= 95


@pytest.fixture
def pipeline(tmp_path):
    """The pipelines' folder with today's data, their environment, and the table to expect."""
    folder, today = shutil.copytree(EXAMPLES / "pipelines", tmp_path / "p"), datetime.date.today()
    X, y = problem(150)
    fkf.convert(X, folder / "data" / f"{today}.zarr", pd.Series(y, name="y"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "SCREENING_DIR": str(folder)}
    yield folder, {"env": environment, "cwd": folder}, today
    assert set(pd.read_csv(folder / "results" / str(today) / "top.csv")["name"][:2]) == {"x3", "x5"}


@pytest.mark.long
def test_the_cron_line(pipeline):
    folder, options, _ = pipeline
    if shutil.which("crontab"):
        run("crontab", "-n", folder / "crontab")  # Checks the syntax, and installs nothing.
    line = (folder / "crontab").read_text().splitlines()[-1].split(maxsplit=5)[5]
    assert run("sh", "-c", line.replace("\\%", "%"), **options) == ""


@pytest.mark.long
def test_the_cron_job(pipeline):
    folder, options, _ = pipeline
    job = yaml.safe_load((folder / "cronjob.yaml").read_text())
    kubernetes_validate.validate(job, "1.32", strict=True)
    run(
        *job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["command"],
        **options,
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("snakemake"), reason="needs snakemake on the PATH")
def test_the_snakemake_rule(pipeline):
    _, options, today = pipeline
    run("snakemake", "--cores", 2, f"results/{today}/top.csv", **options)


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("airflow") or os.geteuid(),
    reason="needs root, iproute2, and airflow on the PATH",
)
@pytest.mark.parametrize("triggered", [False, True])
def test_the_airflow_dag(triggered, pipeline, tmp_path):
    folder, options, today = pipeline
    options["env"] |= {
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(folder),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    run("airflow", "db", "migrate", **options)
    if not triggered:
        run("airflow", "dags", "test", "screening", today, **options)
        return
    isolated = ["unshare", "--net", "--uts", "--pid", "--kill-child", "--mount-proc"]
    run(*isolated, "sh", Path(__file__).with_name("triggered_airflow.sh"), timeout=500, **options)
