import dask
from threadpoolctl import threadpool_info, threadpool_limits

import fkf_dask as fkf
from fkf_dask.execution import blas
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from tests.support import problem


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}


def test_tasks_on_several_threads_have_one_each_and_the_setting_comes_back(monkeypatch):
    seen, score = set(), KolmogorovScorer.score
    monkeypatch.setattr(KolmogorovScorer, "score", lambda *a: seen.update(threads()) or score(*a))
    with threadpool_limits(2, "blas"), dask.config.set(scheduler="threads", num_workers=2):
        fkf.screen(*problem(100, 20_000), kernel="numpy")
        assert (seen, threads()) == ({1}, {2})


def test_runs_that_overlap_may_end_in_any_order():
    with threadpool_limits(2, "blas"):
        first, second = blas.serial_blas(), blas.serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
