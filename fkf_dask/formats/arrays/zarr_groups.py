"""Read a Zarr array or group that another program wrote."""

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.zarr_arrays import ZarrArray
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether the source is a Zarr array or group."""
    return source.zarr is not None


def read(source: Source, reading: Reading) -> Dataset:
    """Read a Zarr array as the matrix, or find the matrix and its labels in a Zarr group."""
    node = source.zarr
    with translate_errors(source):
        if hasattr(node, "shape"):
            return groups.read({"X": ZarrArray(node)}, reading, source, "X")
        members = dict(node.members(max_depth=None))
        arrays = {
            name: ZarrArray(member)
            for name, member in sorted(members.items())
            if hasattr(member, "shape")
        }
        return groups.read(arrays, reading, source)
