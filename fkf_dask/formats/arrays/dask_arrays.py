"""Dask arrays, of dense or sparse blocks."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import zarr

from fkf_dask.data.arrays import check_array, check_indices
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes, dense, edges_by_weight
from fkf_dask.formats.containers.zarr_arrays import locate
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location

_ASSUMED_DENSITY = 0.1  # Of a Dask array's sparse blocks, which cannot be known without computing.


class DaskMatrix(Matrix):
    splittable = False
    read_copies = 2

    def __init__(self, array: da.Array, compute: Callable[[Any], Any]) -> None:
        check_array(array.shape, array.dtype)
        if np.isnan(array.shape).any():  # After a lazy filter.
            shapes = compute(array.map_blocks(_shape, chunks=(1, 1, 2), new_axis=2, dtype=int))
            chunks = (tuple(shapes[:, 0, 0].tolist()), tuple(shapes[0, :, 1].tolist()))
            array = da.Array(array.dask, array.name, chunks, meta=array._meta)
        if hasattr(array._meta, "nnz"):
            self.density = _ASSUMED_DENSITY
        self._compute = compute
        self.array, self.dtype, self.shape = array, array.dtype, array.shape
        self.chunks = (max(1, array.chunksize[0]), max(1, array.chunksize[1]))

    def read(self, rows: slice, columns: slice) -> Any:
        return self._compute(self._checked()[rows, columns])

    def columns(self, positions: np.ndarray) -> np.ndarray:
        meta = np.empty((0, 0), self.dtype)
        picked = self._checked()[:, np.asarray(positions)]
        return self._compute(picked.map_blocks(dense, meta=meta))

    def _own_edges(self, axis: int) -> Edges:
        return np.unique(np.cumsum((0, *self.array.chunks[axis])))

    def edges(self, width: int) -> Edges:
        own = self._own_edges(1)
        return own[edges_by_weight(own, width)]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self._own_edges(0), self._own_edges(1)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        return self._checked().rechunk((chunk_sizes(rows), chunk_sizes(columns)), method="tasks")

    def _checked(self) -> da.Array:
        """Sparse blocks may come straight from a file."""
        if self.density is None:
            return self.array
        return self.array.map_blocks(_indexable, meta=self.array._meta)

    def version(self) -> str:
        # Dask names an array after its recipe, not its content: a file replaced in place keeps
        # its name. So look at the Zarr arrays in the graph, and at the first chunk's values.
        first = self._compute(self._checked().blocks[0, 0])
        values = first.tocsc().data if hasattr(first, "tocsc") else np.asarray(first)
        return digest(self.array.name, sorted(place.version() for place in self.sources), values)

    @property
    def sources(self) -> list[Location]:
        layers = (layer for layer in self.array.dask.layers.values() if layer.is_materialized())
        nodes = (getattr(node, "value", node) for layer in layers for node in layer.values())
        return [p for node in nodes if isinstance(node, zarr.Array) and (p := locate(node))]


def _shape(block: Any) -> np.ndarray:
    return np.array(block.shape).reshape(1, 1, -1)


def _indexable(block: Any) -> Any:
    check_indices(block)
    return block.tocsc() if type(block).__module__.startswith("scipy") else block
