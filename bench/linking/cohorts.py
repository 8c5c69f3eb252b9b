"""The attack of many_rounds.py on a guarded model whose nodes enforce cohorts, and what they cost.

Each setting is simulated in the clear for several seeds. One also runs on real nodes.
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import astuple, dataclass, replace

import numpy as np
from cohort_rounds import InTheClear, Rounds, on_nodes
from federation import DIGITS, GROUPS, Array, Federation, delta, flatten, of_digits, unflatten
from many_rounds import Seen, judge, name, pattern, scores
from mnist_app import task

# Images are shrunk to 14 by 14 pixels, so that thousands of updates are cheap.
SIDE = 14
HIDDEN = 18
# A trainer has 20 images, which make one step. Each round takes this many times the mean step.
ROUND_STEP = 4
Start = Callable[[Array, int, int], AbstractContextManager[Rounds]]


@dataclass(frozen=True)
class Setting:
    trainers: int = 200
    cohort: int = 10
    """1 for no cohorts."""
    invited: int = 40
    """The trainers who are asked to take part in a round, as whole cohorts."""
    failing: float = 0.05
    """The chance that one of those sends nothing."""
    rounds: int = 100

    @property
    def weight(self) -> float:
        """Of each update, by the number that a round includes on average."""
        return ROUND_STEP / (self.invited * (1 - self.failing) ** self.cohort)


@dataclass(frozen=True)
class Result:
    """Each is a share, from 0 to 1."""

    included: float
    """Of the invited trainers."""
    accuracy: float
    named: float
    """The trainers whose digits the better of the two attacks of many_rounds.py gets right."""
    named_by_failures: float
    """The same for an attack that also uses whose updates were dropped."""
    commonest: float
    """The trainers who have the commonest digits of their cohort."""


def shrunk(examples: task.Examples) -> task.Examples:
    images, labels = examples
    blocks = images.reshape(-1, SIDE, 28 // SIDE, SIDE, 28 // SIDE)
    return blocks.mean(axis=(2, 4)).reshape(-1, SIDE**2), labels


def first_model(rng: np.random.Generator) -> Array:
    arrays = []
    for inputs, outputs in ((SIDE**2, HIDDEN), (HIDDEN, DIGITS)):
        arrays += [rng.normal(0, np.sqrt(2 / inputs), (inputs, outputs)), np.zeros(outputs)]
    return flatten(arrays).astype(np.float32)


def senders(setting: Setting, rng: np.random.Generator) -> list[int]:
    """Who sends an update. If no cohort is whole, the round stays open and another is invited."""
    sending: list[int] = []
    has_whole = False
    cohorts = rng.permutation(np.arange(setting.trainers).reshape(-1, setting.cohort))
    for count, cohort in enumerate(cohorts, start=1):
        working = cohort[rng.random(setting.cohort) >= setting.failing]
        sending += working.tolist()
        has_whole |= len(working) == setting.cohort
        if has_whole and count * setting.cohort >= setting.invited:
            return sending
    return senders(setting, rng)


def commonest(groups: Array, size: int) -> float:
    most = [np.bincount(cohort, minlength=GROUPS).max() for cohort in groups.reshape(-1, size)]
    return float(sum(most) / len(groups))


def in_the_clear(model: Array, trainers: int, size: int) -> AbstractContextManager[Rounds]:
    return nullcontext(InTheClear(model, trainers, size))


def keeping_dropped(model: Array, trainers: int, size: int) -> AbstractContextManager[Rounds]:
    return nullcontext(InTheClear(model, trainers, size, keeps_dropped=True))


def measure(setting: Setting, seed: int, start: Start = in_the_clear) -> Result:
    """Trains a model, and attacks what its rounds have included."""
    rng, platform = np.random.default_rng(seed).spawn(2)
    federation = Federation.draw(setting.trainers, rng)
    shards = [shrunk(shard) for shard in federation.shards]
    test = shrunk(task.test_data())
    public = [of_digits(test, pair) for pair in federation.pairs]
    model = first_model(rng)
    everyone = np.arange(setting.trainers)
    # The deltas that each trainer's next update would hold, if it kept those that were dropped.
    waiting = np.zeros(setting.trainers)
    notes, held = [], []
    with start(model, setting.trainers, setting.cohort) as rounds:
        for _ in range(setting.rounds):
            deltas = {own: delta(model, shards[own], rng) for own in senders(setting, platform)}
            included, counts, sums = rounds.close(deltas, setting.weight)
            present = np.isin(everyone, included)
            waiting[list(deltas)] += 1
            held.append(waiting * present)
            waiting[present] = 0
            patterns = np.stack([pattern(model, own, len(shards[0][1]), rng) for own in public])
            notes.append((present, counts, *judge(patterns, counts, sums)))
            model = model + sums.ravel()
    seen = Seen(*map(np.stack, zip(*notes, strict=True)))
    by_failures = [name(np.stack(held), weights) for weights in (seen.by_counts, seen.by_sums)]
    return Result(
        included=float(seen.present.sum() / setting.rounds / setting.invited),
        accuracy=task.accuracy(unflatten(model, SIDE**2), test),
        named=float(scores(federation, seen, setting.rounds)[1:].max()),
        named_by_failures=max(float(np.mean(own == federation.groups)) for own in by_failures),
        commonest=commonest(federation.groups, setting.cohort),
    )


def show(label: str, results: list[Result]) -> None:
    means = np.mean([astuple(result) for result in results], axis=0)
    print(f"{label:46}", *(f"{mean:10.1%}" for mean in means), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="runs in the clear for each mean")
    parser.add_argument("--rounds", type=int, default=Setting.rounds)
    parser.add_argument("--no-nodes", action="store_true", help="leave out the run on real nodes")
    args = parser.parse_args()
    target = Setting(rounds=args.rounds)
    columns = ["included", "accuracy", "named", "by failures", "commonest"]
    print(" " * 46, *(f"{column:>10}" for column in columns))
    long = Setting(trainers=40, cohort=4, invited=8, failing=0.15, rounds=10 * args.rounds)
    for label, setting, start in [
        ("no cohorts, 5% failing", replace(target, cohort=1), in_the_clear),
        ("cohorts of 10, none failing", replace(target, failing=0), in_the_clear),
        ("cohorts of 10, 5% failing", target, in_the_clear),
        ("cohorts of 4, 15% failing, 10 times as long", long, in_the_clear),
        ("the same, if members kept what is dropped", long, keeping_dropped),
    ]:
        show(label, [measure(setting, seed, start) for seed in range(args.seeds)])
    show("cohorts of 10, 5% failing, first seed", [measure(target, 0)])
    if not args.no_nodes:
        real = measure(target, 0, on_nodes)
        show("the same on real nodes", [real])
        if max(real.named, real.named_by_failures) > real.commonest:
            raise SystemExit("the attack does better than naming each cohort's commonest digits")


if __name__ == "__main__":
    main()
