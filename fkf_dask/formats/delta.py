"""Delta tables. Their log says which of the Parquet files in the folder still count."""

from dataclasses import replace

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.errors import InputError, redacted
from fkf_dask.formats.arrow_tables import read_columns
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import explained


def recognises(source: Source) -> bool:
    return source.has_folder("_delta_log")


def read(source: Source, reading: Reading) -> Dataset:
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaProtocolError
    from pyarrow import fs

    place = source.location
    files = fs.LocalFileSystem() if place.is_local else fs.PyFileSystem(fs.FSSpecHandler(place.fs))
    with explained(source):
        try:
            log = DeltaTable(place.url)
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
