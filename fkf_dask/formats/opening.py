"""Find an input's row in the table of formats, check what that row asks for, and read it."""

from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.errors import InputError, require, suggestion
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


def format_of(value: Any) -> Format:
    with Source(value) as source:
        return recognise(source)


def files_of(value: Any, options: ReadOptions) -> list[Location]:
    """Every file or folder that reading `value` and its response file may touch."""
    places, companions = [], []
    for named in (value, options.response_file):
        with Source(named) as source:
            if source.place is not None:
                places.append(source.place)
                companions += recognise(source).companions(source.place)
    return places + companions


def open_dataset(value: Any, reading: Reading) -> Dataset:
    """Any supported input, with samples in rows."""
    with Source(value) as source:
        found = recognise(source)
        if found.needs is not None:
            require(*found.needs, f"Reading {found.name}")
        _check_options(found, reading.options)
        dataset = found.read(source, reading)
    wanted = reading.options.id_column
    if wanted and wanted not in dataset.sample_columns and not reading.options.features_in_rows:
        hint = suggestion(wanted, dataset.column_names())
        raise InputError(f"The data has no column {wanted!r} to take ids from. {hint}")
    return dataset


def _check_options(found: Format, options: ReadOptions) -> None:
    for name in options.changed():
        takers = [row.name for row in FORMATS if name in row.options]
        if not takers or name in found.options:
            continue
        if name == "features_in_rows":
            raise InputError(f"{found.name} input says itself which axis is which. Drop {name}.")
        raise InputError(f"{name} applies to {' or '.join(takers)} input only. Drop it.")
