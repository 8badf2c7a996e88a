"""GSEA's `.cls` files, which hold a response: classes, or one or more named series of numbers."""

import re

import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading, without_features
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.lines import whole_text
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    start = re.match(r"\s*(#numeric\s*\n\s*#|\d+[ \t]+\d+[ \t]+1\s*\n\s*#)", source.text)
    return start is not None or source.is_named(".cls")


def read(source: Source, reading: Reading) -> Dataset:
    if not reading.only_response:
        raise InputError(
            f"{source} is a GSEA .cls file, which holds a response and no features. "
            "Pass it as response_file (--response-file), beside the data."
        )
    lines = [
        line.strip() for line in whole_text(source.location, reading.options.encoding).split("\n")
    ]
    with translate_errors(source):
        first, *rest = filter(None, lines)
        if first == "#numeric":
            named = zip(rest[::2], rest[1::2], strict=True)
            columns = {
                name.lstrip("# "): pd.Series(row.split()).astype(float) for name, row in named
            }
        else:
            columns = {
                "class": _classes(
                    first.split(), rest[0].lstrip("#").split(), " ".join(rest[1:]).split()
                )
            }
    default = next(iter(columns)) if len(columns) == 1 else None
    n = len(next(iter(columns.values())))
    return without_features(n, sample_columns=columns, default_response=default)


def _classes(counts: list[str], names: list[str], labels: list[str]) -> pd.Series:
    """Labels are the names, or numbers from 0, or stand for the names in order of first use."""
    symbols = list(dict.fromkeys(labels))
    if len(labels) != int(counts[0]) or len(symbols) > len(names):
        raise ValueError(
            f"it declares {counts[0]} labels of {len(names)} classes, and has {len(labels)} of "
            f"{len(symbols)}"
        )
    if not set(symbols) <= set(names):
        numbers = [str(at) for at in range(len(names))]
        meaning = dict(
            zip(numbers if set(symbols) <= set(numbers) else symbols, names, strict=False)
        )
        labels = [meaning[label] for label in labels]
    return pd.Series(labels, dtype="category")
