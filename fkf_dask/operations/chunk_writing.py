"""Write a matrix's chunks into a draft of a store: in tasks, wherever those run."""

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
    encoded,
)
from fkf_dask.kernels.arrays import as_numbers, by_column, pieces_of
from fkf_dask.storage.drafts import Draft, put
from fkf_dask.storage.locations import Location
from fkf_dask.storage.overlapping import overlapped
from fkf_dask.storage.watching import Changed

_UPLOADS_AHEAD = 3
_CHECKSUM_BYTES = 4
_SPARSE_ARRAYS = ("X_data", "X_indices")

File = tuple[Any, ...]  # Its name in the draft, and then its parts.
#: Runs a receiver's task on each block that the draft lacks. The text labels its progress.
Run = Callable[[Receiver, str], object]


def writing_workspace(matrix: Matrix, target: Location) -> Workspace:
    def of_piece(width: int) -> float:
        # The piece in column order, and the copies of each chunk that is on its way.
        piece = width * matrix.column_bytes
        chunk = min(piece, max(CHUNK_BYTES, matrix.column_bytes))
        return 2 * piece + 3 * chunk * (1 + _ahead(target))

    return Workspace(of_piece, 0 if matrix.density is None else 8)


def _ahead(place: Location) -> int:
    return _UPLOADS_AHEAD if place.is_distant else 0


def _put_all(root: Location, files: Iterable[File]) -> None:
    for _ in overlapped(lambda file: put(root, *file), files, _ahead(root)):
        pass


class _Written(Receiver):
    """A block leaves its files in the draft, and has nothing to tell."""

    def __init__(self, files: Callable[[Any, int], Iterable[File]], draft: Draft, p: int) -> None:
        self.task, self.format = partial(_write, files, draft.root), {"version": 1}
        self.p, self._draft = p, draft

    def add(self, start: int, found: bool) -> None:
        self._draft.touch()

    def encode(self, found: bool) -> bytes:
        return b""

    def decode(self, stored: bytes, start: int, stop: int) -> bool:
        return True

    def most_bytes(self, width: int) -> int:
        return 0


def _write(files: Callable[..., Iterable[File]], root: Location, block: Any, start: int) -> bool:
    _put_all(root, files(block, start))
    return True


@dataclass(frozen=True)
class Dense:
    shape: tuple[int, int]
    dtype: np.dtype
    width: int  # Of a chunk.
    sentinel: int | None

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        return "Dense", {
            "shape": self.shape,
            "dtype": self.dtype,
            "width": self.width,
            "sentinel": self.sentinel,
        }

    @classmethod
    def planned(cls, matrix: Matrix, plan: BlockPlan) -> tuple["Dense", BlockPlan]:
        """With pieces of whole chunks of the store, so that each chunk has one writer."""
        p, dtype = matrix.shape[1], matrix.dtype.newbyteorder("=")
        widest = int(np.diff(plan.pieces).max())
        width = min(widest, chunk_width(matrix.shape, dtype.itemsize))
        piece = widest // width * width
        block = max(1, int(np.diff(plan.edges).max()) // piece) * piece
        plan = replace(plan, edges=np.r_[0:p:block, p], pieces=np.r_[0:p:piece, p])
        return cls(matrix.shape, dtype, width, matrix.sentinel), plan

    def write(self, draft: Draft, run: Run) -> Callable[[str], object]:
        """Returns what writes the rest of the matrix, into the store's own folder."""
        size = self.shape[0] * self.width * self.dtype.itemsize + _CHECKSUM_BYTES
        draft.expected = {f"X/c/0/{at}": size for at in range(-(-self.shape[1] // self.width))}
        draft.make_folders(["files/X/c/0"])
        run(_Written(self._files, draft, self.shape[1]), "Writing")
        return lambda path: create_dense(path, self.shape, self.dtype, self.width, self.sentinel)

    def _files(self, block: Any, start: int) -> Iterator[File]:
        for offset, piece in pieces_of(block):
            values = self._filled(piece).astype(self.dtype, copy=False)
            for at in range(0, values.shape[1], self.width):
                chunk = by_column(values[:, at : at + self.width])
                name = f"files/X/c/0/{(start + offset + at) // self.width}"
                yield name, *encoded(chunk, self.shape[0] * self.width)

    def _filled(self, block: Any) -> np.ndarray:
        if not np.ma.is_masked(block):
            return np.asarray(block)
        if block.dtype.kind != "f" and self.sentinel is None:
            raise InputError(
                "Masked integers have no place in a store. Convert them to floats first."
            )
        return block.filled(np.nan if self.sentinel is None else self.sentinel)


class _Counted(Receiver):
    """How many values each sparse column stores."""

    def __init__(self, draft: Draft, p: int) -> None:
        self.task, self.format, self.p, self._draft = _counts, {"version": 1}, p, draft
        self.counts = np.zeros(p + 1, np.int64)

    def add(self, start: int, found: np.ndarray) -> None:
        self._draft.touch()
        self.counts[start + 1 :][: len(found)] = found

    def encode(self, found: np.ndarray) -> bytes:
        return found.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> np.ndarray | None:
        return np.frombuffer(stored, "<i4") if len(stored) == 4 * (stop - start) else None

    def most_bytes(self, width: int) -> int:
        return 4 * width


def _counts(block: Any, start: int) -> np.ndarray:
    counts = [np.diff(as_numbers(piece).indptr) for _, piece in pieces_of(block)]
    return np.concatenate(counts).astype("<i4")


@dataclass(frozen=True)
class Sparse:
    """Where a block's values go depends on all those before it, so they are counted first.

    A chunk may span blocks. Each then leaves its *fragment*, and the driver joins those.
    """

    p: int
    dtype: np.dtype

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        return "Sparse", {"p": self.p, "dtype": self.dtype}

    def write(self, draft: Draft, run: Run) -> Callable[[str], object]:
        run(counted := _Counted(draft, self.p), "Counting")
        starts = counted.counts.cumsum()
        draft.expected = {
            f"{name}/c/{at}": SPARSE_CHUNK * dtype.itemsize + _CHECKSUM_BYTES
            for name, dtype in zip(_SPARSE_ARRAYS, self._dtypes, strict=True)
            for at in range(-(-int(starts[-1]) // SPARSE_CHUNK))
        }
        draft.make_folders(["fragments", *(f"files/{name}/c" for name in _SPARSE_ARRAYS)])
        run(_Written(partial(self._files, starts), draft, self.p), "Writing")
        _put_all(draft.root, self._joined(draft.root / "fragments", int(starts[-1])))
        return lambda path: create_sparse(path, self.dtype, starts)

    @property
    def _dtypes(self) -> tuple[np.dtype, np.dtype]:
        return self.dtype, np.dtype(np.int32)

    def _files(self, starts: np.ndarray, block: Any, start: int) -> Iterator[File]:
        at, held = int(starts[start]), [np.empty(0, dtype) for dtype in self._dtypes]
        for offset, piece in pieces_of(block):
            piece = as_numbers(piece)
            counted = starts[start + offset :][: piece.shape[1] + 1]
            if not np.array_equal(piece.indptr, counted - counted[0]):
                raise Changed("The sparse matrix changed between two readings of it. Run again.")
            held = [
                np.concatenate([old, new[: piece.nnz]], dtype=old.dtype, casting="unsafe")
                for old, new in zip(held, (piece.data, piece.indices), strict=True)
            ]
            while len(held[0]) >= (room := SPARSE_CHUNK - at % SPARSE_CHUNK):
                yield from _chunk_or_fragment(at, [part[:room] for part in held])
                at, held = at + room, [part[room:] for part in held]
        if len(held[0]):
            yield from _chunk_or_fragment(at, held)

    def _joined(self, folder: Location, total: int) -> Iterator[File]:
        """A chunk that its fragments do not cover stays absent, and the draft is then refused."""
        spans = defaultdict(list)
        for name in filter(re.compile(r"\d+-\d+").fullmatch, folder.listing()):
            first, last = map(int, name.split("-"))
            spans[first // SPARSE_CHUNK].append((first, last))
        for index, own in spans.items():
            left = reached = index * SPARSE_CHUNK
            parts = [np.zeros(SPARSE_CHUNK, dtype) for dtype in self._dtypes]
            for first, last in sorted(own):  # Those of an earlier plan may overlap these.
                stored, offset = (folder / f"{first}-{last}").read(), 0
                for part in parts:
                    values = np.frombuffer(stored, part.dtype, last - first, offset)
                    part[first - left : last - left], offset = values, values.nbytes
                reached = max(reached, last) if first <= reached else reached
            if reached == min(left + SPARSE_CHUNK, total):
                yield from _chunk_or_fragment(left, parts)


def _chunk_or_fragment(at: int, parts: list[np.ndarray]) -> Iterator[File]:
    if len(parts[0]) < SPARSE_CHUNK:
        yield f"fragments/{at}-{at + len(parts[0])}", *(part.tobytes() for part in parts)
        return
    for name, part in zip(_SPARSE_ARRAYS, parts, strict=True):
        yield f"files/{name}/c/{at // SPARSE_CHUNK}", *encoded(part, SPARSE_CHUNK)
