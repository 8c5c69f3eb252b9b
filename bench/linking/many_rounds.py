"""What is left under mixing: a node compares the totals of many rounds with who took part.

The rounds are simulated in the clear. one_round.py checks that a real node sees the same totals.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from federation import GROUPS, Array, ClearTrainers, Federation, delta, flatten, of_digits
from mnist_app import task

# The number of trainers, and how many take part in a round. cohorts.py has them in cohorts.
SETTINGS = [(20, 2), (20, 10), (20, 18), (200, 20), (200, 100)]
REPORTED_ROUNDS = [10, 30, 100, 200]
# The node trains on about this many public images for each pair of digits and round.
PATTERN_IMAGES = 80
# Training drifts, so a round is compared with this many on each side of it.
NEIGHBOURS = 8
SOLVER_STEPS = 500


@dataclass(frozen=True)
class Seen:
    """What the node has noted. Each array has one row for each round."""

    present: Array
    """Who took part."""
    counts: Array
    """How often each position was written."""
    by_counts: Array
    """The weight of each pair of digits in the round, as judged from the counts."""
    by_sums: Array
    """The same from the counts and the sums."""


def weights_of(patterns: Array, total: Array) -> Array:
    """The parts of each pattern that best add up to `total`, scaled to a sum of 1."""
    flat = patterns.reshape(len(patterns), -1)
    parts = np.linalg.lstsq(flat @ flat.T, flat @ total.ravel())[0]
    scaled: Array = parts / np.abs(parts).sum()
    return scaled


def pattern(model: Array, public: task.Examples, images: int, rng: np.random.Generator) -> Array:
    """How a trainer with this many such images would change the model."""
    draws = rng.integers(len(public[1]), size=(max(1, PATTERN_IMAGES // images), images))
    change: Array = np.mean([delta(model, (public[0][at], public[1][at]), rng) for at in draws], 0)
    return change


def judge(patterns: Array, counts: Array, sums: Array) -> tuple[Array, Array]:
    """The weight of each pattern in a round: from its counts, and from its counts and sums."""
    patterns = patterns.reshape(GROUPS, *sums.shape)
    lengths = np.sqrt(np.einsum("gij,gij->gi", patterns, patterns))
    by_counts = weights_of(lengths / np.linalg.norm(lengths, axis=1, keepdims=True), counts)
    # The size of a sum depends on residuals that the node cannot follow. Its direction,
    # counted once for each writer, tells more.
    at = np.flatnonzero(sums.any(axis=1))
    votes = sums[at] * (counts[at] / np.linalg.norm(sums[at], axis=1))[:, None]
    written = patterns[:, at]
    by_sums = weights_of(written / np.linalg.norm(written, axis=(1, 2), keepdims=True), votes)
    return by_counts, by_sums


def watch(federation: Federation, taking_part: int, rounds: int, rng: np.random.Generator) -> Seen:
    """Trains the model, and notes what a node with a trainer's key makes of each round."""
    shards = federation.shards
    trainers = ClearTrainers(len(shards))
    public = [of_digits(task.test_data(), pair) for pair in federation.pairs]
    model = flatten(task.initial_weights())
    notes = []
    for _ in range(rounds):
        chosen = rng.choice(len(shards), taking_part, replace=False)
        deltas = ((trainer, delta(model, shards[trainer], rng)) for trainer in chosen)
        counts, sums = trainers.round(deltas, 1 / taking_part)
        patterns = np.stack([pattern(model, own, len(shards[0][1]), rng) for own in public])
        by_counts, by_sums = judge(patterns, counts, sums)
        notes.append((np.isin(np.arange(len(shards)), chosen), counts, by_counts, by_sums))
        model += sums.ravel()
    return Seen(*map(np.stack, zip(*notes, strict=True)))


def without_drift(rows: Array) -> Array:
    """Each round less the mean of those near it."""
    numbers = np.arange(len(rows))
    near = (abs(numbers[:, None] - numbers) <= NEIGHBOURS).astype(np.float32)
    changes: Array = rows - (near / near.sum(axis=1, keepdims=True)) @ rows
    return changes


def onto_simplex(rows: Array) -> Array:
    """The nearest rows that have no negative entry and add up to 1."""
    excess = np.cumsum(-np.sort(-rows), axis=1) - 1
    shift = (excess / np.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True)
    nearest: Array = np.maximum(rows - shift, 0)
    return nearest


def name(present: Array, weights: Array) -> Array:
    """For each trainer, the pair of digits that best explains how the rounds' weights vary."""
    comings = without_drift(present)
    swings = without_drift(weights)
    # A fifth of the trainers hold each pair, which says how far its number in a round varies.
    spread = np.sqrt((comings**2).sum() * (GROUPS - 1)) / GROUPS
    swings *= spread / np.linalg.norm(swings, axis=0)
    beliefs = np.full((present.shape[1], GROUPS), 1 / GROUPS)
    step = 1 / np.linalg.norm(comings, 2) ** 2
    for _ in range(SOLVER_STEPS):
        beliefs = onto_simplex(beliefs - step * comings.T @ (comings @ beliefs - swings))
    groups: Array = beliefs.argmax(axis=1)
    return groups


def likeness(present: Array, counts: Array) -> Array:
    """How alike each two trainers move the counts. It needs no key, model or public image."""
    swings = without_drift(np.sqrt(counts[:, counts.any(axis=0)], dtype=np.float32))
    # Five groups of a fixed total move the counts in four main directions.
    main = np.linalg.eigh(swings @ swings.T)[1][:, 1 - GROUPS :]
    comings = without_drift(present)
    overlap = comings.T @ comings
    ridge = np.trace(overlap) / len(overlap) * np.eye(len(overlap)) / 4
    effects = np.linalg.solve(overlap + ridge, comings.T @ main)
    effects /= np.linalg.norm(effects, axis=1, keepdims=True) + 1e-12
    cosines: Array = effects @ effects.T
    return cosines


def scores(federation: Federation, seen: Seen, rounds: int) -> Array:
    """The share of trainers who are paired, named from counts, and named from counts and sums."""
    present = seen.present[:rounds].astype(float)
    paired = federation.paired(likeness(present, seen.counts[:rounds]))
    named = [name(present, weights[:rounds]) for weights in (seen.by_counts, seen.by_sums)]
    right = [paired, *(np.sum(groups == federation.groups) for groups in named)]
    shares: Array = np.array(right) / len(federation.groups)
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs to take the mean of")
    parser.add_argument("--rounds", type=int, nargs="+", default=REPORTED_ROUNDS)
    args = parser.parse_args()
    print("trainers  in a round  rounds  paired  named by counts  and sums")
    for trainers, taking_part in SETTINGS:
        runs = []
        for seed in range(args.seeds):
            rng = np.random.default_rng(seed)
            federation = Federation.draw(trainers, rng)
            seen = watch(federation, taking_part, max(args.rounds), rng)
            runs.append([scores(federation, seen, rounds) for rounds in args.rounds])
        for rounds, (paired, counted, summed) in zip(args.rounds, np.mean(runs, 0), strict=True):
            setting = f"{trainers:8}{taking_part:12}{rounds:8}"
            print(f"{setting}{paired:8.0%}{counted:17.0%}{summed:10.0%}", flush=True)


if __name__ == "__main__":
    main()
