import os
import subprocess
import sys
from functools import partial

import pytest

import fkf_dask as fkf
from fkf_dask.kernels import backend
from fkf_dask.screening import targets
from tests.support import problem


def test_with_no_cache_to_write_numba_must_repay_its_compiling_at_once(tmp_path, monkeypatch):
    def chosen(n, values, **options):
        return backend.choose_kernel("auto", n, values, **options)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(backend, "can_cache", lambda: False)
    monkeypatch.delitem(sys.modules, backend.COMPILED, raising=False)
    assert [chosen(200, values) for values in (1e8, 1e10)] == ["numpy", "numba"]
    index = (
        tmp_path
        / "numba_kernel_0"
        / "network._score_{}-1.py{}{}.nbi".format(backend.source_stamp(), *sys.version_info)
    )
    index.parent.mkdir()
    index.touch()
    assert [chosen(200, values) for values in (1e6, 1e8)] == ["numpy", "numba"]
    assert {chosen(9000, 1e8), chosen(200, 1e8, work="top only")} == {"numpy"}  # Not compiled yet.
    monkeypatch.setattr(backend, "source_stamp", lambda: "upgraded")
    assert chosen(200, 1e8) == "numpy"


def test_a_job_of_seconds_compiles_for_the_runs_to_come_if_the_cache_can_be_written(
    tmp_path, monkeypatch
):
    monkeypatch.delitem(sys.modules, backend.COMPILED, raising=False)
    (tmp_path / "file").touch()
    for folder, expected in (("not/made/yet", "numba"), ("file/inside", "numpy")):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / folder))
        assert backend.choose_kernel("auto", 200, 2e8) == expected
        assert backend.choose_kernel("auto", 200, 5e7) == "numpy"


def test_a_first_run_compiles_the_scores_and_the_second_their_ceilings(monkeypatch):
    cached = set()
    monkeypatch.delitem(sys.modules, backend.COMPILED, raising=False)
    monkeypatch.setattr(backend, "can_cache", lambda: True)
    monkeypatch.setattr(backend, "is_cached", cached.__contains__)
    assert backend.choose_kernel("auto", 200, 2e8, "top only") == backend.WITHOUT_CEILINGS
    assert backend.choose_kernel("auto", 200, 1e10, "top only") == "numba"  # It repays both.
    cached.add("network")
    assert backend.choose_kernel("auto", 200, 2e8, "top only") == "numba"


def test_a_run_without_ceilings_asks_for_none_and_selects_the_same(monkeypatch):
    X, y = problem(200, 3000)
    expected = fkf.screen(X, y, 5, top_only=True, kernel="numba")
    monkeypatch.setattr(targets, "choose_kernel", lambda *_: backend.WITHOUT_CEILINGS)
    monkeypatch.delattr(backend.kernel_module("numba", "numba"), "ceilings")
    result = fkf.screen(X, y, 5, top_only=True)
    assert result.to_frame().equals(expected.to_frame())
    assert result.run["kernel"] == "numba"


JOBS = """
import numpy as np, scipy.sparse, fkf_dask as fkf
rng = np.random.default_rng(1)
for n, dtype in [(200, "f4"), (1999, "f8"), (500, "i2"), (5000, "f4"), (4001, "f8")]:
    X, y = (100 * rng.normal(size=(n, 100))).astype(dtype), rng.normal(size=n)
    for values in (X, scipy.sparse.csr_array(X * (X > 50)), np.where(X > 150, np.nan, X)):
        for options in ({}, {"top_only": True}, {"missing": "omit"}, {"adjust_for": X[:, 0]},
                        {"method": "smooth"}, {"rounds": 2},
                        {"adjust_for": X[:, 0], "top_only": True}):
            fkf.screen(values, y, 5, kernel="numba", **options)
        fkf.screen_groups(values, y.argsort() % 5, kernel="numba")
        fkf.screen_many(values, np.c_[y, -y, y > 0], kernel="numba")
"""


@pytest.mark.long
def test_after_warming_no_job_compiles_and_processes_compile_nothing_twice(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    start = partial(subprocess.Popen, env=environment, stdout=subprocess.PIPE, text=True)
    together = [start([sys.executable, "-m", "fkf_dask", "warm"]) for _ in range(2)]
    logs = "".join(process.communicate()[0] for process in together)
    assert [process.returncode for process in together] == [0, 0]
    assert logs.count("data saved to") == len(list(tmp_path.rglob("*.nbc"))) > 6
    later = start([sys.executable, "-W", "ignore", "-c", JOBS])
    log = later.communicate()[0]
    assert later.returncode == 0 and "data loaded from" in log
    assert [line for line in log.splitlines() if "data saved to" in line] == []


def test_without_numba_numpy_is_chosen_or_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert backend.choose_kernel("auto", 200, 1e10) == "numpy"
    with pytest.raises(fkf.InputError, match=r"pip install 'fkf-dask\[fast\]'"):
        fkf.screen(*problem(), kernel="numba")


@pytest.mark.parametrize(("n", "module"), [(60, "network"), (4000, "gaps")])
def test_numbas_real_cache_is_found(n, module):
    fkf.screen(*problem(n, 8), kernel="numba")
    assert backend.is_cached(module)
