"""Find an input's row in the table of formats, check what that row asks for, and read it."""

from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.errors import InputError, require
from fkf_dask.formats.catalogue import CATALOGUE, FORMATS, Format, Refusal
from fkf_dask.formats.source import Source
from fkf_dask.options import ReadOptions
from fkf_dask.storage.locations import Location


def recognise(source: Source) -> Format:
    source.check_exists()
    row = next(row for row in CATALOGUE if row.recognises(source))
    if isinstance(row, Refusal):
        raise InputError(f"{source} {row.reason}")
    return row


def format_of(value: Any, key: str | None = None) -> Format:
    with Source(value, key) as source:
        return recognise(source)


def files_of(value: Any, options: ReadOptions) -> list[Location]:
    """Every file or folder that reading `value` and its response file may touch."""
    places, companions = [], []
    for named in (value, options.response_file):
        with Source(named, options.key if named is value else None) as source:
            if source.place is not None:
                places += source.files
                companions += recognise(source).companions(source.place)
    return places + companions


def open_dataset(value: Any, reading: Reading) -> Dataset:
    """Any supported input, with samples in rows."""
    with Source(value, reading.options.key) as source:
        found = recognise(source)
        if found.needs is not None:
            require(*found.needs, f"Reading {found.name}")
        _check_options(found, reading.options)
        return found.read(source, reading)


def _check_options(found: Format, options: ReadOptions) -> None:
    for name in options.changed():
        takers = list(dict.fromkeys(row.name for row in FORMATS[::-1] if name in row.options))
        if not takers or name in found.options:
            continue
        if name == "features_in_rows":
            raise InputError(f"{found.name} input says itself which axis is which. Drop {name}.")
        those = " or ".join(filter(None, [", ".join(takers[:-1]), takers[-1]]))
        raise InputError(f"{name} applies to {those} input only. Drop it.")
