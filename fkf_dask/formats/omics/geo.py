"""GEO series matrices: notes on the samples, and then a table between two marker lines."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.annotations import typed
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files

_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"
_MOST_NOTES = 2**28


def recognises(source: Source) -> bool:
    return source.text.lstrip().lstrip('"').startswith(("!Series_", "!Sample_", _BEGIN.decode()))


def read(source: Source, reading: Reading) -> Dataset:
    notes = bytearray()
    options = {"features_in_rows": True, "delimiter": "\t", "header": "yes"}
    hints = Hints(
        options=options, body=lambda batches: _table_of(batches, notes, source), annotations=0
    )
    dataset = read_files([source.location], source, reading, hints)
    return replace(
        dataset, sample_columns=_sample_columns(bytes(notes), dataset.matrix.shape[0], reading)
    )


def _table_of(batches: Iterator[Batch], notes: bytearray, source: object) -> Iterator[Batch]:
    """The batches between the markers. What comes before them is put in `notes`."""
    inside, lines = False, 0
    notes.clear()
    for text, line in batches:
        if not inside:
            before, marker, after = text.partition(_BEGIN)
            notes += before
            if len(notes) > _MOST_NOTES:
                break
            if not marker:
                continue
            inside, line, text = True, line + before.count(b"\n") + 1, after.partition(b"\n")[2]
        text, marker, _ = text.partition(_END)
        lines += text.count(b"\n")
        if marker and lines < 2:
            raise _no_table(source)
        if text:
            yield Batch(text, line)
        if marker:
            return
    if inside:
        raise InputError(f"{source} ends before its table does. Download it again.")
    raise _no_table(source)


def _no_table(source: object) -> InputError:
    return InputError(
        f"{source} is a GEO series matrix without a table of values, as is usual for sequencing. "
        "Screen the series' supplementary file of counts."
    )


def _sample_columns(notes: bytes, n: int, reading: Reading) -> dict[str, pd.Series]:
    """Each `!Sample_` line as a column, and each characteristic (`tissue: liver`) by its key.

    A key that two channels use differently becomes `tissue:ch1` and `tissue:ch2`.
    """
    found: dict[str, dict[str, list[str | None]]] = defaultdict(dict)  # By key and channel.
    text = notes[max(0, notes.find(b"!Sample_")) :].decode()
    for line, *fields in filter(None, csv.reader(io.StringIO(text), delimiter="\t")):
        if not line.startswith("!Sample_") or len(fields) < n or any(fields[n:]):
            continue
        channel = re.fullmatch(r"!Sample_characteristics_(\w+)", line)
        for sample, field in enumerate(fields[:n]):
            key, colon, value = field.partition(":")
            if not (colon and channel):
                key, value = line.removeprefix("!Sample_"), field
            if value.strip():
                values = found[key.strip()].setdefault(
                    channel[1] if channel and colon else "", [None] * n
                )
                # A key may come twice for one sample, as GEO's own pages show it.
                values[sample] = "; ".join(filter(None, [values[sample], value.strip()]))
    columns: dict[str, pd.Series] = {}
    for key, channels in found.items():
        first, *others = channels.values()
        named = {
            f"{key}:{channel}" if channel else key: values for channel, values in channels.items()
        }
        if all(other == first for other in others):
            named = {key: first} | {
                name: values for name, values in named.items() if reading.is_response(name)
            }
        elif reading.is_response(key) and key not in named:
            raise InputError(f"The response {key!r} is ambiguous: name one of {listed(named)}.")
        columns |= {
            name: typed(values, reading.options.na_values) for name, values in named.items()
        }
    return columns
