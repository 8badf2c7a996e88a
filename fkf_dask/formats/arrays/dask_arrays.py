"""A user's Dask array, of dense or sparse blocks, as a matrix to screen."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import zarr

from fkf_dask.base.task_names import unique_name
from fkf_dask.data.arrays import check_array, check_indices
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes, dense, edges_by_weight
from fkf_dask.formats.containers.zarr_arrays import locate
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location

_ASSUMED_DENSITY = 0.1  # Of a Dask array's sparse blocks, which cannot be known without computing.


class DaskMatrix(Matrix):
    """A matrix backed by a Dask array, whose graph is extended to score it.

    `compute` runs a Dask collection and returns its value. It is called at once if the array's
    chunk sizes are unknown.
    """

    splittable = False
    read_copies = 2

    def __init__(self, array: da.Array, compute: Callable[[Any], Any]) -> None:
        check_array(array.shape, array.dtype)
        if np.isnan(array.shape).any():  # After a lazy filter.
            shapes = compute(
                array.map_blocks(_block_shape, chunks=(1, 1, 2), new_axis=2, dtype=int)
            )
            chunks = (tuple(shapes[:, 0, 0].tolist()), tuple(shapes[0, :, 1].tolist()))
            array = da.Array(array.dask, array.name, chunks, meta=array._meta)
        if hasattr(array._meta, "nnz"):
            self.density = _ASSUMED_DENSITY
        self._compute = compute
        self.array = array
        self.dtype = array.dtype
        self.shape = array.shape
        self.chunks = (max(1, array.chunksize[0]), max(1, array.chunksize[1]))

    def read(self, rows: slice, columns: slice) -> Any:
        return self._compute(self._indexable_array()[rows, columns])

    def columns(self, positions: np.ndarray) -> np.ndarray:
        meta = np.empty((0, 0), self.dtype)
        picked = self._indexable_array()[:, np.asarray(positions)]
        return self._compute(
            picked.map_blocks(dense, name=unique_name("picking columns"), meta=meta)
        )

    def _chunk_edges(self, axis: int) -> Edges:
        """Return where the Dask array's chunks begin along `axis`, and where the last one ends."""
        return np.unique(np.cumsum((0, *self.array.chunks[axis])))

    def edges(self, width: int) -> Edges:
        chunk_edges = self._chunk_edges(1)
        return chunk_edges[edges_by_weight(chunk_edges, width)]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self._chunk_edges(0), self._chunk_edges(1)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        return self._indexable_array().rechunk(
            (chunk_sizes(rows), chunk_sizes(columns)), method="tasks"
        )

    def _indexable_array(self) -> da.Array:
        """Return the Dask array, with any sparse blocks lazily validated and made sliceable.

        Sparse blocks may come straight from a file, so their indices cannot be trusted.
        """
        if self.density is None:
            return self.array
        return self.array.map_blocks(_make_indexable, meta=self.array._meta)

    def version(self) -> str:
        # Dask names an array after its recipe, not its content: a file replaced in place keeps
        # its name. So look at the Zarr arrays in the graph, and at the first chunk's values.
        first = self._compute(self._indexable_array().blocks[0, 0])
        values = first.tocsc().data if hasattr(first, "tocsc") else np.asarray(first)
        return digest(
            self.array.name, sorted(location.version() for location in self.sources), values
        )

    @property
    def sources(self) -> list[Location]:
        """The locations of the Zarr arrays that appear in the Dask array's graph."""
        layers = (layer for layer in self.array.dask.layers.values() if layer.is_materialized())
        nodes = (getattr(node, "value", node) for layer in layers for node in layer.values())
        locations = (locate(node) for node in nodes if isinstance(node, zarr.Array))
        return [location for location in locations if location]


def _block_shape(block: Any) -> np.ndarray:
    """Return a block's numbers of rows and columns, as an array of shape (1, 1, 2)."""
    return np.array(block.shape).reshape(1, 1, -1)


def _make_indexable(block: Any) -> Any:
    """Check a sparse block's indices, and return the block, converted to CSC if it is SciPy's."""
    check_indices(block)
    return block.tocsc() if type(block).__module__.startswith("scipy") else block
