"""Open any input: find its row in the table of formats, check what that row needs, and read it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from fkf_dask.base.errors import InputError, require
from fkf_dask.base.option_types import Values
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.formats.catalogue import CATALOGUE, FORMATS, Format, Refusal
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import Location, is_path
from fkf_dask.storage.watching import Watch

#: The options that hold for the files of responses and covariates as well as for the data.
SHARED_OPTIONS = ("categorical", "na_values", "encoding")


def recognise(source: Source) -> Format:
    """Return the format of an input: the first row of the catalogue that recognises it.

    Raises `InputError` if the input does not exist, or is of a kind that is not supported.
    """
    source.check_exists()
    row = next(row for row in CATALOGUE if row.recognises(source))
    if isinstance(row, Refusal):
        raise InputError(f"{source} {row.reason}")
    return row


def format_of(value: Any, reading: Reading, key: str | None = None) -> Format:
    """Return the format of a path, URL or object, and start to watch its files for changes."""
    with Source(reading.located(value), key) as source:
        return _recognise_and_watch(source, reading.inputs)


def files_of(value: Any, reading: Reading) -> list[Location]:
    """Return every file or folder that may be read for `value`, its response and its covariates."""
    options = reading.options
    files = []
    companions = []
    for input_value, key in (
        (value, options.key),
        (options.response_file, None),
        (reading.adjust.covariate_file, None),
    ):
        with Source(reading.located(input_value), key) as source:
            if source.place is not None:
                input_format = _recognise_and_watch(source, reading.inputs)
                companions += input_format.companions(source.place)
                files += source.files
    return files + companions


def open_dataset(value: Any, reading: Reading) -> Dataset:
    """Open a path, URL or object of any supported format as a `Dataset`, with samples in rows.

    Its files are added to `reading.inputs`, which watches them for changes during the run.
    """
    with Source(reading.located(value), reading.options.key) as source:
        input_format = _recognise_and_watch(source, reading.inputs)
        if input_format.needs is not None:
            require(*input_format.needs, f"Reading {input_format.name}")
        _check_options(input_format, _options_to_check(reading))
        dataset = input_format.read(source, reading)
        check_shape(*dataset.matrix.shape, source)
    for location in dataset.matrix.sources:
        if not reading.inputs.covers(location):
            reading.inputs.add(location)
    return dataset


def _recognise_and_watch(source: Source, inputs: Watch) -> Format:
    """Return an input's format, and add its files to `inputs` to be watched for changes.

    Each file is watched from before it is first read.
    """
    if is_path(source.value):
        location = source.location
        inputs.add(location, partial(_matching_files, location) if source.may_be_pattern else list)
    input_format = recognise(source)
    if source.place is not None:
        for location in (source.place, *input_format.companions(source.place)):
            inputs.add(location)
        if source.kind == "directory" and source.zarr is None:
            inputs.narrow(source.place, input_format.reads_file)
    return input_format


def _matching_files(pattern: Location) -> list[Location]:
    """Return the files that a glob pattern matches, or none if it is a real file or folder."""
    source = Source(pattern)
    return source.parts if source.kind == "pattern" else []


def _options_to_check(reading: Reading) -> ReadOptions:
    """Return the reading options that the data's format must support.

    A covariate may be declared categorical whatever it is read from, so `categorical` loses the
    covariates' names. An option that the covariate file takes need not suit the data.
    """
    options = reading.options
    adjust = reading.adjust
    if adjust.covariate_file:
        options = replace(options, categorical=())
        if shared := set(options.changed()).intersection(SHARED_OPTIONS):
            taken = shared.intersection(format_of(adjust.covariate_file, reading).options)
            options = replace(options, **{name: getattr(ReadOptions(), name) for name in taken})
        return options
    names = adjust.names
    if options.categorical and isinstance(adjust.adjust_for, Values):
        names = _names_of_covariates(adjust.adjust_for.values, options.categorical)
    return replace(options, categorical=tuple(set(options.categorical).difference(names)))


def _names_of_covariates(values: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return those of the `names` that belong to covariates which were passed as these values."""
    if isinstance(values, Mapping):
        labels = list(values)
    elif hasattr(values, "columns"):
        labels = list(getattr(values, "column_names", values.columns))  # Arrow's has both.
    elif getattr(values, "name", None) is not None:
        labels = [values.name]
    else:
        labels = list(getattr(getattr(values, "dtype", None), "names", None) or ())
    if not labels:
        return tuple(name for name in names if re.fullmatch(r"covariate(_\d+)?", name))
    return tuple(set(names).intersection(map(str, labels)))


def _check_options(input_format: Format, options: ReadOptions) -> None:
    """Raise `InputError` if the user has set a reading option that this format does not accept."""
    for name in options.changed():
        accepted_by = list(dict.fromkeys(row.name for row in FORMATS[::-1] if name in row.options))
        if not accepted_by or name in input_format.options:
            continue
        if name == "features_in_rows":
            raise InputError(
                f"{input_format.name} input says itself which axis is which. Drop {name}."
            )
        *others, last = accepted_by
        formats = f"{', '.join(others)} or {last}" if others else last
        raise InputError(f"{name} applies to {formats} input only. Drop it.")
