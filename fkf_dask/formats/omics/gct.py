"""Read GCT 1.2 and 1.3: text tables with features in rows, and annotations of both axes.

A line gives the version, the next the sizes, and the third is the header. Rows that annotate the
samples come next. Each feature's row has its name, its annotations and then its values.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.annotations import infer_column
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files

# A spreadsheet may have quoted the fields, padded the lines, or changed the delimiter.
_GAP = r'[\t ,;"]+'
# Captures the numbers of features, of samples and (in 1.3) of the annotations of each; and then
# the header.
_START = re.compile(
    rf'[\s"]*#1\.[23][\s,;"]+(\d+){_GAP}(\d+)(?:{_GAP}(\d+){_GAP}(\d+))?[\s,;"]*\n(.*)'
)
_FIXED_LINES = 3  # The version, the sizes and the header.


def recognises(source: Source) -> bool:
    """Return whether the source begins with GCT's lines of version and sizes."""
    return _START.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    """Read a GCT file as a dataset, with the samples' annotations as sample columns.

    A table that is not of the declared size gets a warning, or an error if the annotations would
    then belong to other samples.
    """
    start = _START.match(source.text)
    assert start is not None
    p = int(start[1])
    n = int(start[2])
    n_feature_annotations = int(start[3] or 1)  # GCT 1.2 has one, the description.
    n_sample_annotations = int(start[4] or 0)
    delimiter = max("\t,;", key=start[5].count)
    preamble: list[bytes] = []  # The fixed lines, and the samples' annotations.
    preamble_length = _FIXED_LINES + n_sample_annotations

    def without_preamble(batches: Iterator[Batch]) -> Iterator[Batch]:
        """Yield the batches of text, blanking each line above the values except the header.

        Those lines are saved in `preamble`. Blanking them lets the others keep their numbers.
        """
        preamble.clear()
        for text, first_line in batches:
            lines = text.split(b"\n") if len(preamble) < preamble_length else []
            filled = (index for index, line in enumerate(lines) if line.strip(b'\t ,;"'))
            for index in list(islice(filled, preamble_length - len(preamble))):
                preamble.append(lines[index])
                is_header = len(preamble) == _FIXED_LINES
                if not is_header:
                    lines[index] = b""
            yield Batch(b"\n".join(lines) if lines else text, first_line)

    options = {"features_in_rows": True, "delimiter": delimiter, "header": "yes"}
    hints = Hints(options=options, body=without_preamble, annotations=n_feature_annotations)
    dataset = read_files([source.location], source, reading, hints)
    actual_n, actual_p = dataset.matrix.shape
    if (actual_p, actual_n) != (p, n):
        problem = (
            f"{source} declares {p:,} features and {n:,} samples, but has {actual_p:,} and "
            f"{actual_n:,}. If it is cut short, copy it again; else mend its second line."
        )
        if actual_n != n and n_sample_annotations:
            raise InputError(problem)
        warn(problem)
    rows = csv.reader((line.decode() for line in preamble[_FIXED_LINES:]), delimiter=delimiter)
    missing = ("na", "-666", *reading.options.na_values)
    columns = {}
    for row in rows:
        name = row[0].strip()
        response_name = name if reading.is_response(name) else None
        columns[name] = infer_column(row[1 + n_feature_annotations :][:n], missing, response_name)
    if short := [name for name, column in columns.items() if len(column) < n]:
        raise InputError(
            f"In {source}, the row {short[0]!r} lacks values. Give one for each sample."
        )
    return replace(dataset, sample_columns=columns)
