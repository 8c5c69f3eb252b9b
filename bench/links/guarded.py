"""A guarded model behind the same platform as dense FedAvg, which carries its files."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from accuracy.runs import NODES
from accuracy.task import Task, Weights

import pruw

from .link import Link
from .web import Connection, serving


class Platform:
    """Stages each update as it arrives, and serves what the last round has changed."""

    def __init__(self, conductor: pruw.Conductor) -> None:
        self.conductor = conductor
        self._published: bytes = conductor.publish()

    def get(self) -> bytes:
        return self._published

    def commit(self) -> None:
        closed = self.conductor.commit()
        if closed.dropped:
            raise RuntimeError(f"round {closed.version} dropped an update")
        self._published = self.conductor.publish(since=closed.version - 1)


class Client:
    """Has the calls of `pruw.Trainer` that a round makes."""

    def __init__(self, url: str, trainer: pruw.Trainer) -> None:
        self._connection = Connection(url)
        self._trainer = trainer

    def sync(self) -> None:
        self._trainer.receive(self._connection.get())

    def state_dict(self) -> Weights:
        return self._trainer.state_dict()

    def submit_trained(self, weights: Weights, weight: float) -> None:
        self._connection.post(self._trainer.seal_trained(weights, weight))


def _over(link: Link, key_file: Path) -> pruw.Key:
    """The key, with its nodes at the far end of `link`."""
    key = json.loads(key_file.read_text())
    for node in key["nodes"]:
        node["url"] = link.to(node["url"])
    return pruw.Key.from_bytes(json.dumps(key).encode())


@contextmanager
def federation(
    task: Task, options: pruw.PlanOptions, links: list[Link], conductor_link: Link
) -> Iterator[tuple[Platform, list[Client]]]:
    with pruw.LocalCluster(NODES) as cluster, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        owner = pruw.Owner.create(cluster, "task", task.initial, folder, **options)
        platform = Platform(pruw.Conductor(_over(conductor_link, folder / "conductor.key")))
        with serving(platform.get, platform.conductor.stage) as url:
            clients = []
            for number, link in enumerate(links):
                key = owner.enroll(f"trainer-{number}")
                trainer = pruw.Trainer(key, state=folder / f"{number}.state")
                clients.append(Client(link.to(url), trainer))
            yield platform, clients
