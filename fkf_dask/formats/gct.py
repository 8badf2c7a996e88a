"""GCT 1.2 and 1.3: features in rows, after the annotations of the samples and of the features."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.errors import InputError
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.annotations import typed
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files
from fkf_dask.messages import warn

_START = re.compile(r"#1\.[23][\t ]*\n(\d+)[\t ]+(\d+)(?:[\t ]+(\d+)[\t ]+(\d+))?")


def recognises(source: Source) -> bool:
    return _START.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    sizes = _START.match(source.text)
    assert sizes is not None
    p, n, about_features, about_samples = map(int, (*sizes.groups("1")[:3], sizes[4] or 0))
    notes: dict[int, bytes] = {}

    def body(batches: Iterator[Batch]) -> Iterator[Batch]:
        """Blank the lines of sizes and of annotations, so that the others keep their numbers."""
        for text, first in batches:
            lines = text.split(b"\n", max(0, 4 + about_samples - first))
            for at, line in enumerate(lines[:-1]):
                if first + at != 3:
                    notes[first + at], lines[at] = line, b""
            yield Batch(b"\n".join(lines), first)

    options = {"features_in_rows": True, "delimiter": "\t", "header": "yes"}
    hints = Hints(options=options, body=body, annotations=about_features)
    dataset = read_files([source.location], source, reading, hints)
    found = dataset.matrix.shape[::-1]
    if found != (p, n):
        problem = (
            f"{source} declares {p:,} features and {n:,} samples, but has {found[0]:,} and "
            f"{found[1]:,}. If it is cut short, copy it again; else mend its second line."
        )
        if found[1] != n and about_samples:  # The annotations would belong to other samples.
            raise InputError(problem)
        warn(problem)
    rows = csv.reader((line.decode() for at, line in notes.items() if at > 3), delimiter="\t")
    columns = {
        row[0].strip(): typed(
            row[1 + about_features :][:n], ("na", "-666", *reading.options.na_values)
        )
        for row in rows
    }
    return replace(dataset, sample_columns=columns)
