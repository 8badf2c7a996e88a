"""Read GSEA's `.cls` files, which hold a response: classes, or named series of numbers."""

import re

import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading, without_features
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.lines import whole_text
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether the source begins as a GSEA `.cls` file does, or has that extension."""
    start = re.match(r"\s*(#numeric\s*\n\s*#|\d+[ \t]+\d+[ \t]+1\s*\n\s*#)", source.text)
    return start is not None or source.is_named(".cls")


def read(source: Source, reading: Reading) -> Dataset:
    """Read a `.cls` file as a dataset of responses without features; refuse it as the data."""
    if not reading.only_response:
        raise InputError(
            f"{source} is a GSEA .cls file, which holds a response and no features. "
            "Pass it as response_file (--response-file), beside the data."
        )
    lines = whole_text(source.location, reading.options.encoding).split("\n")
    lines = [line.strip() for line in lines]
    with translate_errors(source):
        first, *rest = filter(None, lines)
        if first == "#numeric":
            names_and_rows = zip(rest[::2], rest[1::2], strict=True)
            columns = {
                name.lstrip("# "): pd.Series(row.split()).astype(float)
                for name, row in names_and_rows
            }
        else:
            class_names = rest[0].lstrip("#").split()
            labels = " ".join(rest[1:]).split()
            columns = {"class": _class_labels(first.split(), class_names, labels)}
    default = next(iter(columns)) if len(columns) == 1 else None
    n_samples = len(next(iter(columns.values())))
    return without_features(n_samples, sample_columns=columns, default_response=default)


def _class_labels(counts: list[str], names: list[str], labels: list[str]) -> pd.Series:
    """Return each sample's class name, as a categorical Series, from the fields of a `.cls` file.

    `counts` is the first line, which begins with the number of samples. The `labels` are the
    classes' `names`, or numbers from 0, or other symbols that stand for the names in order of first
    use. Raises ValueError if there are too many or too few labels, or too many symbols.
    """
    symbols = list(dict.fromkeys(labels))
    if len(labels) != int(counts[0]) or len(symbols) > len(names):
        raise ValueError(
            f"it declares {counts[0]} labels of {len(names)} classes, and has {len(labels)} of "
            f"{len(symbols)}"
        )
    if not set(symbols) <= set(names):
        numbers = [str(number) for number in range(len(names))]
        codes = numbers if set(symbols) <= set(numbers) else symbols
        name_of = dict(zip(codes, names, strict=False))
        labels = [name_of[label] for label in labels]
    return pd.Series(labels, dtype="category")
