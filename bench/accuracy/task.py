"""What every task of the benchmark provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch

Weights = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Task:
    """A model, and data that is dealt out to trainers. A seed fixes both."""

    measure: Literal["accuracy", "loss"]
    rounds: int
    """Of dense training."""
    initial: Weights
    sizes: list[int]
    """The number of examples that each trainer holds."""
    train: Callable[[Weights, int], Weights]
    """One trainer's work in a round. It draws its batches from torch's global generator."""
    score: Callable[[Weights], float]
    """The accuracy in percent, or the loss."""

    @property
    def rounds_allowed(self) -> int:
        """Of training through nodes."""
        return self.rounds + self.rounds // 4

    @property
    def parameters(self) -> int:
        return sum(tensor.numel() for tensor in self.initial.values())

    @property
    def dense_bytes(self) -> int:
        """Of the whole model as `f32`."""
        return 4 * self.parameters


def copy_of(weights: Weights) -> Weights:
    return {name: tensor.detach().clone() for name, tensor in weights.items()}
