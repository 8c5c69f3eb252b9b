"""What one of 20 trainers can do to accuracy, with and without a bound on the norm.

The task is that of `private_digits.py`. From the round in which it turns bad, the attacker sends
the change that climbs the loss on its own images, as long as it can get away with. Under a bound X
it takes the limit that the proof enforces, 2.5·X. Since the SDK clips every update to the model's
bound, that case runs on a model whose bound is 2.5·X, with honest trainers that clip to X.
"""

import tempfile
import warnings

import numpy as np
from private_digits import TEST_IMAGES, Array, change, load

import pruw

TRAINERS = 20
ROUNDS = 60
TURNS_BAD_AT = 41
PROOF_SLACK = 2.5
# Without a bound, this is about what 20 rounds can add and stay within the default range.
UNBOUNDED_NORM = 10.0


def scaled(delta: Array, norm: float) -> Array:
    return delta * float(norm / np.linalg.norm(delta))


def train(bound: float | None, is_attacked: bool) -> tuple[float, list[float]]:
    """The final accuracy, and the norms of the honest updates before any clipping."""
    features, labels = load()
    shards = np.arange(TEST_IMAGES, len(labels)).reshape(TRAINERS, -1)
    weights = np.zeros((features.shape[1], 10))
    options: pruw.PlanOptions = {"guarded": True}
    longest = UNBOUNDED_NORM
    if bound is not None:
        longest = options["max_norm"] = PROOF_SLACK * bound
    norms = []
    with pruw.LocalCluster(4) as cluster, tempfile.TemporaryDirectory() as keys:
        owner = pruw.Owner.create(cluster, "digits", {"w": weights}, keys, **options)
        names = [f"trainer-{number}" for number in range(TRAINERS)]
        trainers = [pruw.Trainer(key) for key in owner.enroll_all(names)]
        conductor = pruw.Conductor(owner.conductor_key)
        for number in range(1, ROUNDS + 1):
            for trainer, shard in zip(trainers, shards, strict=True):
                delta = change(weights, features[shard], labels[shard]) / TRAINERS
                if is_attacked and number >= TURNS_BAD_AT and trainer is trainers[0]:
                    delta = scaled(-delta, longest)
                else:
                    norms.append(float(np.linalg.norm(delta)))
                    delta = scaled(delta, min(norms[-1], bound or np.inf))
                trainer.submit({"w": delta})
            if len(conductor.commit().included) != TRAINERS:
                raise RuntimeError(f"round {number} dropped an update")
            published = conductor.publish()
            for trainer in trainers:
                trainer.receive(published)
            weights = trainers[0].weights()["w"]
    guesses = (features[:TEST_IMAGES] @ weights).argmax(axis=1)
    return float(np.mean(guesses == labels[:TEST_IMAGES].argmax(axis=1))), norms


def main() -> None:
    warnings.filterwarnings("ignore", category=pruw.PruwWarning)
    honest, norms = train(None, is_attacked=False)
    typical = float(np.median(norms))
    print(f"honest norms: median {typical:.4f}, largest {max(norms):.4f}\n")
    print("| bound | all honest | one attacker |\n| --- | --- | --- |")
    print(f"| none | {honest:.1%} | {train(None, is_attacked=True)[0]:.1%} |")
    for times in (1, 3, 10):
        honest, attacked = (train(times * typical, is_attacked)[0] for is_attacked in (False, True))
        print(f"| {times} times the median | {honest:.1%} | {attacked:.1%} |", flush=True)


if __name__ == "__main__":
    main()
