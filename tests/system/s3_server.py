"""A moto S3 server on loopback, which can fail on demand.

Import the ``s3`` fixture into a test module. It points this process and its children at the server.
"""

import io
import itertools
import logging
import os
import threading
from contextlib import contextmanager

import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client
from werkzeug.wrappers import Request, Response

ACCESS_KEY, SECRET_KEY = "DUMMYACCESSKEY", "dummy-secret-key"
_buckets = itertools.count()


class S3Server:
    """``intercept(request, forward)``, when set, answers in moto's place."""

    def __init__(self):
        self.bucket = f"runs-{next(_buckets)}"
        self.intercept = None
        self.requests = []
        self._moto = create_backend_app("s3")
        self._turn = threading.Lock()
        self._server = None
        self.port = 0
        assert Client(self._moto).put(f"/{self.bucket}").status_code == 200

    def url(self, folder="run.zarr"):
        return f"s3://{self.bucket}/{folder}"

    @property
    def environment(self):
        endpoint = f"http://127.0.0.1:{self.port}"
        return {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_REGION": "us-east-1",
            "AWS_ALLOW_HTTP": "true",
            "AWS_EC2_METADATA_DISABLED": "true",
            # Should anything look for instance credentials after all, it stays on loopback.
            "AWS_METADATA_ENDPOINT": endpoint,
            "NO_PROXY": "127.0.0.1",
        }

    def start(self):
        self._server = make_server("127.0.0.1", self.port, self._serve, threaded=True)
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    @contextmanager
    def outage(self, status=None, code="ServiceUnavailable"):
        """Refuse connections, or with a ``status`` answer every request with that error."""
        if status is None:
            self.stop()
        else:
            self.intercept = lambda *_: error_reply(status, code)
        try:
            yield
        finally:
            self.intercept = None
            if status is None:
                self.start()

    def _serve(self, environ, start_response):
        request = Request(environ)
        # The body is read first, so that a frozen client holds nobody else up.
        environ["wsgi.input"] = io.BytesIO(request.get_data())
        self.requests.append((request.method, request.path))

        def forward():
            # S3 checks a write's condition and applies it in one step; moto's threads do not.
            with self._turn:
                return Response.from_app(self._moto, environ, buffered=True)

        intercept = self.intercept
        reply = intercept(request, forward) if intercept else forward()
        return reply(environ, start_response)


def error_reply(status, code):
    """Return an error that quotes the caller's key, as some of S3's do."""
    body = f"<Error><Code>{code}</Code><AWSAccessKeyId>{ACCESS_KEY}</AWSAccessKeyId></Error>"
    return Response(body, status)


@pytest.fixture
def s3(monkeypatch):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = S3Server()
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    yield server
    server.stop()
