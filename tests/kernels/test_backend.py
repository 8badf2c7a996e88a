import sys

import pytest

import fkf_dask as fkf
from fkf_dask.kernels import backend
from tests.support import problem


def test_numba_is_chosen_where_it_repays_its_loading_or_its_compiling(tmp_path, monkeypatch):
    def chosen(n, values, **options):
        return backend.choose_kernel("auto", n, values, **options)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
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
    assert {chosen(9000, 1e8), chosen(200, 1e8, top_only=True)} == {"numpy"}  # Not compiled yet.
    monkeypatch.setattr(backend, "source_stamp", lambda: "upgraded")
    assert chosen(200, 1e8) == "numpy"


def test_without_numba_numpy_is_chosen_or_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert backend.choose_kernel("auto", 200, 1e10) == "numpy"
    with pytest.raises(fkf.InputError, match=r"pip install 'fkf-dask\[fast\]'"):
        fkf.screen(*problem(), kernel="numba")


@pytest.mark.parametrize(("n", "module"), [(60, "network"), (4000, "gaps")])
def test_numbas_real_cache_is_found(n, module):
    fkf.screen(*problem(n, 8), kernel="numba")
    assert backend.is_cached(module)
