"""An HDF5 file, group or dataset that follows no convention that we know."""

from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Matrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import explained


def recognises(source: Source) -> bool:
    return source.is_hdf5


def read(source: Source, reading: Reading) -> Dataset:
    node, location, arrays = source.hdf5, source.location, {}

    def collect(name: str, member: Any) -> None:
        if hasattr(member, "shape"):
            arrays[name] = member

    if hasattr(node, "shape"):
        collect(name := "X", node)
    else:
        with explained(location):
            node.visititems(collect)
        name = groups.choose(arrays, reading.options.key, location)
    return groups.describe(Hdf5Matrix(location, arrays[name]), name, arrays, reading, location)
