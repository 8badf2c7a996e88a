"""A Zarr array or group that another program wrote."""

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.zarr_arrays import ZarrArray
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    return source.zarr is not None


def read(source: Source, reading: Reading) -> Dataset:
    node = source.zarr
    with translate_errors(source):
        if hasattr(node, "shape"):
            return groups.read({"X": ZarrArray(node)}, reading, source, "X")
        members = dict(node.members(max_depth=None))
        arrays = {name: ZarrArray(m) for name, m in sorted(members.items()) if hasattr(m, "shape")}
        return groups.read(arrays, reading, source)
