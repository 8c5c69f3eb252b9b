"""Trainers who hold two MNIST digits each, and their sparse updates in the clear."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mnist_app import task
from numpy.typing import NDArray

Array = NDArray[Any]

GROUPS = 5
WRITE_RATE = 0.01
SUBPACKET_SIZE = 2
"""That of `direct` with mixing on 4 nodes."""
DIGITS = 10
PARAMETERS = sum(array.size for array in task.initial_weights())


def flatten(arrays: task.Arrays) -> Array:
    return np.concatenate([array.ravel() for array in arrays])


def unflatten(values: Array, pixels: int = 784) -> task.Arrays:
    """The arrays of a network with one hidden layer, for images of so many pixels."""
    hidden = (len(values) - DIGITS) // (pixels + 1 + DIGITS)
    shapes = [(pixels, hidden), (hidden,), (hidden, DIGITS), (DIGITS,)]
    parts = np.split(values, np.cumsum([np.prod(shape) for shape in shapes]))[:-1]
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def of_digits(examples: task.Examples, digits: Array) -> task.Examples:
    images, labels = examples
    wanted = np.isin(labels, digits)
    return images[wanted], labels[wanted]


def delta(model: Array, examples: task.Examples, rng: np.random.Generator) -> Array:
    """What one epoch on `examples` changes."""
    arrays = unflatten(model, examples[0].shape[1])
    change: Array = flatten(task.train(arrays, examples, [int(rng.integers(2**32))]))
    change -= model
    return change


@dataclass(frozen=True)
class Federation:
    """Five pairs of digits, each held by a fifth of the trainers, with no image in common."""

    pairs: Array
    groups: Array
    """For each trainer, the number of its pair."""
    shards: list[task.Examples]

    @classmethod
    def draw(cls, trainers: int, rng: np.random.Generator) -> "Federation":
        pairs = np.sort(rng.permutation(10).reshape(GROUPS, 2))
        members, groups = np.divmod(rng.permutation(trainers), GROUPS)
        pools = [of_digits(task.train_data(0, 1), pair) for pair in pairs]
        alike = trainers // GROUPS
        shards = [
            (pools[group][0][member::alike], pools[group][1][member::alike])
            for member, group in zip(members, groups, strict=True)
        ]
        return cls(pairs, groups, shards)

    def paired(self, likeness: Array) -> int:
        """How many trainers hold the same digits as the other one who is most like them."""
        others = np.where(np.eye(len(likeness), dtype=bool), -np.inf, likeness)
        return int(np.sum(self.groups[others.argmax(axis=1)] == self.groups))


def largest(subpackets: Array, count: int, segments: int = 1) -> Array:
    """The rows with the largest sums of squares, equally many from each of `segments`."""
    energies = np.einsum("ij,ij->i", subpackets, subpackets).reshape(segments, -1)
    each = count // segments
    offsets = np.argpartition(energies, -each)[:, -each:]
    chosen: Array = offsets + energies.shape[1] * np.arange(segments)[:, None]
    return chosen.ravel()


class ClearTrainers:
    """What pruw's trainers send, without the rounding to fixed point."""

    def __init__(
        self,
        trainers: int,
        shape: tuple[int, int] = (PARAMETERS // SUBPACKET_SIZE, SUBPACKET_SIZE),
        write_rate: float = WRITE_RATE,
    ) -> None:
        """`shape` is the number of the model's subpackets, and their size."""
        self.residuals = np.zeros((trainers, *shape), np.float32)
        self.written = round(write_rate * shape[0])

    def round(self, deltas: Iterable[tuple[int, Array]], weight: float) -> tuple[Array, Array]:
        """For each subpacket, how many of these trainers write it, and the sum of their values."""
        sums = np.zeros_like(self.residuals[0])
        counts = np.zeros(len(sums), np.uint8)
        for trainer, change in deltas:
            residual = self.residuals[trainer]
            residual += weight * change.reshape(residual.shape)
            chosen = largest(residual, self.written)
            counts[chosen] += 1
            sums[chosen] += residual[chosen]
            residual[chosen] = 0
        return counts, sums
