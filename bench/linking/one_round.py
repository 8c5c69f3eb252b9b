"""What a real node on this machine learns from one round of 20 trainers, with and without mixing.

It ends by checking that a real node's counts and sums are those that many_rounds.py simulates.
"""

import argparse
import itertools
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from federation import (
    WRITE_RATE,
    Array,
    ClearTrainers,
    Federation,
    delta,
    flatten,
    largest,
    of_digits,
    unflatten,
)
from mnist_app import task
from node_view import Exchange, KeyFile, View, real_by_permuted, tap

import pruw

TRAINERS = 20
SCHEMES: dict[str, tuple[int, pruw.PlanOptions]] = {
    "direct": (4, {"scheme": "direct"}),
    "case1 --balanced": (4, {"scheme": "case1", "segments": 1018, "balanced": True}),
    "case2": (6, {"scheme": "case2", "segments": 1018}),
}
COMPARED_ROUNDS = 10


@dataclass(frozen=True)
class Watched:
    """A new model on local nodes, with a copy of node 1's traffic."""

    key: KeyFile
    trainers: list[pruw.Trainer]
    conductor: pruw.Conductor
    traffic: list[Exchange]

    def round(self, deltas: dict[int, Array]) -> tuple[View, list[str]]:
        """Closes a round of these trainers' changes. Gives the node's view, and their ids."""
        self.traffic.clear()
        ids = [
            self.trainers[trainer].submit(unflatten(change), 1 / len(deltas)).id
            for trainer, change in deltas.items()
        ]
        return View(self.traffic, self.key, self.conductor.commit().version), ids


@contextmanager
def watched(nodes: int, options: pruw.PlanOptions) -> Iterator[Watched]:
    with (
        pruw.LocalCluster(nodes) as cluster,
        tap(cluster.urls[0]) as (url, traffic),
        tempfile.TemporaryDirectory() as keys,
    ):
        entries = cluster.file.read_text()
        cluster.file.write_text(entries.replace(f'"{cluster.urls[0]}"', f'"{url}"'))
        options = options | {"write_rate": WRITE_RATE}
        owner = pruw.Owner.create(cluster, "mnist", task.initial_weights(), keys, **options)
        key = json.loads(Path(keys, "trainer.key").read_text())
        trainers = [pruw.Trainer(owner.trainer_key) for _ in range(TRAINERS)]
        yield Watched(key, trainers, pruw.Conductor(owner.conductor_key), traffic)


def marks(positions: list[Array], subpackets: int) -> Array:
    """One row for each list, with 1 at its positions."""
    rows = np.zeros((len(positions), subpackets), np.float32)
    for row, own in zip(rows, positions, strict=True):
        row[own] = 1
    return rows


def chosen(key: KeyFile, change: Array) -> Array:
    """The real subpackets that a trainer would write of this change."""
    params = key["params"]
    padded = np.zeros((params["segments"] * params["segment_size"], params["subpacket_size"]))
    padded.flat[: len(change)] = change
    return largest(padded, params["written"], params["segments"] if params["balanced"] else 1)


def measure(nodes: int, options: pruw.PlanOptions, seed: int) -> list[tuple[int, int]]:
    """For each way of guessing, how many trainers are paired and how many are named."""
    rng = np.random.default_rng(seed)
    federation = Federation.draw(TRAINERS, rng)
    model = flatten(task.initial_weights())
    with watched(nodes, options) as run:
        view, ids = run.round(dict(enumerate(delta(model, own, rng) for own in federation.shards)))
    pairs = np.array(list(itertools.combinations(range(10), 2)))
    public = (delta(model, of_digits(task.test_data(), pair), rng) for pair in pairs)
    real_patterns = marks([chosen(run.key, change) for change in public], view.subpackets)
    patterns = real_patterns[:, real_by_permuted(run.key)]
    scores = []
    for guess in [view.by_updates(), *([view.by_opened_rows()] if options["mix"] else [])]:
        hidden = marks([guess[update] for update in ids], view.subpackets)
        named = pairs[(hidden @ patterns.T).argmax(axis=1)] == federation.pairs[federation.groups]
        scores.append((federation.paired(hidden @ hidden.T), int(named.all(axis=1).sum())))
    return scores


def compare_with_simulation() -> None:
    rng = np.random.default_rng(0)
    federation = Federation.draw(TRAINERS, rng)
    clear = ClearTrainers(TRAINERS)
    rows = moved = 0
    error = 0.0
    with watched(4, {"scheme": "direct", "mix": True}) as run:
        real = real_by_permuted(run.key)
        reader = run.trainers[0]
        reader.sync()
        for _ in range(COMPARED_ROUNDS):
            model = flatten(reader.weights())  # type: ignore[arg-type]
            present = rng.choice(TRAINERS, TRAINERS // 2, replace=False).tolist()
            deltas = {trainer: delta(model, federation.shards[trainer], rng) for trainer in present}
            counts, sums = clear.round(deltas.items(), 1 / len(deltas))
            view, _ = run.round(deltas)
            reader.sync()
            rows += len(view.opened)
            moved += abs(np.bincount(real[view.opened], minlength=len(real)) - counts).sum() // 2
            change = flatten(reader.weights()) - model  # type: ignore[arg-type]
            error = max(error, float(np.linalg.norm(change - sums.ravel()) / np.linalg.norm(sums)))
    print(f"\nIn {COMPARED_ROUNDS} rounds, {moved} of {rows} opened rows are not where simulated,")
    print(f"and a round's sum differs by at most {error:.2%} of its length.")
    if moved > rows / 100 or error > 0.05:
        raise SystemExit("the simulation is not what a real node sees")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs to take the mean of")
    seeds = range(parser.parse_args().seeds)
    print(f"{f'right, of {TRAINERS}':52}paired  named")
    for (name, (nodes, options)), mix in itertools.product(SCHEMES.items(), (False, True)):
        runs = [measure(nodes, options | {"mix": mix}, seed) for seed in seeds]
        ways = [" --mix, by index shares", " --mix, by opened rows"] if mix else [""]
        for way, (paired, named) in zip(ways, np.mean(runs, 0), strict=True):
            print(f"{name + way:52}{paired:6.1f}{named:7.1f}", flush=True)
    compare_with_simulation()


if __name__ == "__main__":
    main()
