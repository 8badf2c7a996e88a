"""The report in a real browser: Debian's headless Chromium, at a laptop's width and a phone's."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import problem

pytestmark = pytest.mark.long
HOSTILE = '</td><img src=x onerror="window.ran=1"><script>window.ran=1</script>'
WIDTHS = {"laptop": 1366, "phone": 375}
#: The most lines that the text of any cell takes.
MOST_LINES = """() => Math.max(...[...document.querySelectorAll("td")].map((cell) => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    return range.getClientRects().length;
}))"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver, driver.chromium.launch(executable_path=program) as browser:
        yield browser


@pytest.fixture(scope="module")
def result():
    X, y = problem(200, 60)
    names = [f"rs{2900 + 7 * j}" for j in range(60)]
    names[5] = HOSTILE
    return fkf.screen(pd.DataFrame(X, columns=names), y, 30, pvalues=True, directions=True)


@pytest.fixture(params=WIDTHS)
def page(request, browser, result, tmp_path):
    """The report, open offline. It must fetch nothing, and log no error."""
    fkf.write_report(result, path := tmp_path / "r.html")
    page = browser.new_page(viewport={"width": WIDTHS[request.param], "height": 800}, offline=True)
    trouble = []
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or trouble.append(sent))
    page.on("console", trouble.append)
    page.on("pageerror", trouble.append)
    page.goto(path.as_uri())
    yield page
    assert not trouble and page.evaluate("window.ran") is None
    page.close()


def shown(page, column):
    cells = page.locator("table").first.locator(f"tbody tr:visible td:nth-child({column})")
    return cells.all_text_contents()


def test_nothing_breaks_in_the_middle_or_widens_the_page(page):
    assert page.evaluate(MOST_LINES) == 1
    assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 600)")


def test_the_contents_lead_to_each_section(page):
    assert page.locator("nav a").all_text_contents() == page.locator("h2").all_text_contents()
    page.get_by_role("link", name="Selected features").click()
    assert abs(page.get_by_role("heading", name="Selected features").bounding_box()["y"]) < 2


def test_a_table_sorts_by_full_values_and_filters_by_text(page, result):
    table = result.to_frame()
    for column in ("pvalue", "index", "threshold"):
        for sign in (1, -1):
            page.get_by_role("button", name=column).click()
            order = np.argsort(sign * table[column].to_numpy(), kind="stable")
            assert shown(page, 3) == table["name"][order].tolist()
    page.get_by_role("searchbox").fill("RS2921")
    assert shown(page, 3) == ["rs2921"] and page.locator("output").inner_text() == "1 of 30 rows"
    page.get_by_role("searchbox").fill("<img src=x")
    assert shown(page, 3) == [HOSTILE]
