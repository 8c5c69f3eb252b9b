"""The least that a platform is: one GET for the model, and one POST for an update."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def serving(get: Callable[[], bytes], post: Callable[[bytes], object]) -> Iterator[str]:
    """Serves the two on loopback, at the address that it yields."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            self._answer(get())

        def do_POST(self) -> None:
            post(self.rfile.read(int(self.headers["Content-Length"])))
            self._answer(b"")

        def _answer(self, body: bytes) -> None:
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Connection:
    """A trainer's side, which is kept alive."""

    def __init__(self, url: str) -> None:
        self._http = HTTPConnection(url.removeprefix("http://"))

    def get(self) -> bytes:
        self._http.request("GET", "/")
        return self._http.getresponse().read()

    def post(self, body: bytes) -> None:
        self._http.request("POST", "/", body)
        self._http.getresponse().read()
