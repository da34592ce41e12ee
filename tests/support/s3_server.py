"""A real S3 server on loopback, by moto, behind a layer that notes requests and can cut one off."""

import logging
import threading
from contextlib import contextmanager

from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from werkzeug.serving import make_server

BUCKET = "lake"


class S3:
    def __init__(self):
        self.requests = []
        """The method, path and query of each."""
        self.cut_off = None
        """A key. A ranged read of more than a footer gets only half of its bytes."""
        self.refuse = lambda request: None
        """Given a request, it may return the status, error code and headers of a refusal."""
        self._app, self._backend = create_backend_app("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._backend.reset()
        self._backend.create_bucket(BUCKET, "us-east-1")

    def __call__(self, request, start_response):
        self.requests.append(
            tuple(request[key] for key in ("REQUEST_METHOD", "PATH_INFO", "QUERY_STRING"))
        )
        if refusal := self.refuse(request):
            status, code, *headers = refusal
            start_response(status, headers)
            return [f"<Error><Code>{code}</Code><Message>Refused.</Message></Error>".encode()]
        body = self._app(request, start_response)
        if request["PATH_INFO"] != f"/{BUCKET}/{self.cut_off}" or "HTTP_RANGE" not in request:
            return body
        whole = b"".join(body)
        return [whole[: len(whole) // 2] if len(whole) > 2**17 else whole]

    def put(self, key, contents):
        self._backend.put_object(BUCKET, key, contents)

    def delete(self, key):
        self._backend.delete_object(BUCKET, key)

    def copy(self, folder, prefix):
        """Returns the URL of the copy."""
        for path in folder.rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder)}", path.read_bytes())
        return f"s3://{BUCKET}/{prefix}"


@contextmanager
def serving(app):
    """The URL of a WSGI application."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
