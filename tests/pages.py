"""Read a report as a browser would, and check what it says against the result."""

import base64
import io
from dataclasses import dataclass, field
from decimal import Decimal
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

import fkf_dask as fkf
from tests.support import ROOT

RANKS = "Score by rank"
POSITIONS = "Score by position"
QQ = "QQ plot of the p-values"
MANHATTAN = "Manhattan plot"
DOTS = "Dot plot of markers"
TITLE = "Screening report"
SELECTED = "Selected features"
CURVES = "Why the best features scored high"
SET_UP = "How it was run"


@dataclass
class Section:
    """What stands between one heading and the next."""

    lines: list[str] = field(default_factory=list)  # Of its paragraphs.
    items: list[str] = field(default_factory=list)  # Of its lists.
    rows: list[list[str]] = field(default_factory=list)  # Of its table, the header first.
    images: dict[str, np.ndarray] = field(default_factory=dict)  # Pixels, by alt text.

    @property
    def text(self):
        return " ".join(self.lines + self.items)

    @property
    def table(self):
        """The cells of each column, by its header."""
        return {column[0]: list(column[1:]) for column in zip(*self.rows, strict=True)}


class Page(HTMLParser):
    """A page's sections by heading, the tags that it uses, and every address that it names."""

    def __init__(self, source):
        super().__init__()
        self.source = source
        self.sections = {}
        self.tags = set()
        self.links = []
        self.scripts = []
        self._section = Section()
        self._text = ""
        self.feed(source)
        self.close()

    def __getitem__(self, heading):
        return self.sections[heading]

    @property
    def pictures(self):
        """The alt text of every image, in order."""
        return [alt for section in self.sections.values() for alt in section.images]

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "br":
            self._section.lines.append(self._text)
        elif tag == "tr":
            self._section.rows.append([])
        elif tag == "img":
            assert attributes["alt"] not in self._section.images
            self._section.images[attributes["alt"]] = _pixels(attributes["src"])
        self._text = ""

    def handle_data(self, data):
        self._text += data

    def handle_endtag(self, tag):
        if tag in ("h1", "h2"):
            assert self._text not in self.sections
            self._section = self.sections[self._text] = Section()
        elif tag == "p":
            self._section.lines.append(self._text)
        elif tag == "script":
            self.scripts.append(self._text)
        elif tag == "li":
            self._section.items.append(self._text)
        elif tag in ("th", "td"):
            self._section.rows[-1].append(self._text)


def _pixels(address):
    """Decode an embedded PNG, which must not be blank."""
    kind, _, data = address.partition(",")
    assert kind == "data:image/png;base64"
    pixels = imread(io.BytesIO(base64.b64decode(data, validate=True)), format="png")
    height, width, _ = pixels.shape
    assert width >= 600 and height >= 300
    assert 0.002 < (pixels[..., 0] < 0.9).mean() < 0.6, "the picture is blank, or all ink"
    return pixels


def curves(features):
    """The alt texts of the pictures of these features' distributions."""
    return [f"Distribution of feature {index} by slice" for index in features]


def written_report(result, folder):
    """Write the report of `result` in `folder`, and return it as `checked_report` does."""
    fkf.write_report(result, folder / "r.html", force=True)
    return checked_report(folder / "r.html", result)


def checked_report(path, result):
    """Return the page at `path`, having checked all in it that any report says of its result.

    That is the headline, the warnings and notes, the sections, and every cell of the tables of
    features and slices. Which pictures there are, the caller checks.
    """
    page = Page(path.read_text(encoding="utf-8"))
    assert not page.tags & {"link", "iframe", "object"}
    assert page.scripts == [(ROOT / "fkf_dask" / "plots" / "report.js").read_text()]
    contents = [f"#section-{number}" for number in range(1, len(page.sections))]
    assert page.links[: len(contents)] == contents
    assert len(page.links) == len(contents) + len(page.pictures)  # It needs no other file.
    assert page["Warnings"].items == list(map(_shown, result.warnings))
    assert page["Warnings"].lines == ([] if result.warnings else ["None."])
    assert page[SET_UP].items == list(map(_shown, result.notes))
    if isinstance(result, fkf.ScreeningResult):
        headings = _check_one_result(page, result)
    else:
        headings = _check_several_results(page, result)
    assert list(page.sections) == [TITLE, "Warnings", *headings, SET_UP]
    return page


def _check_one_result(page, result):
    """Return the headings that the result calls for."""
    _check_headline(page[TITLE], result)
    _check_features(page[SELECTED], result.to_frame())
    assert f" has {result.n_features:,} feature" in page[SET_UP].text
    slicing = result.slicing
    if len(slicing.sizes[0]) == 1:
        return ["Scores", SELECTED]
    slices = page["Slicing"].table
    if slicing.cuts is None:
        assert slices["class"] == [_shown(str(label)) for label in slicing.classes]
        assert slices["rows"] == list(map(str, slicing.sizes[0]))
    else:
        assert slices["slices"] == [str(len(sizes)) for sizes in slicing.sizes]
        assert slices["rows"] == [", ".join(map(str, sizes)) for sizes in slicing.sizes]
        starts = slices["each slice after the first begins at"]
        for cell, cuts in zip(starts, slicing.cuts, strict=True):
            _check_numbers(cell.split(", "), cuts)
    return ["Scores", SELECTED, *([CURVES] if len(result.selected) else []), "Slicing"]


def _check_several_results(page, results):
    """Return the headings that the results call for."""
    assert page[TITLE].lines == repr(results).splitlines()[:2]
    assert page[TITLE].lines[0].startswith(f"Screened {len(results)} {results.kind}s")
    for key, result in results.items():
        _check_headline(page[str(key)], result)
        _check_features(page[str(key)], result.to_frame().head(50))
    headings = list(map(str, results))
    if results.kind == "group" and not results.options["top_only"]:
        return ["Each group's best markers", *headings]
    return headings


def _check_headline(section, result):
    selected, slicing = section.lines[:2]
    assert [slicing, selected] == repr(result).splitlines()[:2]
    assert selected.startswith(f"Selected {len(result.selected):,} of {result.n_features:,} ")


def _check_features(section, frame):
    """The table has the frame's columns first. It may add each feature's direction."""
    table = section.table
    if frame.empty:
        assert not table and "so none was selected" in section.text
        return
    assert list(table)[: frame.shape[1]] == list(frame)
    for name, values in frame.items():
        if values.dtype.kind == "f":
            _check_rounded(table[name], values)
        else:
            assert table[name] == [_shown(str(value)) for value in values]


def _check_rounded(cells, values):
    """Each number is right to its last digit, of which it has two at least. NaN is left empty."""
    for cell, value in zip(cells, values, strict=True):
        if np.isnan(value):
            assert cell == ""
        elif float(cell) != value:
            last_digit = 10.0 ** Decimal(cell).as_tuple().exponent
            assert abs(float(cell) - value) <= min(0.501 * last_digit, 0.05 * abs(value))


def _check_numbers(cells, values):
    """A page gives six digits of a cut point."""
    assert list(map(float, cells)) == pytest.approx(list(values), rel=1e-5, abs=0, nan_ok=True)


def _shown(text):
    """A page spells out the characters that cannot be printed."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
