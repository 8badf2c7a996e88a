"""What many tests share: the installed command, the example data, and waiting."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed.utils import get_mp_context

import fkf_dask as fkf
from fkf_dask.base.options import PAIRING, Settings
from fkf_dask.cli.main import main
from fkf_dask.operations.inspection import inspect

ROOT = Path(__file__).parents[1]
TECATOR = ROOT / "examples" / "data" / "tecator"
FIXTURES = ROOT / "tests" / "fixtures"
BIN = Path(sys.executable).parent
# Enough work, in small enough blocks, that a test can interfere with a run while it lasts.
SLOW_SLICES = list(range(2, 25))
SLOW = ["--slices", ",".join(map(str, SLOW_SLICES)), "--kernel", "numpy", "--memory", "32MiB"]


def long_except(cases, *quick):
    """Cases for `parametrize`: `make test` runs the `quick` ones, and `make test-long` the rest."""
    assert all(case in cases for case in quick)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.long) for case in cases]


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([BIN / "fkf-dask", *map(str, arguments)], **pipes | options)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in err, err
    return subprocess.CompletedProcess(process.args, status, out, err)


def command(*arguments, status=0, **options):
    """Run the installed command. It must end with `status`, and without a traceback."""
    return finish(start(*arguments, **options), status)


def full_disk(largest):
    """Options for `command`, under which no file can grow past `largest` bytes."""
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (largest, largest)),
        # Python would keep bytecode that the limit cut short, and every later import would fail.
        "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    }


def forked(*arguments, status=0, cwd="."):
    """As `command`, but in a process that forks from one that has done the imports."""
    with tempfile.TemporaryDirectory() as folder:
        task = (list(map(str, arguments)), os.path.abspath(cwd), dict(os.environ), folder)
        process = get_mp_context().Process(target=_run_main, args=task)
        process.start()
        process.join(240)
        process.kill()
        out, err = (Path(folder, name).read_text() for name in "12")
    assert process.exitcode == status and "Traceback" not in err, err
    return subprocess.CompletedProcess(arguments, status, out, err)


def _run_main(arguments, cwd, environment, folder):
    for stream in (1, 2):
        os.dup2(os.open(f"{folder}/{stream}", os.O_WRONLY | os.O_CREAT), stream)
    os.chdir(cwd)
    os.environ.update(environment)
    sys.argv[1:] = arguments
    main()


def summary(done):
    return json.loads(done.stdout.splitlines()[-1])


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def annotated(*arguments, **options):
    """An AnnData object. The test is skipped without anndata, which holds pandas back."""
    return pytest.importorskip("anndata").AnnData(*arguments, **options)


def problem(n=60, p=40, seed=0, dtype=np.float64):
    """Noise, but for columns 3 and 5."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p), dtype)
    return X, X[:, 3] + X[:, 5] + 0.1 * rng.normal(size=n)


def confounded(n=150, p=24, seed=0):
    """Untied, tied, mostly zero, partly missing and constant columns, of either sign."""
    rng = np.random.default_rng(seed)
    Z = pd.DataFrame({"batch": rng.choice(list("abcd"), n), "age": rng.integers(20, 80, n)})
    Z["site"], shift = rng.choice(list("xyz"), n), (Z["batch"] > "b") + Z["age"] / 30
    y = shift.to_numpy() + rng.normal(size=n)
    X = rng.normal(size=(n, p)) + np.outer(shift - shift.mean(), rng.normal(size=p))
    X[:, 1::4], X[:, 2::4] = X[:, 1::4].round(), np.maximum(X[:, 2::4] - 1, 0)
    X[:, 3::4] *= abs(X[:, 3::4]) > 1
    X[:, 5], X[:, 6], X[:, 7], X[::7, 8:12] = 0, -2, -abs(X[:, 7]), np.nan
    return X, y, Z


def counting(X, reads):
    def read(block):
        reads.append(block.size)
        return block

    return da.from_array(X, chunks=(-1, 10)).map_blocks(read, meta=X[:0, :0])


def tecator():
    table = pd.read_csv(TECATOR / "tecator.csv", float_precision="round_trip")
    return table.iloc[:, :100], table["fat"]


def same_ranking(data, y, X, response, folder, names=None, client=None, **options):
    """`data` screens as the plain `X` and `response` do: as it is, converted, and inspected."""
    expected = fkf.screen(X, response, match="position").scores
    fkf.convert(data, store := folder / "converted.zarr", y, force=True, **options)
    results = [fkf.screen(data, y, **options), fkf.screen(store)]
    for result in results + [fkf.screen(data, y, client=c, **options) for c in [client] if c]:
        np.testing.assert_array_equal(result.scores, expected)
        assert names is None or result.feature_names.tolist() == list(names)
    if isinstance(data, Path):
        reading = {name: options[name] for name in options.keys() - {*PAIRING, "na_values"}}
        assert inspect(str(data), Settings.of(**reading))["features"] >= len(expected)
    return results[0]


def assert_same_on_a_cluster_and_resumed(X, y, stored, client, checkpoint, **options):
    """`stored` holds X and y. One block of the cluster's checkpoint is lost before resuming."""
    expected = fkf.screen(X, y, **options).to_frame()
    on_cluster = fkf.screen(stored, client=client, checkpoint=checkpoint, **options)
    assert on_cluster.to_frame().equals(expected)
    next(checkpoint.glob("v*/0-*.block")).unlink()
    again = fkf.screen(stored, checkpoint=checkpoint, **options)
    assert again.run["blocks_reused"] and again.to_frame().equals(expected)
