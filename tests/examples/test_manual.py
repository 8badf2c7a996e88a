"""The manual's examples run, and print what the manual says that they do."""

import io
import re
import shlex
from contextlib import redirect_stdout

import matplotlib.pyplot
import pytest

from tests.support import ROOT, command

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))]
PAGES += [DOCS / "reference" / "command-line.md", DOCS / "reference" / "formats.md"]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?|```console\n(?P<session>.*?)```\n",
    re.DOTALL,
)


def with_true_outputs(page):
    """Run a page's examples in the current folder, and return it with what they really print."""
    namespace = {}

    def run(example):
        if example["session"]:
            lines = [line for line in example["session"].splitlines() if line.startswith("$ ")]
            printed = (f"{line}\n{command(*shlex.split(line)[2:]).stdout}" for line in lines)
            return f"```console\n{''.join(printed)}```\n"
        with redirect_stdout(io.StringIO()) as output:
            exec(example["code"], namespace)
        shown = f"\n```text\n{output.getvalue()}```\n" if output.getvalue() else ""
        return f"```python\n{example['code']}```\n{shown}"

    return EXAMPLE.sub(run, page)


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if EXAMPLE.search(path.read_text())],
    ids=lambda path: f"{path.parent.name}/{path.stem}" if DOCS in path.parents else path.stem,
)
def test_a_page_shows_what_its_examples_print(path, tmp_path, monkeypatch):
    page = path.read_text()
    if "import scanpy" in page:
        pytest.importorskip("anndata")
    for folder in ("examples", "cluster_configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    assert with_true_outputs(page) == page
    matplotlib.pyplot.close("all")
    for picture in re.findall(r'savefig\("(.*?)"', page):
        assert (tmp_path / picture).exists() and (DOCS / "images" / picture).exists()
