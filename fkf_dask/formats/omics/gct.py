"""GCT 1.2 and 1.3: features in rows, after the annotations of the samples and of the features."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.annotations import typed
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files

# A spreadsheet may have quoted the fields, padded the lines, or changed the delimiter.
_GAP = r'[\t ,;"]+'
_START = re.compile(
    rf'[\s"]*#1\.[23][\s,;"]+(\d+){_GAP}(\d+)(?:{_GAP}(\d+){_GAP}(\d+))?[\s,;"]*\n(.*)'
)


def recognises(source: Source) -> bool:
    return _START.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    sizes = _START.match(source.text)
    assert sizes is not None
    p, n, about_features, about_samples = map(int, (*sizes.groups("1")[:3], sizes[4] or 0))
    delimiter = max("\t,;", key=sizes[5].count)
    above: list[bytes] = []  # The version, the sizes, the header, and the samples' annotations.

    def body(batches: Iterator[Batch]) -> Iterator[Batch]:
        """Blank all of those but the header, so that the other lines keep their numbers."""
        above.clear()
        for text, first in batches:
            lines = text.split(b"\n") if len(above) < 3 + about_samples else []
            filled = (at for at, line in enumerate(lines) if line.strip(b'\t ,;"'))
            for at in list(islice(filled, 3 + about_samples - len(above))):
                above.append(lines[at])
                lines[at] = lines[at] if len(above) == 3 else b""
            yield Batch(b"\n".join(lines) if lines else text, first)

    options = {"features_in_rows": True, "delimiter": delimiter, "header": "yes"}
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
    rows = csv.reader((line.decode() for line in above[3:]), delimiter=delimiter)
    columns = {
        row[0].strip(): typed(
            row[1 + about_features :][:n], ("na", "-666", *reading.options.na_values)
        )
        for row in rows
    }
    if short := [name for name, column in columns.items() if len(column) < n]:
        raise InputError(
            f"In {source}, the row {short[0]!r} lacks values. Give one for each sample."
        )
    return replace(dataset, sample_columns=columns)
