"""An S3 bucket, in moto on loopback, behind a filter that can fail requests."""

import logging
import threading
import uuid

import fsspec
import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


class Faulty:
    def __init__(self):
        self.app, self.failures, self.answer = (
            DomainDispatcherApplication(create_backend_app),
            0,
            "",
        )

    def __call__(self, request, respond):
        if self.failures and request["REQUEST_METHOD"] == "GET" and "/c/0/" in request["PATH_INFO"]:
            self.failures -= 1
            status, code = self.answer.split()
            respond(f"{status} {code}", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]
        return self.app(request, respond)


@pytest.fixture(scope="module")
def s3_server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    served = make_server("127.0.0.1", 0, faulty := Faulty(), threaded=True)
    threading.Thread(target=served.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{served.server_port}")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")  # So that the retries under test are ours.
        s3fs.S3FileSystem.clear_instance_cache()  # Those know an earlier module's server.
        yield faulty
    served.shutdown()


@pytest.fixture
def bucket(s3_server):
    s3_server.failures = 0
    fsspec.filesystem("s3").mkdir(name := f"b{uuid.uuid4().hex}")
    return f"s3://{name}"
