"""Training a task with dense FedAvg in the clear, and through real nodes."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

import pruw

from .task import Task, Weights

NODES = 4
POINTS = 8
"""How often the model is scored within the rounds of dense training."""


@dataclass(frozen=True)
class Point:
    """The exact model's score after a round, and the mean trainer's bytes so far."""

    round: int
    score: float
    sent_bytes: float
    received_bytes: float


@dataclass
class Run:
    """One task from one seed."""

    curve: list[Point] = field(default_factory=list)
    warned: list[int] = field(default_factory=list)
    """The round of each warning about a residual that outgrows the updates."""
    update: float = 1
    """The bytes of one update, as a multiple of a dense one."""
    largest_read: float = 1
    """The same for the largest read that a trainer can need, however long it was away."""


def _is_scored(task: Task, number: int) -> bool:
    return number % (task.rounds // POINTS) == 0


def turns(task: Task, seed: int, number: int) -> Iterator[tuple[int, float]]:
    """Each trainer with its weight. Every run from a seed trains on the same batches."""
    for trainer, size in enumerate(task.sizes):
        torch.manual_seed(seed * 1_000_000 + number * 1_000 + trainer)
        yield trainer, size / sum(task.sizes)


def dense(task: Task, seed: int) -> Run:
    run = Run()
    model = task.initial
    for number in range(1, task.rounds + 1):
        mean: Weights = {name: torch.zeros(tensor.shape) for name, tensor in model.items()}
        for trainer, weight in turns(task, seed, number):
            for name, tensor in task.train(model, trainer).items():
                mean[name] += weight * tensor
        model = mean
        if _is_scored(task, number):
            traffic = number * task.dense_bytes
            run.curve.append(Point(number, task.score(model), traffic, traffic))
    return run


def private(task: Task, seed: int, options: pruw.PlanOptions) -> Run:
    """Through a guarded model. The bytes are those of the files that a platform would carry."""
    run = Run()
    sent = received = 0.0
    with (
        pruw.LocalCluster(NODES) as cluster,
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(record=True) as heard,
    ):
        warnings.simplefilter("always", pruw.PruwWarning)
        owner = pruw.Owner.create(cluster, "task", task.initial, folder, **options)
        keys = owner.enroll_all(f"trainer-{at}" for at in range(len(task.sizes)))
        trainers = [pruw.Trainer(key) for key in keys]
        conductor = pruw.Conductor(owner.conductor_key)
        published = conductor.publish()
        for number in range(1, task.rounds_allowed + 1):
            heard.clear()
            received += len(published)
            for at, weight in turns(task, seed, number):
                trainer = trainers[at]
                trainer.receive(published)
                sealed = trainer.seal_trained(task.train(trainer.state_dict(), at), weight)
                conductor.stage(sealed)
                sent += len(sealed) / len(trainers)
            if len(conductor.commit().included) != len(trainers):
                raise RuntimeError(f"round {number} dropped an update")
            published = conductor.publish(since=number - 1)
            run.warned += [number for warning in heard if "outgrow" in str(warning.message)]
            if _is_scored(task, number):
                run.curve.append(Point(number, task.score(_read(owner)), sent, received))
        # A sampled trainer may have last read any version, or none.
        held = [None, *range(task.rounds_allowed)]
        run.largest_read = max(len(conductor.publish(since)) for since in held) / task.dense_bytes
        run.update = len(sealed) / task.dense_bytes
    return run


def _read(owner: pruw.Owner) -> Weights:
    with pruw.Trainer(owner.key) as reader:
        reader.sync()
        return reader.state_dict()
