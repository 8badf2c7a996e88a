"""A Zarr array or group that another program wrote."""

from fkf_dask.data.arrays import check_array
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers.groups import choose, describe
from fkf_dask.formats.containers.zarr_arrays import ZarrMatrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import explained


def recognises(source: Source) -> bool:
    return source.zarr is not None


def read(source: Source, reading: Reading) -> Dataset:
    node = source.zarr
    with explained(source):
        members = dict(node.members(max_depth=None)) if hasattr(node, "members") else {"X": node}
    arrays = {name: member for name, member in members.items() if hasattr(member, "shape")}
    name = choose(arrays, reading.options.key, source) if hasattr(node, "members") else "X"
    check_array(arrays[name].shape, arrays[name].dtype, source)
    return describe(ZarrMatrix(arrays[name]), name, arrays, reading, source)
