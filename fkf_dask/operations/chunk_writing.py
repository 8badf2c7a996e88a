"""Write a matrix's chunks into a draft of a store, from tasks on threads or on a cluster.

A *store* is the column-chunked Zarr folder that `convert` writes. Its *draft* is a folder beside
it, in which the chunks gather until all are there.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.collectors import Receiver
from fkf_dask.execution.plan import BlockPlan, Workspace
from fkf_dask.formats.store import (
    CHUNK_BYTES,
    SPARSE_CHUNK,
    chunk_width,
    create_dense,
    create_sparse,
    encode_chunk,
)
from fkf_dask.kernels.arrays import as_numbers, by_column, pieces_of
from fkf_dask.storage.drafts import Draft, put
from fkf_dask.storage.locations import Location
from fkf_dask.storage.overlapping import overlapped
from fkf_dask.storage.watching import Changed

_UPLOADS_AHEAD = 3
_CHECKSUM_BYTES = 4
_SPARSE_ARRAYS = ("X_data", "X_indices")
_FRAGMENT_NAME = re.compile(r"\d+-\d+")

File = tuple[Any, ...]  # A file's name in the draft, followed by the buffers that make it up.
#: Runs a receiver's task on each block that the draft lacks. The text labels its progress.
RunBlocks = Callable[[Receiver, str], object]


def writing_workspace(matrix: Matrix, target: Location) -> Workspace:
    """Return the memory that a task needs to write columns to the store `target`, once read."""

    def of_piece(width: int) -> float:
        # The piece in column order, and the copies of each chunk that is on its way.
        piece_bytes = width * matrix.column_bytes
        chunk_bytes = min(piece_bytes, max(CHUNK_BYTES, matrix.column_bytes))
        return 2 * piece_bytes + 3 * chunk_bytes * (1 + _uploads_ahead(target))

    return Workspace(of_piece, 0 if matrix.density is None else 8)


def _uploads_ahead(target: Location) -> int:
    """Return how many further uploads to `target` a task keeps under way; none if it is near."""
    return _UPLOADS_AHEAD if target.is_distant else 0


def _put_all(root: Location, files: Iterable[File]) -> None:
    """Write `files` into the draft folder `root`, several at a time if its storage is distant."""
    for _ in overlapped(lambda file: put(root, *file), files, _uploads_ahead(root)):
        pass


class _WriteReceiver(Receiver):
    """The receiver for tasks that write their blocks' files into a draft, and return only True.

    `files(block, first_column)` yields a block's files. A checkpoint records only that it is done.
    """

    def __init__(self, files: Callable[[Any, int], Iterable[File]], draft: Draft, p: int) -> None:
        self.task = partial(_write_block, files, draft.root)
        self.format = {"version": 1}
        self.p = p
        self._draft = draft

    def add(self, start: int, result: bool) -> None:
        self._draft.touch()

    def encode(self, result: bool) -> bytes:
        return b""

    def decode(self, stored: bytes, start: int, stop: int) -> bool:
        return True

    def most_bytes(self, width: int) -> int:
        return 0


def _write_block(
    files: Callable[..., Iterable[File]], root: Location, block: Any, start: int
) -> bool:
    """Write the files that `files(block, start)` yields into the draft `root`, and return True."""
    _put_all(root, files(block, start))
    return True


@dataclass(frozen=True)
class DenseWriter:
    """Writes a dense matrix into a draft of a store, as full-height chunks of `width` columns."""

    shape: tuple[int, int]
    dtype: np.dtype
    width: int
    sentinel: int | None  # What stands for a missing value among integers.

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return the name and fields from which a resumable draft's digest is made."""
        return "Dense", {
            "shape": self.shape,
            "dtype": self.dtype,
            "width": self.width,
            "sentinel": self.sentinel,
        }

    @classmethod
    def for_plan(cls, matrix: Matrix, plan: BlockPlan) -> tuple["DenseWriter", BlockPlan]:
        """Return a writer for `matrix`, and `plan` with its edges moved onto the store's chunks.

        Every piece is then a whole number of chunks, so each chunk is written by one task.
        """
        p = matrix.shape[1]
        dtype = matrix.dtype.newbyteorder("=")
        widest = int(np.diff(plan.pieces).max())
        width = min(widest, chunk_width(matrix.shape, dtype.itemsize))
        piece_width = widest // width * width
        block_width = max(1, int(np.diff(plan.edges).max()) // piece_width) * piece_width
        plan = replace(plan, edges=np.r_[0:p:block_width, p], pieces=np.r_[0:p:piece_width, p])
        return cls(matrix.shape, dtype, width, matrix.sentinel), plan

    def write(self, draft: Draft, run: RunBlocks) -> Callable[[str], object]:
        """Write every chunk into `draft`, and return a function that writes the array's header.

        That function takes the path of the store's folder.
        """
        file_bytes = self.shape[0] * self.width * self.dtype.itemsize + _CHECKSUM_BYTES
        n_chunks = -(-self.shape[1] // self.width)
        draft.expected = {f"X/c/0/{index}": file_bytes for index in range(n_chunks)}
        draft.make_folders(["files/X/c/0"])
        run(_WriteReceiver(self._block_files, draft, self.shape[1]), "Writing")
        return lambda path: create_dense(path, self.shape, self.dtype, self.width, self.sentinel)

    def _block_files(self, block: Any, start: int) -> Iterator[File]:
        """Yield the file of each chunk in `block`, whose first column is column `start`."""
        for offset, piece in pieces_of(block):
            values = self._fill_masked(piece).astype(self.dtype, copy=False)
            for column in range(0, values.shape[1], self.width):
                chunk = by_column(values[:, column : column + self.width])
                name = f"files/X/c/0/{(start + offset + column) // self.width}"
                yield name, *encode_chunk(chunk, self.shape[0] * self.width)

    def _fill_masked(self, block: Any) -> np.ndarray:
        """Return `block` as a plain array, with the sentinel, or else NaN, for masked values."""
        if not np.ma.is_masked(block):
            return np.asarray(block)
        if block.dtype.kind != "f" and self.sentinel is None:
            raise InputError(
                "Masked integers have no place in a store. Convert them to floats first."
            )
        return block.filled(np.nan if self.sentinel is None else self.sentinel)


class _CountReceiver(Receiver):
    """Collects how many values each column of a sparse matrix stores.

    `counts` has a leading zero, so its cumulative sum is the CSC matrix's `indptr`.
    """

    def __init__(self, draft: Draft, p: int) -> None:
        self.task = _count_stored
        self.format = {"version": 1}
        self.p = p
        self._draft = draft
        self.counts = np.zeros(p + 1, np.int64)

    def add(self, start: int, result: np.ndarray) -> None:
        self._draft.touch()
        self.counts[start + 1 :][: len(result)] = result

    def encode(self, result: np.ndarray) -> bytes:
        return result.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> np.ndarray | None:
        return np.frombuffer(stored, "<i4") if len(stored) == 4 * (stop - start) else None

    def most_bytes(self, width: int) -> int:
        return 4 * width


def _count_stored(block: Any, start: int) -> np.ndarray:
    """Return the number of stored values in each column of a sparse block, as int32."""
    counts = [np.diff(as_numbers(piece).indptr) for _, piece in pieces_of(block)]
    return np.concatenate(counts).astype("<i4")


@dataclass(frozen=True)
class SparseWriter:
    """Writes a sparse matrix into a draft of a store, as the chunked data and indices of CSC form.

    Where a block's values go depends on all the blocks before it, so a first pass counts them. A
    chunk may span several blocks. Each then writes its part as a *fragment*, and the driver joins
    the fragments.
    """

    p: int
    dtype: np.dtype

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return the name and fields from which a resumable draft's digest is made."""
        return "Sparse", {"p": self.p, "dtype": self.dtype}

    def write(self, draft: Draft, run: RunBlocks) -> Callable[[str], object]:
        """Write every chunk into `draft`, and return a function that writes the rest of the matrix.

        That function takes the path of the store's folder, and adds the headers and `indptr`.
        """
        counter = _CountReceiver(draft, self.p)
        run(counter, "Counting")
        indptr = counter.counts.cumsum()
        n_values = int(indptr[-1])
        draft.expected = {
            f"{name}/c/{index}": SPARSE_CHUNK * dtype.itemsize + _CHECKSUM_BYTES
            for name, dtype in zip(_SPARSE_ARRAYS, self._dtypes, strict=True)
            for index in range(-(-n_values // SPARSE_CHUNK))
        }
        draft.make_folders(["fragments", *(f"files/{name}/c" for name in _SPARSE_ARRAYS)])
        run(_WriteReceiver(partial(self._block_files, indptr), draft, self.p), "Writing")
        _put_all(draft.root, self._join_fragments(draft.root / "fragments", n_values))
        return lambda path: create_sparse(path, self.dtype, indptr)

    @property
    def _dtypes(self) -> tuple[np.dtype, np.dtype]:
        """The types of the two stored arrays: the values, and their row indices."""
        return self.dtype, np.dtype(np.int32)

    def _block_files(self, indptr: np.ndarray, block: Any, start: int) -> Iterator[File]:
        """Yield the chunks and fragments that hold `block`, whose first column is column `start`.

        `indptr` is the whole matrix's. Raises `Changed` if the block disagrees with it.
        """
        position = int(indptr[start])  # Of the first unwritten value, among all the matrix's.
        unwritten = [np.empty(0, dtype) for dtype in self._dtypes]
        for offset, piece in pieces_of(block):
            piece = as_numbers(piece)
            expected = indptr[start + offset :][: piece.shape[1] + 1]
            if not np.array_equal(piece.indptr, expected - expected[0]):
                raise Changed("The sparse matrix changed between two readings of it. Run again.")
            unwritten = [
                np.concatenate([old, new[: piece.nnz]], dtype=old.dtype, casting="unsafe")
                for old, new in zip(unwritten, (piece.data, piece.indices), strict=True)
            ]
            room = SPARSE_CHUNK - position % SPARSE_CHUNK  # What is left of the present chunk.
            while len(unwritten[0]) >= room:
                yield from _chunk_or_fragment(position, [part[:room] for part in unwritten])
                unwritten = [part[room:] for part in unwritten]
                position += room
                room = SPARSE_CHUNK
        if len(unwritten[0]):
            yield from _chunk_or_fragment(position, unwritten)

    def _join_fragments(self, folder: Location, n_values: int) -> Iterator[File]:
        """Yield the files of the chunks that the fragments in `folder` add up to.

        `n_values` is the whole matrix's number of stored values. A chunk that its fragments do not
        cover stays absent, and the draft is then refused.
        """
        spans_by_chunk = defaultdict(list)
        for name in filter(_FRAGMENT_NAME.fullmatch, folder.listing()):
            start, stop = map(int, name.split("-"))
            spans_by_chunk[start // SPARSE_CHUNK].append((start, stop))
        for index, spans in spans_by_chunk.items():
            chunk_start = index * SPARSE_CHUNK
            covered_to = chunk_start
            parts = [np.zeros(SPARSE_CHUNK, dtype) for dtype in self._dtypes]
            for start, stop in sorted(spans):  # An earlier plan's fragments may overlap these.
                stored = (folder / f"{start}-{stop}").read()
                offset = 0
                for part in parts:
                    values = np.frombuffer(stored, part.dtype, stop - start, offset)
                    part[start - chunk_start : stop - chunk_start] = values
                    offset = values.nbytes
                if start <= covered_to:
                    covered_to = max(covered_to, stop)
            if covered_to == min(chunk_start + SPARSE_CHUNK, n_values):
                yield from _chunk_or_fragment(chunk_start, parts)


def _chunk_or_fragment(position: int, parts: list[np.ndarray]) -> Iterator[File]:
    """Yield the files that store a stretch of a sparse matrix's values, starting at `position`.

    `parts` are the values and their row indices. If they fill a chunk, each gets its chunk's file.
    Otherwise both go into one fragment file, which is later joined with its neighbours.
    """
    if len(parts[0]) < SPARSE_CHUNK:
        name = f"fragments/{position}-{position + len(parts[0])}"
        yield name, *(part.tobytes() for part in parts)
        return
    for array, part in zip(_SPARSE_ARRAYS, parts, strict=True):
        yield f"files/{array}/c/{position // SPARSE_CHUNK}", *encode_chunk(part, SPARSE_CHUNK)
