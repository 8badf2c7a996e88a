"""Read a text file as batches of whole records, in UTF-8 with line feeds.

A *piece* is a stretch of the file's bytes, cut anywhere. A *record* is one row of the table, which
may span several lines if a field is quoted. A *batch* is a stretch of whole records.
"""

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

LONGEST_LINE = 2**27  # Bytes.
LINE_FEED = ord("\n")
QUOTE = ord('"')
_CARRIAGE_RETURN = ord("\r")
_DOS_END_OF_FILE = b"\x1a"
_FIRST_BYTES = 2**14
_ENCODING_SAMPLE_BYTES = 400
_LONGEST_QUOTED_RECORD = 2**20  # How many bytes back to seek the start of an open quote.
_DELIMITERS = (b",", b";", b"\t", b"|")
_LINES_ABOVE = 10_000  # Headers and comments. The rows are counted exactly once they are read.
_QUOTED_FIELD = re.compile(rb'((?<![^,;|\t \r\n])"(?:[^"]++|"")*+"(?![^,;|\t \r\n]))')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Batch(NamedTuple):
    """Consecutive whole rows of a text file, as UTF-8 bytes, and the line number they start on."""

    text: bytes  # Ends with a line feed.
    line: int


def _no_progress(amount: int) -> None:
    """Do nothing: the progress callback for a read that shows no progress bar."""


def read_pieces(
    location: Location, encoding: str | None, size: int, advance: Callable[[int], object]
) -> Generator[bytes, None, None]:
    """Yield a file's decompressed content, `size` bytes at a time.

    It is recoded to UTF-8 if its encoding is declared, has a byte order mark or looks like UTF-16.
    `advance` is called with the number of stored bytes that each piece took.
    """
    with location.open() as raw, translate_errors(location):
        file = open_decompressed(raw, location)
        position = 0
        piece = file.read(size)
        encoding = _detect_encoding(piece, encoding)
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


def read_pieces_with_limit(
    location: Location,
    encoding: str | None,
    size: int,
    advance: Callable[[int], object],
    most_rows: int,
) -> Generator[bytes, None, None]:
    """Yield a file's decompressed content in pieces, but fail early if it has too many rows.

    Counting lines is a hundred times as fast as parsing them. So as soon as those read so far
    suggest more than half of `most_rows`, the whole file is counted. The other arguments are those
    of `read_pieces`.
    """
    stamps = next(iter(location.listing().values()), ("",))  # The first stamp is the size.
    file_bytes = int(stamps[0]) if stamps[0].isdecimal() else 0
    bytes_read = 1  # Never zero, since it divides.
    n_lines = 0
    checked = False

    def track(amount: int) -> None:
        nonlocal bytes_read
        bytes_read += amount
        advance(amount)

    with closing(read_pieces(location, encoding, size, track)) as pieces:
        for piece in pieces:
            if not checked:
                n_lines += _count_byte(piece, b"\n") or _count_byte(piece, b"\r")
                expected_lines = n_lines * max(1, file_bytes / bytes_read)
                if expected_lines > most_rows / 2:
                    _check_row_count(location, encoding, most_rows)
                    checked = True
            yield piece


def _count_byte(text: bytes, byte: bytes) -> int:
    """Return how often a single byte occurs in `text`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(byte)))


def _check_row_count(location: Location, encoding: str | None, most_rows: int) -> None:
    """Count a file's lines, and raise `InputError` if there are clearly more than `most_rows`."""
    n_rows = 0  # Lines that are not empty.
    n_line_ends = 0
    with closing(read_pieces(location, encoding, 2**20, _no_progress)) as pieces:
        for piece in pieces:
            raw = np.frombuffer(piece, np.uint8)
            is_line_end = (raw == LINE_FEED) | (raw == _CARRIAGE_RETURN)
            n_rows += int(np.count_nonzero(is_line_end[1:] > is_line_end[:-1]))
            n_line_ends += int(np.count_nonzero(is_line_end))
            if n_rows > most_rows + _LINES_ABOVE or n_line_ends > 4 * most_rows:
                raise InputError(
                    f"{location} has more than {most_rows:,} lines, which is the limit. Screen a "
                    "part of its rows; or if they are the features, pass features_in_rows."
                )


def first_text(location: Location) -> str:
    """Return the start of a file as text, enough to tell its format by, or "" if that fails.

    After a failure, the format's reader will say what is wrong.
    """
    with (
        suppress(InputError),
        closing(read_pieces(location, None, _FIRST_BYTES, _no_progress)) as pieces,
    ):
        return next(_normalise_line_ends(pieces), b"").decode(errors="replace")
    return ""


def whole_text(location: Location, encoding: str | None) -> str:
    """Return all of a text file as one string, for the libraries that parse a file at once.

    It is decompressed, its line ends become line feeds, and it must fit in memory.
    """
    texts = []
    size = 0
    pieces = read_pieces_with_limit(location, encoding, 2**21, _no_progress, MOST_ROWS)
    for batch in batches_of(pieces, location):
        texts.append(batch.text)
        size += len(batch.text)
        check_fits_in_memory(4 * size, f"Loading {location}")
    return b"".join(texts).decode()


def open_decompressed(raw: Any, location: Location) -> Any:
    """Return a file object that decompresses the open file `raw`, or `raw` if it is uncompressed.

    The first bytes tell zip (of one file), Zstandard, bzip2, gzip and xz apart.
    """
    start = raw.read(10)
    raw.seek(0)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(raw)
        names = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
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


def _detect_encoding(start: bytes, declared: str | None) -> str | None:
    """Return the encoding of a file that begins with `start`, or None if nothing shows one.

    A byte order mark decides first, then the `declared` encoding, then the zero bytes of UTF-16.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared:
        try:
            b"\0\0\0\0".decode(declared)
        except LookupError:
            raise InputError(f"Unknown encoding {declared!r}. Try utf-8 or cp1252.") from None
        return declared
    sample = start[:_ENCODING_SAMPLE_BYTES]
    even_zeros, odd_zeros = sample[::2].count(0), sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(sample) // 4 and min(even_zeros, odd_zeros) < 5:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def batches_of(pieces: Iterable[bytes], source: object) -> Iterator[Batch]:
    """Regroup a file's pieces of bytes into batches of whole rows, in UTF-8 with line feeds.

    Text that is not UTF-8 is read as cp1252, with a warning. Binary data raises `InputError`.
    """
    line = 1
    warned = False
    for text in _cut_at_record_ends(_normalise_line_ends(pieces), source):
        if b"\0" in text:
            binary_line = line + text.count(b"\n", 0, text.index(b"\0"))
            raise InputError(
                f"{source} holds binary data, from line {binary_line}. "
                "Check that it is a table, and whole; if it is text, pass its encoding."
            )
        if not text.isascii():
            try:
                text.decode()
            except UnicodeDecodeError:
                text = text.decode("cp1252", "backslashreplace").encode()
                if not warned:
                    warn(
                        f"{source} is not UTF-8, so it was read as cp1252. "
                        "If names look wrong, pass its encoding."
                    )
                warned = True
        yield Batch(text, line)
        line += _count_byte(text, b"\n")


def _normalise_line_ends(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield pieces of text with their CR and CRLF line ends turned into line feeds.

    A carriage return inside a quoted field is part of that field, and stays.
    """
    after_return = False
    n_quotes = 0
    for piece in filter(None, pieces):
        ends_in_return = piece.endswith(b"\r")
        if after_return and piece.startswith(b"\n"):  # A CRLF that spans two pieces.
            piece = piece[1:]
        after_return = ends_in_return
        parts = [piece]  # Those at odd positions are quoted fields.
        if b"\r" in piece and b'"' in piece:
            raw = np.frombuffer(piece, np.uint8)
            quotes_before = np.searchsorted(
                np.flatnonzero(raw == QUOTE), np.flatnonzero(raw == _CARRIAGE_RETURN)
            )
            # An odd count means that a return lies in a quoted field, or else that a stray quote,
            # such as an inch mark, came before it.
            if ((n_quotes + quotes_before) % 2).any():
                parts = _QUOTED_FIELD.split(piece)
        if b'"' in piece:
            n_quotes += piece.count(b'"')
        if b"\r" in piece:
            parts[::2] = [part.replace(b"\r\n", b"\n").replace(b"\r", b"\n") for part in parts[::2]]
        yield b"".join(parts)


def _cut_at_record_ends(pieces: Iterable[bytes], source: object) -> Iterator[bytes]:
    """Recut pieces of text so that each ends with the line feed that ends a row.

    Raises `InputError` at a line that is too long, or has too many fields.
    """
    pending: list[Any] = []
    delimiter_counts = np.zeros(len(_DELIMITERS), int)
    for piece in pieces:
        if b"\n" not in piece:
            pending.append(piece)
            delimiter_counts += [_count_byte(piece, delimiter) for delimiter in _DELIMITERS]
            # Twice the limit, since some may be quoted, or decimal commas.
            if delimiter_counts.max() > 2 * MOST_TABLE_COLUMNS:
                raise InputError(
                    f"{source} has a line of more than {MOST_TABLE_COLUMNS:,} fields, which is the "
                    "limit. Put the features in rows, or write a Zarr array."
                )
            if sum(map(len, pending)) > LONGEST_LINE:
                raise InputError(
                    f"{source} has a line of more than {size_text(LONGEST_LINE)}, which is the "
                    "limit. Check that it is a table; if so, turn it round or write a Zarr array."
                )
            continue
        cut = piece.rindex(b"\n") + 1
        text = b"".join([*pending, memoryview(piece)[:cut]])
        pending = [piece[cut:]]
        delimiter_counts[:] = 0
        if b'"' in text and text.count(b'"') % 2:
            # A line feed may lie inside a quoted field. Leave that record for the next batch.
            record_start = _start_of_open_record(text)
            if record_start is not None:
                pending.insert(0, text[record_start:])
                text = text[:record_start]
        if text:
            yield text
    if rest := b"".join(pending).rstrip(_DOS_END_OF_FILE):
        yield rest if rest.endswith(b"\n") else rest + b"\n"


def _start_of_open_record(text: bytes) -> int | None:
    """Return the offset of the line that opens an unclosed quote, or None if it is too far back.

    `text` must hold an odd number of quotes.
    """
    end = len(text)
    while end and len(text) - end < _LONGEST_QUOTED_RECORD:
        start = text.rfind(b"\n", 0, end - 1) + 1
        if text.count(b'"', start, end) % 2:
            return start
        end = start
    return None
