"""Delta tables. Their log says which of the Parquet files in the folder still count."""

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

_LAST = "_last_checkpoint"


def recognises(source: Source) -> bool:
    return source.has_folder("_delta_log")


def counts(name: str) -> bool:
    """The log, and the files that it may name."""
    return name.startswith("_delta_log/") or is_visible(name)


def _local_log(place: Location, scratch: Scratch) -> str:
    """deltalake has its own client for URLs, which knows none of the user's settings. So fetch the
    log as any other file is, from its last checkpoint on, and hand it that.
    """
    log, root = place / "_delta_log", Path(scratch.path, uuid.uuid4().hex)
    names = log.listing()
    first = json.loads((log / _LAST).read())["version"] if _LAST in names else 0
    for name in names:
        if not (name[:20].isdecimal() and int(name[:20]) < first) and ".." not in name:
            (copy := root / "_delta_log" / name).parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes((log / name).read())
    return str(root)


def read(source: Source, reading: Reading) -> Dataset:
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaProtocolError
    from pyarrow import fs

    place = source.location
    files = fs.LocalFileSystem() if place.is_local else fs.PyFileSystem(fs.FSSpecHandler(place.fs))
    with translate_errors(source):
        try:
            log = DeltaTable(place.path if place.is_local else _local_log(place, reading.scratch))
            table = log.to_pyarrow_dataset(filesystem=fs.SubTreeFileSystem(place.path, files))
        except DeltaProtocolError as error:
            raise InputError(
                f"{source} is a Delta table that deltalake cannot read by columns "
                f"({redacted(error)}). Write it as Parquet, from the engine that made it."
            ) from error
        names, n = table.schema.names, table.count_rows()
        dataset = read_columns(
            table.schema,
            n,
            lambda some: table.to_table([names[at] for at in some]),
            source,
            reading,
        )
    return replace(dataset, order_is_ours=len(table.files) > 1)
