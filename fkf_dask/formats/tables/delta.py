"""Read Delta tables, whose log says which of the Parquet files in the folder are current."""

import json
import uuid
from dataclasses import replace
from pathlib import Path

from fkf_dask.base.errors import InputError, redacted
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source, is_visible
from fkf_dask.formats.tables.arrow_tables import read_columns
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch

_LAST_CHECKPOINT = "_last_checkpoint"
_VERSION_DIGITS = 20  # A log file's name begins with its version.


def recognises(source: Source) -> bool:
    """Return whether an input is a Delta table: a folder with a `_delta_log` in it."""
    return source.has_folder("_delta_log")


def reads_file(name: str) -> bool:
    """Return whether a file in a Delta table's folder may be read: its log, or a data file."""
    return name.startswith("_delta_log/") or is_visible(name)


def _download_log(location: Location, scratch: Scratch) -> str:
    """Copy a remote Delta table's log to a temporary folder, and return that folder's path.

    deltalake has its own client for URLs, which knows none of the user's settings. So the log is
    fetched as any other file is, from its last checkpoint on, and deltalake is given the copy.
    """
    log = location / "_delta_log"
    root = Path(scratch.path, uuid.uuid4().hex)
    names = log.listing()
    first_version = 0
    if _LAST_CHECKPOINT in names:
        first_version = json.loads((log / _LAST_CHECKPOINT).read())["version"]
    for name in names:
        version = name[:_VERSION_DIGITS]
        is_superseded = version.isdecimal() and int(version) < first_version
        if not is_superseded and ".." not in name:
            copy = root / "_delta_log" / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes((log / name).read())
    return str(root)


def read(source: Source, reading: Reading) -> Dataset:
    """Read the current version of a Delta table as a `Dataset`, some columns at a time."""
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaProtocolError
    from pyarrow import fs

    location = source.location
    if location.is_local:
        filesystem = fs.LocalFileSystem()
    else:
        filesystem = fs.PyFileSystem(fs.FSSpecHandler(location.fs))
    with translate_errors(source):
        try:
            root = location.path if location.is_local else _download_log(location, reading.scratch)
            log = DeltaTable(root)
            table = log.to_pyarrow_dataset(
                filesystem=fs.SubTreeFileSystem(location.path, filesystem)
            )
        except DeltaProtocolError as error:
            raise InputError(
                f"{source} is a Delta table that deltalake cannot read by columns "
                f"({redacted(error)}). Write it as Parquet, from the engine that made it."
            ) from error
        names = table.schema.names
        dataset = read_columns(
            table.schema,
            table.count_rows(),
            lambda positions: table.to_table([names[position] for position in positions]),
            source,
            reading,
        )
    return replace(dataset, order_is_ours=len(table.files) > 1)
