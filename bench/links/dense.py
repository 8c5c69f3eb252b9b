"""Dense FedAvg in the clear, at its cheapest: one request up and one down, of raw `f32`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import torch
from accuracy.task import Task, Weights

from .link import Link


def _flat(weights: Weights) -> np.ndarray:
    values: np.ndarray = torch.cat(
        [tensor.flatten().float() for tensor in weights.values()]
    ).numpy()
    return values


class Server(ThreadingHTTPServer):
    """Adds up what it is sent, and serves the last round's sum."""

    def __init__(self, initial: Weights) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.model = _flat(initial)
        self.received: list[np.ndarray] = []

    def commit(self) -> None:
        self.model = np.sum(self.received, axis=0)
        self.received = []


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def do_GET(self) -> None:
        self._answer(self.server.model.tobytes())

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.received.append(np.frombuffer(body, np.float32))
        self._answer(b"")

    def _answer(self, body: bytes) -> None:
        self.send_response_only(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Client:
    """Has the calls of `pruw.Trainer` that a round makes."""

    def __init__(self, url: str, initial: Weights) -> None:
        self._connection = HTTPConnection(url.removeprefix("http://"))
        self._weights = initial

    def sync(self) -> None:
        self._connection.request("GET", "/")
        values = torch.tensor(np.frombuffer(self._connection.getresponse().read(), np.float32))
        parts = values.split([tensor.numel() for tensor in self._weights.values()])
        named = zip(self._weights.items(), parts, strict=True)
        self._weights = {name: part.reshape(old.shape) for (name, old), part in named}

    def state_dict(self) -> Weights:
        return self._weights

    def submit_trained(self, weights: Weights, weight: float) -> None:
        self._connection.request("POST", "/", (weight * _flat(weights)).tobytes())
        self._connection.getresponse().read()


@contextmanager
def federation(task: Task, links: list[Link]) -> Iterator[tuple[Server, list[Client]]]:
    with Server(task.initial) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        yield server, [Client(link.to(url), task.initial) for link in links]
        server.shutdown()
