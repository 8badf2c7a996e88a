"""Read ranges of a file's bytes over HTTP, trusting no answer to be the one that was asked for.

| The server | The reader |
| --- | --- |
| Sends less of the range, and says so | Asks for the rest |
| Ignores the range, and sends the whole file | Discards what comes before the range |
| Sends other bytes, or a range of the compressed file | Asks for the whole file instead |
| Sends more or fewer bytes than it announces | Raises `ConnectionError`, which is retried |

Only the range itself is ever held in memory.
"""

import re
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable
from http import HTTPStatus
from typing import Any

from fkf_dask.base.errors import InputError, redacted

_PIECE_BYTES = 2**20  # The most that is taken from an answer at once.
_CONTENT_RANGE = re.compile(r"bytes[ =]*(\d+)-(\d+)/(\d+|\*)", re.IGNORECASE)
#: Other values of `Content-Encoding` are mislabels, such as "UTF-8", and change no bytes.
_COMPRESSIONS = ("gzip", "deflate", "br", "zstd")
_ZLIB_COMPRESSIONS = ("gzip", "deflate")
_GZIP_OR_ZLIB_HEADER = 32 + zlib.MAX_WBITS

#: Sends a GET with this `Range` header, or with none, and returns aiohttp's undecoded response.
Request = Callable[[str | None], Awaitable[Any]]


class _Decompressor:
    """Decompresses a gzip or deflate stream, a bounded piece at a time."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._decoder = zlib.decompressobj(_GZIP_OR_ZLIB_HEADER)

    async def read(self, most: int) -> bytes:
        """Return up to `most` further bytes, and none only at the end."""
        while True:
            if self._decoder.eof:  # Another gzip member may follow, as bgzip writes them.
                compressed = self._decoder.unused_data or await self._stream.read(_PIECE_BYTES)
                if not compressed:
                    return b""
                self._decoder = zlib.decompressobj(_GZIP_OR_ZLIB_HEADER)
            else:
                compressed = self._decoder.unconsumed_tail or await self._stream.read(_PIECE_BYTES)
            if piece := self._decoder.decompress(compressed, most):
                return piece
            if not compressed and not self._decoder.eof:
                raise ConnectionError("the server's compressed answer ends early")


class _Answer:
    """The body of one HTTP response, as the file's bytes from `position` up to `stop`.

    `stop` and `file_size` are None if the server does not tell them. If the headers leave in doubt
    which bytes the body has, the answer holds none. `n_asked` is the length of the range that was
    asked for: infinite if it runs to the file's end, and None if no range was.
    """

    def __init__(self, response: Any, n_asked: float | None) -> None:
        self.response = response
        self.position = 0
        self.stop: int | None = 0
        self.file_size: int | None = None
        self._body = response.content
        encoding = response.headers.get("Content-Encoding", "").lower()
        length = response.content_length
        span = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        is_whole = response.status == HTTPStatus.OK and "Content-Range" not in response.headers
        if encoding in _COMPRESSIONS:
            if is_whole and encoding in _ZLIB_COMPRESSIONS:
                self._body = _Decompressor(response.content)
                self.stop = None
        elif span:
            start, stop = int(span[1]), int(span[2]) + 1
            if length in (None, stop - start):
                self.position, self.stop = start, stop
                self.file_size = None if span[3] == "*" else int(span[3])
        # A body that is no longer than the range might be that range, sent without saying so.
        elif is_whole and (n_asked is None or length is None or length > n_asked):
            self.stop = self.file_size = length

    def holds(self, position: int) -> bool:
        """Return whether the file's byte at `position` is still to come in this answer."""
        return self.position <= position and (self.stop is None or position < self.stop)

    async def read(self, most: int) -> bytes:
        """Return up to `most` further bytes, and none only at the end of the file."""
        piece = await self._body.read(min(most, _PIECE_BYTES))
        self.position += len(piece)
        if self.stop is None:
            if not piece:
                self.stop = self.file_size = self.position
        elif not piece or self.position > self.stop:
            raise ConnectionError("the server's answer is not of the length that it announces")
        elif self.position == self.stop and await self._body.read(1):
            raise ConnectionError("the server's answer is longer than it announces")
        return piece


class RangeReader:
    """Reads ranges of the file at `url`, through `request`. Close it after use.

    It keeps its latest answer open. So reading a file from start to end takes one download, even
    from a server that ignores ranges.
    """

    def __init__(self, url: str, request: Request) -> None:
        self._url = url
        self._request = request
        self._answer: _Answer | None = None
        self._size: int | None = None

    async def size(self) -> int:
        """Return the file's size in bytes. If the server does not tell it, they are counted."""
        if self._size is None:
            await self._ask("bytes=0-0", 1)
        if self._size is None:
            await self._ask()
            while self._size is None:
                await self._take(await self._answer_with(self._position, None), _PIECE_BYTES)
            self.close()
        return self._size

    async def read(self, start: int, stop: int | None) -> bytes:
        """Return the file's bytes `start:stop`, with the bounds meaning what a slice's do."""
        if start < 0 and self._size is None:
            await self._ask(f"bytes={start}", -start)  # Its answer also tells the size.
        if start < 0 or (stop is not None and stop < 0):
            start, stop, _ = slice(start, stop).indices(await self.size())
        return b"".join([piece async for piece in self.pieces(start, stop)])

    async def pieces(self, start: int, stop: int | None) -> AsyncIterator[bytes]:
        """Yield the file's bytes from `start` up to `stop` or its end, a piece at a time."""
        while not self._is_past_end(start) and (stop is None or start < stop):
            answer = await self._answer_with(start, stop)
            if self._is_past_end(start):
                return
            if answer.position < start:
                await self._take(answer, start - answer.position)
            else:
                piece = await self._take(answer, _PIECE_BYTES if stop is None else stop - start)
                start += len(piece)
                yield piece

    def close(self) -> None:
        """Hang up on the latest answer. A later read asks anew."""
        if self._answer is not None:
            self._answer.response.close()
            self._answer = None

    @property
    def _position(self) -> int:
        """Where in the file the latest answer has got to."""
        return 0 if self._answer is None else self._answer.position

    def _is_past_end(self, position: int) -> bool:
        """Return whether the file is known to have no byte at `position`."""
        return self._size is not None and position >= self._size

    async def _answer_with(self, start: int, stop: int | None) -> _Answer:
        """Return an answer that holds the byte at `start`, or that shows the file to end before.

        It is the latest answer if that will do, else one to a request for `start:stop`, else one to
        a request for the whole file.
        """

        def will_do(answer: _Answer) -> bool:
            return answer.holds(start) or self._is_past_end(start)

        if self._answer is not None and will_do(self._answer):
            return self._answer
        if stop is not None:
            if will_do(answer := await self._ask(f"bytes={start}-{stop - 1}", stop - start)):
                return answer
        elif start and will_do(answer := await self._ask(f"bytes={start}-", float("inf"))):
            return answer
        if will_do(answer := await self._ask()):
            return answer
        raise InputError(
            f"Cannot read {redacted(self._url)}: its server sends other bytes than are asked for, "
            "or compresses them in a way other than gzip. Download it, and give its path."
        )

    async def _ask(self, byte_range: str | None = None, n_asked: float | None = None) -> _Answer:
        """Request a range of `n_asked` bytes, or the whole file, and keep and return the answer."""
        self.close()
        self._answer = _Answer(await self._request(byte_range), n_asked)
        self._learn_size(self._answer)
        return self._answer

    async def _take(self, answer: _Answer, most: int) -> bytes:
        """Return up to `most` further bytes of `answer`, whose end may show the file's size."""
        piece = await answer.read(most)
        self._learn_size(answer)
        return piece

    def _learn_size(self, answer: _Answer) -> None:
        """Note the file's size if `answer` tells it, and raise if an earlier one told another."""
        if answer.file_size is not None:
            if self._size not in (None, answer.file_size):
                raise ConnectionError("the server gives different sizes for the file")
            self._size = answer.file_size
