"""Read GEO series matrices: notes on the samples, and then a table between two marker lines."""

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
from fkf_dask.formats.text.annotations import infer_column
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files

_BEGIN = b"!series_matrix_table_begin"
_END = b"!series_matrix_table_end"
_MAX_NOTES_BYTES = 2**28


def recognises(source: Source) -> bool:
    """Return whether the source begins as a series matrix of the Gene Expression Omnibus does."""
    return source.text.lstrip().lstrip('"').startswith(("!Series_", "!Sample_", _BEGIN.decode()))


def read(source: Source, reading: Reading) -> Dataset:
    """Read a GEO series matrix as a dataset, with its notes on the samples as sample columns."""
    notes = bytearray()
    options = {"features_in_rows": True, "delimiter": "\t", "header": "yes"}
    hints = Hints(
        options=options, body=lambda batches: _table_batches(batches, notes, source), annotations=0
    )
    dataset = read_files([source.location], source, reading, hints)
    return replace(
        dataset, sample_columns=_sample_columns(bytes(notes), dataset.matrix.shape[0], reading)
    )


def _table_batches(batches: Iterator[Batch], notes: bytearray, source: object) -> Iterator[Batch]:
    """Yield only the text between a series matrix's two table markers, in batches of lines.

    What comes before the table is put in `notes`. Raises InputError if the table is absent, empty
    or cut short.
    """
    in_table = False
    n_table_lines = 0
    notes.clear()
    for text, line in batches:
        if not in_table:
            before, marker, after = text.partition(_BEGIN)
            notes += before
            if len(notes) > _MAX_NOTES_BYTES:
                break
            if not marker:
                continue
            in_table = True
            line += before.count(b"\n") + 1
            text = after.partition(b"\n")[2]
        text, marker, _ = text.partition(_END)
        n_table_lines += text.count(b"\n")
        if marker and n_table_lines < 2:  # A header at most.
            raise _no_table_error(source)
        if text:
            yield Batch(text, line)
        if marker:
            return
    if in_table:
        raise InputError(f"{source} ends before its table does. Download it again.")
    raise _no_table_error(source)


def _no_table_error(source: object) -> InputError:
    """Return the error for a series matrix that holds no table of values."""
    return InputError(
        f"{source} is a GEO series matrix without a table of values, as is usual for sequencing. "
        "Screen the series' supplementary file of counts."
    )


def _sample_columns(notes: bytes, n_samples: int, reading: Reading) -> dict[str, pd.Series]:
    """Turn the notes above a series matrix's table into typed columns that describe the samples.

    Each `!Sample_` line is a column, and so is each characteristic (`tissue: liver`), by its key.
    A key that two channels use differently becomes `tissue:ch1` and `tissue:ch2`.
    """
    columns: dict[str, pd.Series] = {}
    for key, channels in _parse_notes(notes, n_samples).items():
        first, *others = channels.values()
        by_name = {
            f"{key}:{channel}" if channel else key: values for channel, values in channels.items()
        }
        if all(other == first for other in others):
            # One column serves, but a response may still be asked for with its channel.
            by_name = {key: first} | {
                name: values for name, values in by_name.items() if reading.is_response(name)
            }
        elif reading.is_response(key) and key not in by_name:
            raise InputError(f"The column {key!r} is ambiguous: name one of {listed(by_name)}.")
        for name, values in by_name.items():
            response_name = name if reading.is_response(name) else None
            columns[name] = infer_column(values, reading.options.na_values, response_name)
    return columns


def _parse_notes(notes: bytes, n_samples: int) -> dict[str, dict[str, list[str | None]]]:
    """Return each sample's text from the `!Sample_` lines of `notes`, by key and then by channel.

    A characteristic (`tissue: liver`) has its own key, and a channel such as "ch1". Any other
    field has its line's name as the key, and "" as the channel. An absent value is None.
    """
    by_key: dict[str, dict[str, list[str | None]]] = defaultdict(dict)
    text = notes[max(0, notes.find(b"!Sample_")) :].decode()
    for label, *fields in filter(None, csv.reader(io.StringIO(text), delimiter="\t")):
        if not label.startswith("!Sample_") or len(fields) < n_samples or any(fields[n_samples:]):
            continue
        characteristics = re.fullmatch(r"!Sample_characteristics_(\w+)", label)
        for sample, field in enumerate(fields[:n_samples]):
            key, colon, value = field.partition(":")
            if colon and characteristics:
                channel = characteristics[1]
            else:
                channel = ""
                key = label.removeprefix("!Sample_")
                value = field
            if value.strip():
                values = by_key[key.strip()].setdefault(channel, [None] * n_samples)
                # A key may come twice for one sample, as GEO's own pages show it.
                values[sample] = "; ".join(filter(None, [values[sample], value.strip()]))
    return by_key
