"""DiLoCo through real pruw nodes, on a guarded model that no server sees.

DiLoCo takes many local steps, and gives their mean to an outer optimiser with Nesterov momentum.
That optimiser is linear, so each trainer can run it on its own change, with a momentum of its own:
the weighted sum on the nodes is the step that a server would have taken. This holds while the
same trainers take part in every round, with the same weights.
"""

import tempfile

import numpy as np
from numpy.typing import NDArray

import pruw

Vector = NDArray[np.float64]

ROUNDS = 20
SIZES = [100, 200, 300, 400]
FEATURES = 40
INNER_STEPS = 20
INNER_RATE = 0.01
OUTER_RATE = 0.7
OUTER_MOMENTUM = 0.6


class Shard:
    """One site's part of a linear regression, on drawn data."""

    def __init__(self, size: int, truth: Vector, rng: np.random.Generator) -> None:
        self.share = size / sum(SIZES)
        self.inputs = rng.normal(rng.normal(0, 0.2, FEATURES), 1, (size, FEATURES))
        self.targets = self.inputs @ truth + rng.normal(0, 0.1, size)

    def loss(self, weights: Vector) -> float:
        return float(np.mean((self.inputs @ weights - self.targets) ** 2))

    def change(self, start: Vector) -> Vector:
        """How far the inner steps move the weights."""
        weights = start.copy()
        for _ in range(INNER_STEPS):
            errors = self.inputs @ weights - self.targets
            weights -= INNER_RATE * self.inputs.T @ errors / len(errors)
        return weights - start


class Nesterov:
    """The outer optimiser. A trainer that restarts must save `momentum` with its state."""

    def __init__(self) -> None:
        self.momentum: Vector = np.zeros(FEATURES)

    def step(self, change: Vector) -> Vector:
        self.momentum = OUTER_MOMENTUM * self.momentum + change
        return OUTER_RATE * (change + OUTER_MOMENTUM * self.momentum)


def draw_shards() -> list[Shard]:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=FEATURES)
    return [Shard(size, truth, rng) for size in SIZES]


def train(cluster: pruw.LocalCluster, shards: list[Shard], keys: str) -> Vector:
    start = {"w": np.zeros(FEATURES)}
    owner = pruw.Owner.create(cluster, "diloco", start, keys, guarded=True, write_rate=1)
    conductor = pruw.Conductor(owner.conductor_key)
    trainers = [pruw.Trainer(owner.enroll(f"site-{number}")) for number in range(len(shards))]
    sites = [(shard, trainer, Nesterov()) for shard, trainer in zip(shards, trainers, strict=True)]
    for _ in range(ROUNDS):
        published = conductor.publish()
        for shard, trainer, outer in sites:
            trainer.receive(published)
            step = outer.step(shard.change(trainer.weights()["w"]))
            conductor.stage(trainer.seal({"w": step}, weight=shard.share))
        conductor.commit()
    trainer.receive(conductor.publish())
    return np.asarray(trainer.weights()["w"])


if __name__ == "__main__":
    shards = draw_shards()
    with pruw.LocalCluster(4) as cluster, tempfile.TemporaryDirectory() as keys:
        weights = train(cluster, shards, keys)
    print(f"loss {sum(shard.share * shard.loss(weights) for shard in shards):.4f}")
