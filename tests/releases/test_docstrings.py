"""Every example in a docstring runs."""

import ast
import doctest
import importlib

import pytest

from tests.support import ROOT

SOURCES = [path for path in sorted((ROOT / "fkf_dask").rglob("*.py")) if ">>>" in path.read_text()]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_docstring_examples(path):
    """doctest's own finder passes over the public classes, whose module is the package."""
    parts = path.relative_to(ROOT).with_suffix("").parts
    module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            docstring, name = ast.get_docstring(node) or "", getattr(node, "name", path.name)
            runner.run(parser.get_doctest(docstring, dict(vars(module)), name, str(path), 0))
    assert runner.tries and not runner.failures
