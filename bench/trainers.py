"""Rounds as a user's program runs them: Python trainers on a few threads, through real nodes."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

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


def time_rounds(federation: Federation, nodes: int, options: pruw.PlanOptions) -> dict[str, float]:
    """The median round, and the bytes of a trainer who takes part, named as `pruw bench` does."""
    warnings.filterwarnings("ignore", category=pruw.PruwWarning)
    rng = np.random.default_rng()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cluster = stack.enter_context(pruw.LocalCluster(nodes, tls=federation.tls))
        pool = stack.enter_context(ThreadPoolExecutor(THREADS))
        weights = {"w": np.zeros(federation.parameters, np.float32)}
        owner = pruw.Owner.create(cluster, "model", weights, folder / "keys", **options)
        conductor = pruw.Conductor(owner.conductor_key)

        trainers = []
        for number in range(federation.trainers):
            state = folder / f"{number}.state" if federation.durable else None
            trainers.append(stack.enter_context(pruw.Trainer(owner.trainer_key, state=state)))
        list(pool.map(pruw.Trainer.sync, trainers))

        def draw() -> list[pruw.Trainer]:
            chosen = rng.choice(len(trainers), federation.sampled, replace=False)
            return [trainers[number] for number in chosen]

        # Sampled trainers are behind by a random number of rounds only after some have passed.
        warm_up = WARM_UP * federation.trainers // federation.sampled
        seconds = []
        taking_part = draw()
        for number in range(warm_up + federation.rounds):
            if number == warm_up:
                before = _traffic(trainers)
            shape = (federation.sampled, federation.parameters)
            deltas = (rng.random(shape, np.float32) - 0.5) / 64
            began = time.perf_counter()
            list(pool.map(_submitter(1 / federation.sampled), taking_part, deltas))
            if len(conductor.commit().included) != federation.sampled:
                raise RuntimeError("a round dropped an update")
            taking_part = draw()
            list(pool.map(_read, taking_part))
            seconds.append(time.perf_counter() - began)
        up, down = (_traffic(trainers) - before) / (federation.rounds * federation.sampled)
    round_s = statistics.median(seconds[warm_up:])
    return {"round_s": round_s, "upload_bytes": up, "download_bytes": down}


def _submitter(weight: float) -> Callable[[pruw.Trainer, np.ndarray], pruw.Receipt]:
    return lambda trainer, delta: trainer.submit({"w": delta}, weight)


def _read(trainer: pruw.Trainer) -> None:
    trainer.sync(top=True)
    trainer.weights()


def _traffic(trainers: Sequence[pruw.Trainer]) -> np.ndarray:
    usages = [trainer.usage for trainer in trainers]
    total: np.ndarray = np.sum([(use.sent_bytes, use.received_bytes) for use in usages], axis=0)
    return total
