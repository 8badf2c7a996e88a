"""What the engine asks of any screening method: score a block, in a known amount of memory."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from types import ModuleType
from typing import Any, Self

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import ScoreOptions
from fkf_dask.base.version import __version__
from fkf_dask.kernels.arrays import as_numbers, columns_of, is_sparse, pieces_of
from fkf_dask.kernels.backend import kernel_module
from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.genotypes import Packed

#: Ends the error about a column with missing values, under `missing="raise"`.
MISSING_REFUSED = "has missing values. Set missing to 'lowest' or 'omit', or fill them in."


@cache
def _keep_workspace_mapped() -> None:
    """Free one large block, untouched, so that glibc keeps that much free heap from then on.

    Otherwise it returns each tile's temporaries to the system, and the page faults of getting them
    back double the NumPy kernel's time.
    """
    np.empty(24 * 2**20, np.uint8)


class BlockScorer(ABC):
    """A screening method, bound to its targets: it turns a block of columns into records.

    A record is a NumPy structured value with a column's `score`, its count of `missing` values,
    any `parts` and any `extra_fields`. The fields' names are part of the checkpoint format.
    A block is scored a *panel* at a time: as many columns as the method likes to take at once.
    An instance is one node of the task graph, so it holds its targets in compact form.

    Parameters
    ----------
    used : bool array of shape (n,)
        The rows of the data that `score` is to see.
    n_parts : int
        If not 0, a record has so many `parts`: each scheme's statistic.
    n_targets : int
        If not 0, a column has a row of so many records, one for each group or response.

    Attributes
    ----------
    dtype : numpy.dtype
        The type of a column's record, or of its row of records.
    rows : int array, or None
        The positions of the used rows; None if all are used.
    """

    #: If set, a column that counts any `missing` ends the run, and this says why.
    refusal: str | None = None
    #: What `choose_kernel` gave, if the method has compiled code. It then needs `options` too.
    kernel = "numpy"
    options: ScoreOptions
    #: Whether a block may be `Packed` genotypes.
    takes_packed = False
    #: The part of its `workspace` that it holds all the time.
    resident_bytes = 0
    #: More fields of a record, as NumPy describes them.
    extra_fields: tuple[tuple[Any, ...], ...] = ()

    def __init__(self, used: np.ndarray, n_parts: int = 0, n_targets: int = 0) -> None:
        self.rows = None if used.all() else np.flatnonzero(used).astype(np.int32)
        self.n_rows = int(used.sum())
        #: The `missing` of the first record of a column that has no value at all.
        self.all_missing = self.n_rows
        self.n_parts = n_parts
        self.version = __version__
        fields: list[Any] = [("score", "<f8"), ("missing", "<u4")]
        if n_parts:
            fields.append(("parts", "<f8", (n_parts,)))
        record = np.dtype([*fields, *self.extra_fields])
        self.dtype = np.dtype((record, (n_targets,))) if n_targets else record

    @property
    def routines(self) -> ModuleType:
        """The module of its kernel, which is imported only in a process that uses it."""
        return kernel_module(self.kernel, self.options.kernel)

    def __call__(self, block: Any) -> np.ndarray:
        """Score every column of a block.

        Parameters
        ----------
        block : dense, sparse or packed matrix of shape (n, width)

        Returns
        -------
        records : structured array of shape (width,), or (width, n_targets)

        Raises
        ------
        InputError
            If this worker has another version of the package than the driver.
        """
        records = np.zeros(block.shape[1], self.dtype)
        for start, panel in self.panels(block):
            self.score(panel, records[start : start + panel.shape[1]])
        return records

    def panels(self, block: Any) -> Iterator[tuple[int, Any]]:
        """Yield each panel's first column in the block, and its values as `score` takes them."""
        if self.version != __version__:
            raise InputError(
                f"A worker has fkf-dask {__version__} but the driver has {self.version}. "
                "Install the same version on both."
            )
        _keep_workspace_mapped()
        for offset, piece in pieces_of(block):
            for start, panel in self._panels_of_piece(piece):
                yield offset + start, panel

    def _panels_of_piece(self, piece: Any) -> Iterator[tuple[int, Any]]:
        if is_sparse(piece):
            piece = as_numbers(piece)  # It is dense now, if its fill value was not zero.
        if isinstance(piece, Packed):
            stored_rows: float = piece.codes.shape[1]
        elif is_sparse(piece):
            stored_rows = piece.nnz / max(1, piece.shape[1])
        else:
            stored_rows = len(piece)
        width = self.panel_width(stored_rows)
        for start in range(0, piece.shape[1], width):
            panel = piece if width >= piece.shape[1] else columns_of(piece, start, start + width)
            panel = panel if isinstance(panel, Packed) else as_numbers(panel)
            yield start, self.used_rows(panel)

    def used_rows(self, panel: Any) -> Any:
        """Return the rows of a full-height panel that this scorer uses."""
        if self.rows is None:
            return panel
        by_column = isinstance(panel, np.ndarray) and panel.strides[0] < panel.strides[1]
        return panel.T.take(self.rows, axis=1).T if by_column else panel[self.rows, :]

    def ceilings(self, panel: Any) -> Ceilings | None:
        """Return a bound on each column's score, if one costs less than the score; else None."""
        return None

    def sharing_key(self) -> Hashable:
        """Return a key that is equal for scorers which can be `joined`; None if this one cannot."""
        return None

    def joined(self, others: Sequence[Self]) -> Self:
        """Return one scorer for this target and the `others`', with a row of records a column."""
        raise NotImplementedError

    def can_resume(self, records: np.ndarray) -> bool:
        """Return whether these records from a checkpoint are right, whichever release made them."""
        return True

    @abstractmethod
    def panel_width(self, stored_rows: float) -> int:
        """Return how many columns to score at once.

        Parameters
        ----------
        stored_rows : float
            How many values a column stores: the rows, or for sparse data the average count of
            those that are not zero.

        Returns
        -------
        width : int
            At least 1. It affects speed and memory, and never a score.
        """

    @abstractmethod
    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        """Return the most bytes that scoring one panel takes, beyond the block and its records.

        Parameters
        ----------
        width : int
            The panel's columns.
        stored_rows : float
            As for `panel_width`.
        itemsize : int
            The bytes of one value.

        Returns
        -------
        size : int
            The planner fits blocks to the memory budget by it.
        """

    @abstractmethod
    def score(self, panel: Any, records: np.ndarray) -> None:
        """Score the columns of a panel, and write the results into `records`.

        Parameters
        ----------
        panel : array or CSC matrix of shape (used rows, width)
            Native numbers, with NaN for a missing value; or `Packed`, if `takes_packed`.
        records : structured array of shape (width,), or (width, n_targets)
            All zero on entry. A higher `score` is better, and none may depend on other columns.
        """

    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """Return all that settles the scores, besides the data and the rows used.

        Returns
        -------
        parts : tuple of arrays and plain values
            Their digest names the checkpoint, so a change to them starts a new one.
        """


def by_target(records: np.ndarray) -> np.ndarray:
    """Return a view of any scorer's records with the shape (columns, targets)."""
    return records[:, None] if records.ndim == 1 else records


def copy_fields(source: np.ndarray, destination: np.ndarray) -> None:
    """Copy one target's records into a row of wider ones, which may have more fields or parts."""
    for name in source.dtype.names or ():
        if name == "parts":
            destination[name][:, : source[name].shape[1]] = source[name]
        else:
            destination[name] = source[name]
