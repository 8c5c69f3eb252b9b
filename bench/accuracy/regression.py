"""A linear regression with eleven slopes and an intercept, on data drawn from the seed."""

import torch

from .task import Task, Weights

SLOPES = 11
SIZES = [100, 200, 300, 400]
TEST_ROWS = 250
NOISE = 0.5
STEPS = 10
LEARNING_RATE = 0.05


def regression(seed: int) -> Task:
    torch.manual_seed(seed)
    truth = torch.randn(SLOPES + 1)
    # Each trainer's population has a mean of its own.
    means = 0.5 * torch.randn(len(SIZES), SLOPES)

    def draw(mean: torch.Tensor, rows: int) -> tuple[torch.Tensor, torch.Tensor]:
        inputs = torch.cat([mean + torch.randn(rows, SLOPES), torch.ones(rows, 1)], dim=1)
        return inputs, inputs @ truth + NOISE * torch.randn(rows)

    shards = [draw(mean, rows) for mean, rows in zip(means, SIZES, strict=True)]
    tests = [draw(mean, TEST_ROWS) for mean in means]

    def train(weights: Weights, trainer: int) -> Weights:
        inputs, targets = shards[trainer]
        fitted = weights["coefficients"].clone()
        for _ in range(STEPS):
            fitted -= LEARNING_RATE * 2 * inputs.T @ (inputs @ fitted - targets) / len(targets)
        return {"coefficients": fitted}

    def score(weights: Weights) -> float:
        errors = [inputs @ weights["coefficients"] - targets for inputs, targets in tests]
        return float(torch.cat(errors).square().mean())

    return Task("loss", 32, {"coefficients": torch.zeros(SLOPES + 1)}, SIZES, train, score)
