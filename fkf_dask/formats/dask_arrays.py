"""Dask arrays, of dense or sparse blocks."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import zarr

from fkf_dask.data.arrays import check_array
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes, dense, edges_by_weight
from fkf_dask.formats.containers.zarr_arrays import locate
from fkf_dask.storage.locations import digest

_ASSUMED_DENSITY = 0.1  # Of a Dask array's sparse blocks, which cannot be known without computing.


class DaskMatrix(Matrix):
    splittable = False
    read_copies = 2

    def __init__(self, array: da.Array) -> None:
        check_array(array.shape, array.dtype)
        if np.isnan(array.shape).any():  # After a lazy filter. Resolving sizes mutates, so copy.
            array = array.copy().compute_chunk_sizes()
        self.array, self.dtype, self.shape = array, array.dtype, array.shape
        self.chunks = (max(1, array.chunksize[0]), max(1, array.chunksize[1]))
        if hasattr(array._meta, "nnz"):
            self.density = _ASSUMED_DENSITY

    def read(self, rows: slice, columns: slice) -> Any:
        return self.array[rows, columns].compute()

    def columns(self, positions: np.ndarray) -> np.ndarray:
        meta = np.empty((0, 0), self.dtype)
        picked = self.array.map_blocks(_indexable, meta=self.array._meta)[:, np.asarray(positions)]
        return picked.map_blocks(dense, meta=meta).compute()

    def _own_edges(self, axis: int) -> Edges:
        return np.unique(np.cumsum((0, *self.array.chunks[axis])))

    def edges(self, width: int) -> Edges:
        own = self._own_edges(1)
        return own[edges_by_weight(own, width)]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self._own_edges(0), self._own_edges(1)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        array, chunks = self.array, (chunk_sizes(rows), chunk_sizes(columns))
        if array.chunks == chunks:
            return array
        if self.density is not None:
            array = array.map_blocks(_indexable, meta=array._meta)
        return array.rechunk(chunks, method="tasks")

    def version(self) -> str:
        # Dask names an array after its recipe, not its content: a file replaced in place keeps
        # its name. So look at the Zarr arrays in the graph, and at the first chunk's values.
        first = self.array.blocks[0, 0].compute()
        values = first.tocsc().data if hasattr(first, "tocsc") else np.asarray(first)
        return digest(self.array.name, _versions_of_arrays_in(self.array.dask), values)


def _indexable(block: Any) -> Any:
    return block.tocsc() if type(block).__module__.startswith("scipy") else block


def _versions_of_arrays_in(graph: Mapping[Any, Any]) -> list[str]:
    nodes = (getattr(node, "value", node) for node in graph.values())
    places = (locate(node) for node in nodes if isinstance(node, zarr.Array))
    return sorted(place.version() for place in places if place is not None)
