"""Read a general HDF5 file, group or dataset. A netCDF-4 file is HDF5 too."""

from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array, is_netcdf
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors

# How netCDF-4 marks the dataset that stands in for a dimension without a coordinate.
_PLACEHOLDER_NAME = "This is a netCDF dimension but not a netCDF variable"


def recognises(source: Source) -> bool:
    """Return whether the source is an HDF5 file or an open h5py object."""
    return source.is_hdf5


def recognises_netcdf(source: Source) -> bool:
    """Return whether the source is HDF5 that is marked as netCDF-4."""
    return source.hdf5 is not None and is_netcdf(source.hdf5.file)


def read(source: Source, reading: Reading) -> Dataset:
    """Read an HDF5 dataset as the matrix, or find the matrix and its labels in an HDF5 group."""
    node = source.hdf5
    variables = {}

    def collect(name: str, member: Any) -> None:
        """Add a member of the HDF5 group to `variables`, unless it is a group or a placeholder."""
        if hasattr(member, "shape") and _PLACEHOLDER_NAME not in str(member.attrs.get("NAME")):
            variables[name] = Hdf5Array(member, source.location)

    with translate_errors(source):
        if hasattr(node, "shape"):
            return groups.read({"X": Hdf5Array(node, source.location)}, reading, source, "X")
        node.visititems(collect)
        return groups.read(variables, reading, source)
