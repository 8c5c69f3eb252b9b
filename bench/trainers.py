"""Rounds as a user's program runs them: Python trainers on a few threads, through real nodes."""

import statistics
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from threading import Lock

import numpy as np

import pruw

THREADS = 4
WARM_UP = 2


@dataclass(frozen=True)
class Federation:
    """Who trains, and how."""

    parameters: int
    trainers: int
    sampled: int
    """How many of the trainers take part in a round."""
    rounds: int
    durable: bool
    """Whether each trainer has a state file."""
    tls: bool = False


class Direct:
    """Trainers talk to the nodes. Each step returns the bytes that the trainer moved."""

    def __init__(self, conductor: pruw.Conductor) -> None:
        self.conductor = conductor

    def write(self, weight: float, trainer: pruw.Trainer, delta: np.ndarray) -> int:
        before = trainer.usage.sent_bytes
        trainer.submit({"w": delta}, weight)
        return trainer.usage.sent_bytes - before

    def commit(self) -> pruw.Committed:
        return self.conductor.commit()

    def read(self, trainer: pruw.Trainer) -> int:
        before = trainer.usage.received_bytes
        trainer.sync(top=True)
        trainer.weights()
        return trainer.usage.received_bytes - before


class Carried:
    """The same for a guarded model, whose files a platform carries. It publishes each one once."""

    def __init__(self, conductor: pruw.Conductor) -> None:
        self.conductor = conductor
        self._publish = cache(conductor.publish)
        self._publishing = Lock()

    def write(self, weight: float, trainer: pruw.Trainer, delta: np.ndarray) -> int:
        sealed = trainer.seal({"w": delta}, weight)
        self.conductor.stage(sealed)
        return len(sealed)

    def commit(self) -> pruw.Committed:
        self._publish.cache_clear()
        return self.conductor.commit()

    def read(self, trainer: pruw.Trainer) -> int:
        with self._publishing:
            published = self._publish(trainer.version)
        trainer.receive(published)
        trainer.weights()
        return len(published)


def time_rounds(federation: Federation, nodes: int, options: pruw.PlanOptions) -> dict[str, float]:
    """The median round, and the bytes of a trainer who takes part, named as `pruw bench` does."""
    warnings.filterwarnings("ignore", category=pruw.PruwWarning)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cluster = stack.enter_context(pruw.LocalCluster(nodes, tls=federation.tls))
        weights = {"w": np.zeros(federation.parameters, np.float32)}
        owner = pruw.Owner.create(cluster, "model", weights, folder / "keys", **options)
        conductor = pruw.Conductor(owner.conductor_key)
        transport = Carried(conductor) if options.get("guarded") else Direct(conductor)

        trainers = []
        names = [f"trainer-{number}" for number in range(federation.trainers)]
        for name, key in zip(names, owner.enroll_all(names), strict=True):
            state = folder / f"{name}.state" if federation.durable else None
            trainers.append(stack.enter_context(pruw.Trainer(key, state=state)))
        rounds = _rounds(federation, transport, trainers)
    return {name: statistics.median(one[name] for one in rounds) for name in rounds[0]}


def _rounds(
    federation: Federation, transport: Direct | Carried, trainers: list[pruw.Trainer]
) -> list[dict[str, float]]:
    rng = np.random.default_rng()

    def draw() -> list[pruw.Trainer]:
        chosen = rng.choice(len(trainers), federation.sampled, replace=False)
        return [trainers[number] for number in chosen]

    # Sampled trainers are behind by a random number of rounds only after some have passed.
    warm_up = WARM_UP * federation.trainers // federation.sampled
    write = partial(transport.write, 1 / federation.sampled)
    deltas = np.empty((federation.sampled, federation.parameters), np.float32)
    rounds = []
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(transport.read, trainers))
        taking_part = draw()
        for _ in range(warm_up + federation.rounds):
            rng.random(dtype=np.float32, out=deltas)
            deltas -= 0.5
            deltas /= 64
            began = time.perf_counter()
            sent = list(pool.map(write, taking_part, deltas))
            written = time.perf_counter()
            if len(transport.commit().included) != federation.sampled:
                raise RuntimeError("a round dropped an update")
            committed = time.perf_counter()
            taking_part = draw()
            received = list(pool.map(transport.read, taking_part))
            ended = time.perf_counter()
            rounds.append(
                {
                    "round_s": ended - began,
                    "submit_s": written - began,
                    "commit_s": committed - written,
                    "read_s": ended - committed,
                    "upload_bytes": statistics.mean(sent),
                    "download_bytes": statistics.mean(received),
                }
            )
    return rounds[warm_up:]
