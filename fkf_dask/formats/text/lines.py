"""A text file as batches of whole records, in UTF-8 with plain line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from typing import Any, NamedTuple

import fsspec.compression
import numpy as np

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.base.messages import warn
from fkf_dask.data.building import MOST_TABLE_COLUMNS
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.slicing.schemes import MOST_ROWS
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

LONGEST_LINE = 2**27
_FIRST_BYTES = 2**14
_DELIMITERS = (b",", b";", b"\t", b"|")
_LINES_ABOVE = 10_000  # Headers and comments. The rows are counted exactly once they are read.
_QUOTED_FIELD = re.compile(rb'((?<![^,;|\t \r\n])"(?:[^"]++|"")*+"(?![^,;|\t \r\n]))')
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Batch(NamedTuple):
    text: bytes  # Ends with a line feed.
    line: int  # The number of its first line in the file.


def read_pieces(
    location: Location, encoding: str | None, size: int, advance: Callable[[int], object]
) -> Generator[bytes, None, None]:
    """The file's bytes, decompressed, and recoded if its encoding is declared or wide."""
    with location.open() as raw, translate_errors(location):
        file, position = decompressed(raw, location), 0
        piece = file.read(size)
        encoding = _encoding(piece, encoding)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        try:
            while piece:
                advance(raw.tell() - position)
                position = raw.tell()
                yield decoder.decode(piece).encode() if decoder else piece
                piece = file.read(size)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise InputError(
                f"{location} is not {encoding} ({error}). Pass its encoding."
            ) from None


def limited_pieces(
    location: Location, encoding: str | None, size: int, advance: Callable[[int], object], most: int
) -> Generator[bytes, None, None]:
    """As `read_pieces`, for a file of `most` rows at most.

    Counting lines is a hundred times as fast as parsing them. So as soon as those read so far
    point to too many, the whole file is counted.
    """
    stored = next(iter(location.listing().values()), ("",))[0]
    total, taken, lines, counted = int(stored) if stored.isdecimal() else 0, [1], 0, False

    def track(amount: int) -> None:
        taken[0] += amount
        advance(amount)

    with closing(read_pieces(location, encoding, size, track)) as pieces:
        for piece in pieces:
            if not counted:
                lines += _count(piece, b"\n") or _count(piece, b"\r")
                if counted := lines * max(1, total / taken[0]) > most / 2:
                    _check_rows(location, encoding, most)
            yield piece


def _count(text: bytes, mark: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(mark)))


def _check_rows(location: Location, encoding: str | None, most: int) -> None:
    rows = marks = 0
    with closing(read_pieces(location, encoding, 2**20, id)) as pieces:
        for piece in pieces:
            raw = np.frombuffer(piece, np.uint8)
            ends = (raw == 10) | (raw == 13)
            rows, marks = (
                rows + int(np.count_nonzero(ends[1:] > ends[:-1])),
                marks + int(np.count_nonzero(ends)),
            )
            if rows > most + _LINES_ABOVE or marks > 4 * most:
                raise InputError(
                    f"{location} has more than {most:,} lines, which is the limit. Screen a part "
                    "of its rows; or if they are the features, pass features_in_rows."
                )


def first_text(location: Location) -> str:
    """Enough of a file to tell its format by. If this fails, the reader will say why."""
    with suppress(InputError), closing(read_pieces(location, None, _FIRST_BYTES, id)) as pieces:
        return next(_plain_line_ends(pieces), b"").decode(errors="replace")
    return ""


def whole_text(location: Location, encoding: str | None) -> str:
    """For the libraries that read a file at once."""
    texts, size = [], 0
    for batch in batches_of(limited_pieces(location, encoding, 2**21, id, MOST_ROWS), location):
        texts.append(batch.text)
        check_fits_in_memory(4 * (size := size + len(batch.text)), f"Loading {location}")
    return b"".join(texts).decode()


def decompressed(raw: Any, location: Location) -> Any:
    start = raw.read(10)
    raw.seek(0)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(raw)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise InputError(f"{location} holds {len(names)} files. Unpack the one to read.")
        return archive.open(names[0])
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        if "zstd" not in fsspec.compression.compr:
            raise InputError(f"Reading {location} needs Zstandard: pip install backports.zstd")
        return fsspec.compression.compr["zstd"](raw, mode="rb")
    if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        return bz2.open(raw)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(raw)
    return lzma.open(raw) if start.startswith(b"\xfd7zXZ") else raw


def _encoding(start: bytes, declared: str | None) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if declared:
        try:
            b"\0\0\0\0".decode(declared)
        except LookupError:
            raise InputError(f"Unknown encoding {declared!r}. Try utf-8 or cp1252.") from None
        return declared
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) // 4 and min(even, odd) < 5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def batches_of(pieces: Iterable[bytes], source: object) -> Iterator[Batch]:
    line, guessed = 1, False
    for text in _whole_records(_plain_line_ends(pieces), source):
        if b"\0" in text:
            raise InputError(
                f"{source} holds binary data, from line {line + text.count(10, 0, text.index(0))}. "
                "Check that it is a table, and whole; if it is text, pass its encoding."
            )
        if not text.isascii():
            try:
                text.decode()
            except UnicodeDecodeError:
                text = text.decode("cp1252", "backslashreplace").encode()
                if not guessed:
                    warn(
                        f"{source} is not UTF-8, so it was read as cp1252. "
                        "If names look wrong, pass its encoding."
                    )
                guessed = True
        yield Batch(text, line)
        line += _count(text, b"\n")


def _plain_line_ends(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Line ends become line feeds. A carriage return inside a quoted field is part of it."""
    after_return, quotes = False, 0
    for piece in filter(None, pieces):
        ends_in_return = piece.endswith(b"\r")
        if after_return and piece.startswith(b"\n"):
            piece = piece[1:]
        after_return, parts = ends_in_return, [piece]
        if b"\r" in piece and b'"' in piece:
            raw = np.frombuffer(piece, np.uint8)
            before = np.searchsorted(np.flatnonzero(raw == 34), np.flatnonzero(raw == 13))
            if (
                (quotes + before) % 2
            ).any():  # Or a stray quote, such as an inch mark, came before.
                parts = _QUOTED_FIELD.split(piece)
        quotes += piece.count(b'"') if b'"' in piece else 0
        if b"\r" in piece:
            parts[::2] = [part.replace(b"\r\n", b"\n").replace(b"\r", b"\n") for part in parts[::2]]
        yield b"".join(parts)


def _whole_records(pieces: Iterable[bytes], source: object) -> Iterator[bytes]:
    waiting: list[Any] = []
    marks = np.zeros(len(_DELIMITERS), int)
    for piece in pieces:
        if b"\n" not in piece:
            waiting.append(piece)
            marks += [_count(piece, mark) for mark in _DELIMITERS]
            if marks.max() > 2 * MOST_TABLE_COLUMNS:  # Some may be quoted, or decimal commas.
                raise InputError(
                    f"{source} has a line of more than {MOST_TABLE_COLUMNS:,} fields, which is the "
                    "limit. Put the features in rows, or write a Zarr array."
                )
            if sum(map(len, waiting)) > LONGEST_LINE:
                raise InputError(
                    f"{source} has a line of more than {size_text(LONGEST_LINE)}, which is the "
                    "limit. Check that it is a table; if so, turn it round or write a Zarr array."
                )
            continue
        cut = piece.rindex(b"\n") + 1
        text = b"".join([*waiting, memoryview(piece)[:cut]])
        waiting, marks[:] = [piece[cut:]], 0
        if b'"' in text and text.count(b'"') % 2:
            # A line feed may lie inside a quoted field. Leave that record for the next batch.
            quotes, back = 1, len(text)
            while quotes % 2 and back and len(text) - back < 2**20:
                start = text.rfind(b"\n", 0, back - 1) + 1
                quotes, back = quotes + text.count(b'"', start, back), start
            if quotes % 2 == 0:
                waiting.insert(0, text[back:])
                text = text[:back]
        if text:
            yield text
    if rest := b"".join(waiting).rstrip(b"\x1a"):
        yield rest if rest.endswith(b"\n") else rest + b"\n"
