"""Training a task with dense FedAvg in the clear, and through real nodes."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

import pruw

from .task import Task, Weights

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
    model_bytes = 4 * sum(tensor.numel() for tensor in model.values())
    for number in range(1, task.rounds + 1):
        mean: Weights = {name: torch.zeros(tensor.shape) for name, tensor in model.items()}
        for trainer, weight in turns(task, seed, number):
            for name, tensor in task.train(model, trainer).items():
                mean[name] += weight * tensor
        model = mean
        if _is_scored(task, number):
            traffic = number * model_bytes
            run.curve.append(Point(number, task.score(model), traffic, traffic))
    return run


def private(task: Task, seed: int, nodes: int, options: pruw.PlanOptions, top: bool) -> Run:
    """With `top`, trainers train from `top` reads instead of exact ones."""
    run = Run()
    with (
        pruw.LocalCluster(nodes) as cluster,
        tempfile.TemporaryDirectory() as keys,
        warnings.catch_warnings(record=True) as heard,
    ):
        warnings.simplefilter("always", pruw.PruwWarning)
        owner = pruw.Owner.create(cluster, "task", task.initial, keys, **options)
        trainers = [pruw.Trainer(owner.trainer_key) for _ in task.sizes]
        conductor = pruw.Conductor(owner.conductor_key)
        examiner = pruw.Trainer(owner.key)
        for number in range(1, task.rounds + task.rounds // 4 + 1):
            heard.clear()
            for at, weight in turns(task, seed, number):
                trainer = trainers[at]
                trainer.sync(top=top)
                trainer.submit_trained(task.train(trainer.state_dict(), at), weight)
            if len(conductor.commit().included) != len(trainers):
                raise RuntimeError(f"round {number} dropped an update")
            run.warned += [number for warning in heard if "outgrow" in str(warning.message)]
            if _is_scored(task, number):
                examiner.sync()
                sent = sum(trainer.usage.sent_bytes for trainer in trainers)
                received = sum(trainer.usage.received_bytes for trainer in trainers)
                score = task.score(examiner.state_dict())
                run.curve.append(
                    Point(number, score, sent / len(trainers), received / len(trainers))
                )
    return run
