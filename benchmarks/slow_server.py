"""Serve a folder on loopback as a distant store would: over HTTP, and as much of S3 as is read."""

import os
import re
import sys
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

LATENCY, BYTES_A_SECOND = 0.05, 60e6  # For each request, and each connection.
_SENT_AT_ONCE = 2**20


class Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        time.sleep(LATENCY)
        path, query = Path(self.translate_path(self.path)), self.path.partition("?")[2]
        if "list-type" in query:
            self._list(path, dict(parse_qsl(query)))
        elif path.is_file():
            self._send(path)
        elif path.is_dir() and "Authorization" not in self.headers:
            getattr(super(), f"do_{self.command}")()
        else:
            self._begin(404, 0)

    do_HEAD = do_GET

    def _begin(self, status: int, length: int, **headers: str) -> None:
        self.send_response(status)
        for name, value in {"Content_Length": str(length), **headers}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def _send(self, path: Path) -> None:
        status = path.stat()
        start, stop, code = 0, status.st_size, 200
        headers = {"ETag": f'"{status.st_mtime_ns}"', "Last_Modified": self.date_time_string(0)}
        if span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            start = int(span[1]) if span[1] else max(0, stop - int(span[2]))
            stop, code = min(stop, int(span[2]) + 1) if span[1] and span[2] else stop, 206
            headers["Content_Range"] = f"bytes {start}-{stop - 1}/{status.st_size}"
        self._begin(code, stop - start, **headers)
        began = time.perf_counter()
        with open(path, "rb") as file:
            for at in range(start, stop, _SENT_AT_ONCE) if self.command == "GET" else ():
                count = min(_SENT_AT_ONCE, stop - at)
                due = began + (at + count - start) / BYTES_A_SECOND
                time.sleep(max(0, due - time.perf_counter()))
                self.connection.sendfile(file, at, count)

    def _list(self, bucket: Path, asked: dict[str, str]) -> None:
        prefix, entries = asked.get("prefix", ""), set()
        for path in (bucket / os.path.dirname(prefix)).rglob("*"):
            if (key := str(path.relative_to(bucket))).startswith(prefix) and path.is_file():
                folder, slash, _ = key[len(prefix) :].partition("/")
                entries.add(
                    f"<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>"
                    if slash and asked.get("delimiter")
                    else f"<Contents><Key>{key}</Key><Size>{path.stat().st_size}</Size>"
                    f'<ETag>"{path.stat().st_mtime_ns}"</ETag></Contents>'
                )
        listed = f"<KeyCount>{len(entries)}</KeyCount>{''.join(sorted(entries))}"
        body = f"<ListBucketResult><IsTruncated>false</IsTruncated>{listed}</ListBucketResult>"
        self._begin(200, len(body))
        self.wfile.write(body.encode())

    def log_message(self, *arguments: Any) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *details: Any) -> None:
        """A client may hang up."""


if __name__ == "__main__":
    with Server(("127.0.0.1", 0), partial(Handler, directory=sys.argv[1])) as server:
        print(server.server_port, flush=True)
        server.serve_forever()
