"""Dense FedAvg in the clear, at its cheapest: one request up and one down, of raw `f32`."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from accuracy.task import Task, Weights

from .link import Link
from .web import Connection, serving


def _flat(weights: Weights) -> np.ndarray:
    values: np.ndarray = torch.cat(
        [tensor.flatten().float() for tensor in weights.values()]
    ).numpy()
    return values


class Server:
    """Adds up what it is sent, and serves the last round's sum."""

    def __init__(self, initial: Weights) -> None:
        self.model = _flat(initial)
        self.received: list[np.ndarray] = []

    def get(self) -> bytes:
        return self.model.tobytes()

    def post(self, body: bytes) -> None:
        self.received.append(np.frombuffer(body, np.float32))

    def commit(self) -> None:
        self.model = np.sum(self.received, axis=0)
        self.received = []


class Client:
    """Has the calls of `pruw.Trainer` that a round makes."""

    def __init__(self, url: str, initial: Weights) -> None:
        self._connection = Connection(url)
        self._weights = initial

    def sync(self) -> None:
        values = torch.tensor(np.frombuffer(self._connection.get(), np.float32))
        parts = values.split([tensor.numel() for tensor in self._weights.values()])
        named = zip(self._weights.items(), parts, strict=True)
        self._weights = {name: part.reshape(old.shape) for (name, old), part in named}

    def state_dict(self) -> Weights:
        return self._weights

    def submit_trained(self, weights: Weights, weight: float) -> None:
        self._connection.post((weight * _flat(weights)).tobytes())


@contextmanager
def federation(task: Task, links: list[Link]) -> Iterator[tuple[Server, list[Client]]]:
    server = Server(task.initial)
    with serving(server.get, server.post) as url:
        yield server, [Client(link.to(url), task.initial) for link in links]
