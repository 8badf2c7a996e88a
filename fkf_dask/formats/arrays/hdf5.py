"""An HDF5 file, group or dataset; netCDF-4 is one too."""

from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array, is_netcdf
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable"


def recognises(source: Source) -> bool:
    return source.is_hdf5


def recognises_netcdf(source: Source) -> bool:
    return source.hdf5 is not None and is_netcdf(source.hdf5.file)


def read(source: Source, reading: Reading) -> Dataset:
    node, variables = source.hdf5, {}

    def collect(name: str, member: Any) -> None:
        if hasattr(member, "shape") and _NO_COORDINATE not in str(member.attrs.get("NAME")):
            variables[name] = Hdf5Array(member, source.location)

    with translate_errors(source):
        if hasattr(node, "shape"):
            return groups.read({"X": Hdf5Array(node, source.location)}, reading, source, "X")
        node.visititems(collect)
        return groups.read(variables, reading, source)
