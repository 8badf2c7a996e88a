"""What the engine asks of any screening method: score a block, in a known amount of memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.version import __version__
from fkf_dask.kernels.arrays import as_numbers, is_sparse, pieces_of, sparse_columns
from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.genotypes import Packed


@cache
def _keep_workspace_mapped() -> None:
    """Free one large block, untouched, so that glibc keeps that much free heap from then on.

    Otherwise it returns each tile's temporaries to the system, and the page faults of getting them
    back double the NumPy kernel's time.
    """
    np.empty(24 * 2**20, np.uint8)


class BlockScorer(ABC):
    """Turns a full-height block into one record a column: `score`, `missing` and maybe `parts`.

    With `outcomes`, a column has a row of records: one for each group or response.
    An instance is one node of the task graph, so it holds the response in compact form.
    """

    #: If set, a column that counts any `missing` ends the run, and this says why.
    refusal: str | None = None
    kernel = "numpy"
    #: Whether a block may be `Packed` genotypes.
    takes_packed = False
    #: The part of its `workspace` that it holds all the time.
    resident_bytes = 0
    #: More fields of a record, as NumPy describes them.
    extra_fields: tuple[tuple[Any, ...], ...] = ()

    def __init__(self, used: np.ndarray, parts: int = 0, outcomes: int = 0) -> None:
        self.rows = None if used.all() else np.flatnonzero(used).astype(np.int32)
        self.n_rows, self.n_parts = int(used.sum()), parts
        self.version = __version__
        fields: list[Any] = [("score", "<f8"), ("missing", "<u4")]
        fields += [("parts", "<f8", (parts,))] if parts else []
        record = np.dtype([*fields, *self.extra_fields])
        self.dtype = np.dtype((record, (outcomes,))) if outcomes else record

    def __call__(self, block: Any) -> np.ndarray:
        records = np.zeros(block.shape[1], self.dtype)
        for start, panel in self.panels(block):
            self.score(panel, records[start : start + panel.shape[1]])
        return records

    def panels(self, block: Any) -> Iterator[tuple[int, Any]]:
        """Each one's first column in the block, and its values as `score` takes them."""
        if self.version != __version__:
            raise InputError(
                f"A worker has fkf-dask {__version__} but the driver has {self.version}. "
                "Install the same version on both."
            )
        _keep_workspace_mapped()
        for offset, piece in pieces_of(block):
            for start, panel in self._panels(piece):
                yield offset + start, panel

    def _panels(self, block: Any) -> Iterator[tuple[int, Any]]:
        if isinstance(block, Packed):
            stored: float = block.codes.shape[1]
        elif is_sparse(block) and is_sparse(block := as_numbers(block)):
            stored = block.nnz / max(1, block.shape[1])
        else:
            stored = len(block)
        step = self.panel_width(stored)
        for start in range(0, block.shape[1], step):
            if step >= block.shape[1]:
                panel = block
            elif is_sparse(block):
                panel = sparse_columns(block, start, start + step)
            else:
                panel = block[:, start : start + step]
            panel = panel if isinstance(panel, Packed) else as_numbers(panel)
            yield start, self.used_rows(panel)

    def used_rows(self, panel: Any) -> Any:
        if self.rows is None:
            return panel
        by_column = isinstance(panel, np.ndarray) and panel.strides[0] < panel.strides[1]
        return panel.T.take(self.rows, axis=1).T if by_column else panel[self.rows, :]

    def ceilings(self, panel: Any) -> Ceilings | None:
        """A bound on each column's score, if the method has one that costs less than the score."""
        return None

    @abstractmethod
    def panel_width(self, stored_rows: float) -> int:
        """How many columns to score at once, given how many values each of them stores."""

    @abstractmethod
    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        """The most bytes in use, beyond the block and its records, for a panel of `width`."""

    @abstractmethod
    def score(self, panel: Any, records: np.ndarray) -> None:
        """Fill in the records of a panel, which holds native numbers and the used rows only."""

    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """Arrays and plain values that, with the rows used and the data, settle the scores."""
