"""What programs and pickles of an earlier release rely on."""

import ast
import pickle
import re
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.pages import POSITIONS, QQ, RANKS, SELECTED, curves, written_report
from tests.support import FIXTURES, ROOT

TABLE = pd.read_csv(FIXTURES / "r-exports" / "clean.csv")
X, Y = TABLE.drop(columns="fat"), TABLE["fat"]
OPTIONS = {"pvalues": True, "permutations": 999}
FIRST_RELEASE = """
    screen slice_response fused_scores convert subset load_result write_report simulate Slicing
    ScreeningResult FusedKolmogorovFilter fused_kolmogorov plots.plot_ranks plots.plot_positions
    plots.plot_feature InputError TransientError ScreeningWarning
"""


def unpickled(name):
    return pickle.loads((FIXTURES / "v1" / f"{name}.pickle").read_bytes())


def test_every_name_that_was_released_or_is_documented_imports():
    documented = set(
        re.findall(r"::: fkf_dask\.(\S+)", (ROOT / "docs/reference/api.md").read_text())
    )
    assert documented >= {f"plots.{name}" for name in fkf.plots.__all__}
    assert documented >= set(FIRST_RELEASE.split())
    assert documented >= set(fkf.__all__) - {"__version__"}
    assert all(callable(attrgetter(name)(fkf)) for name in documented)


def test_a_result_pickled_by_the_first_release_works(tmp_path):
    old, new = unpickled("result"), fkf.screen(X, Y, 2, per_scheme=True, **OPTIONS)
    pd.testing.assert_frame_equal(old.to_frame(all=True), new.to_frame(all=True))
    assert repr(old) == repr(new)
    np.testing.assert_array_equal(old.slicing.labels(1), new.slicing.labels(1))
    np.testing.assert_array_equal(fkf.fused_scores(X, old.slicing), new.scores)
    assert fkf.subset(X, Y, old).columns.tolist() == ["fat", *new.selected_names]
    old.save(tmp_path / "r.zarr")
    assert repr(fkf.load_result(tmp_path / "r.zarr")) == repr(new)
    page = written_report(old, tmp_path)
    assert page.pictures == [RANKS, POSITIONS, QQ, *curves(new.selected)]
    assert page[SELECTED].table["name"] == new.selected_names
    assert repr(pickle.loads(pickle.dumps(old))) == repr(new)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_selector_pickled_by_the_first_release_works():
    old, new = unpickled("selector"), fkf.FusedKolmogorovFilter(2, **OPTIONS).fit(X, Y)
    assert old.get_params() == new.get_params() and repr(old.result_) == repr(new.result_)
    assert old.get_feature_names_out().tolist() == new.get_feature_names_out().tolist()
    np.testing.assert_array_equal(old.transform(X), new.transform(X))
    np.testing.assert_array_equal(old.pvalues_, new.pvalues_)
    np.testing.assert_array_equal(old.fit(X, -Y).scores_, new.fit(X, -Y).scores_)


def test_no_module_imports_anothers_private_name():
    imported = [
        (path.name, alias.name)
        for path in (ROOT / "fkf_dask").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]
    assert imported and not [pair for pair in imported if re.match("_(?!_|pickles$)", pair[1])]


def test_each_promise_names_tests_that_exist():
    table = (
        (ROOT / "docs/validation/tested.md").read_text().split("## Promises")[1].split("\n## ")[0]
    )
    named = re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", table)
    assert len(named) >= table.count("\n| ") - 2
    for file, tests in named:
        source = (ROOT / "tests" / file).read_text()
        assert all(f"def {test}(" in source for test in re.findall(r"\w+", tests))
