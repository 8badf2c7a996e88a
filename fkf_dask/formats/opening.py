"""Find an input's row in the table of formats, check what that row asks for, and read it."""

from dataclasses import replace
from functools import partial
from typing import Any

from fkf_dask.base.errors import InputError, require
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.formats.catalogue import CATALOGUE, FORMATS, Format, Refusal
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import Location, is_path
from fkf_dask.storage.watching import Watch


def recognise(source: Source) -> Format:
    source.check_exists()
    row = next(row for row in CATALOGUE if row.recognises(source))
    if isinstance(row, Refusal):
        raise InputError(f"{source} {row.reason}")
    return row


def format_of(value: Any, reading: Reading, key: str | None = None) -> Format:
    with Source(reading.located(value), key) as source:
        return _watched(source, reading.inputs)


def files_of(value: Any, reading: Reading) -> list[Location]:
    """Every file or folder that reading `value` and its response file may touch."""
    places, companions, options = [], [], reading.options
    for named, key in (
        (value, options.key),
        (options.response_file, None),
        (reading.adjust.covariate_file, None),
    ):
        with Source(reading.located(named), key) as source:
            if source.place is not None:
                companions += _watched(source, reading.inputs).companions(source.place)
                places += source.files
    return places + companions


def open_dataset(value: Any, reading: Reading) -> Dataset:
    """Any supported input, with samples in rows."""
    with Source(reading.located(value), reading.options.key) as source:
        found = _watched(source, reading.inputs)
        if found.needs is not None:
            require(*found.needs, f"Reading {found.name}")
        _check_options(found, _for_the_data(reading))
        dataset = found.read(source, reading)
        check_shape(*dataset.matrix.shape, source)
    for place in dataset.matrix.sources:
        if not reading.inputs.covers(place):
            reading.inputs.add(place)
    return dataset


def _watched(source: Source, inputs: Watch) -> Format:
    """Recognise an input, with its files under watch from before the first of them is read."""
    if is_path(source.value):
        place = source.location
        inputs.add(place, partial(_matches, place) if source.may_be_pattern else list)
    found = recognise(source)
    if source.place is not None:
        for place in (source.place, *found.companions(source.place)):
            inputs.add(place)
        if source.kind == "directory" and source.zarr is None:
            inputs.narrow(source.place, found.counts)
    return found


def _matches(pattern: Location) -> list[Location]:
    return source.parts if (source := Source(pattern)).kind == "pattern" else []


def _for_the_data(reading: Reading) -> ReadOptions:
    """A covariate may be declared categorical whatever it is read from."""
    adjust, declared = reading.adjust, reading.options.categorical
    own = () if adjust.covariate_file else tuple(set(declared) - set(adjust.names))
    return replace(reading.options, categorical=own)


def _check_options(found: Format, options: ReadOptions) -> None:
    for name in options.changed():
        takers = list(dict.fromkeys(row.name for row in FORMATS[::-1] if name in row.options))
        if not takers or name in found.options:
            continue
        if name == "features_in_rows":
            raise InputError(f"{found.name} input says itself which axis is which. Drop {name}.")
        those = " or ".join(filter(None, [", ".join(takers[:-1]), takers[-1]]))
        raise InputError(f"{name} applies to {those} input only. Drop it.")
