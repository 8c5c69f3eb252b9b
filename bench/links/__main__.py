"""The time and bytes to reach an accuracy over slow links, through nodes and with dense FedAvg.

Each trainer has one link to the platform's server, whose own link is never the bottleneck. For a
guarded model that server is the conductor, with one more link to all nodes. Training is not timed.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from statistics import mean, median

import torch
from accuracy import digits, rates, report, runs
from accuracy.task import Task

import pruw

from . import dense, guarded
from .link import Link

SEED = 1
DENSE = "dense"


@dataclass
class Run:
    """The seconds of each round's parts."""

    submit: list[float] = field(default_factory=list)
    commit: list[float] = field(default_factory=list)
    read: list[float] = field(default_factory=list)
    accuracy: float = 0


@contextmanager
def timed(seconds: list[float]) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds.append(time.perf_counter() - began)


def train_to(
    goal: float,
    task: Task,
    commit: Callable[[], object],
    trainers: Sequence[guarded.Client | dense.Client],
) -> Run:
    """Rounds until the model is as accurate as `goal`, or has had twice the dense rounds."""
    run = Run()
    with ThreadPoolExecutor(len(trainers)) as pool:
        for number in range(1, 2 * task.rounds + 1):
            with timed(run.read):
                list(pool.map(lambda trainer: trainer.sync(), trainers))
            run.accuracy = task.score(trainers[0].state_dict())
            if run.accuracy >= goal:
                break
            submits = []
            for at, weight in runs.turns(task, SEED, number):
                trained = task.train(trainers[at].state_dict(), at)
                submits.append(partial(trainers[at].submit_trained, trained, weight))
            with timed(run.submit):
                list(pool.map(lambda submit: submit(), submits))
            with timed(run.commit):
                commit()
    return run


def row(name: str, run: Run, links: list[Link], conductor_link: Link) -> str:
    parts = (run.submit, run.commit, run.read)
    cells = [
        name,
        f"{run.accuracy:.1f}%",
        str(len(run.commit)),
        f"{sum(map(sum, parts)):.1f} s",
        " + ".join(f"{median(part):.2f}" for part in parts) + " s",
        f"{mean(link.up.carried for link in links) / 1e6:.1f} MB",
        f"{mean(link.down.carried for link in links) / 1e6:.1f} MB",
        f"{(conductor_link.up.carried + conductor_link.down.carried) / 1e6:.1f} MB",
    ]
    return f"| {' | '.join(cells)} |"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/links/run",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--hidden", type=int, default=1280, help="units in the MLP's hidden layer")
    add("--round-trip-ms", type=float, default=50, help="of every link")
    add("--mbit", type=float, default=20, help="a trainer's link, in each direction")
    add("--conductor-mbit", type=float, default=1000, help="the conductor's link")
    defaults = ["auto", "planned", "0.05"]
    add("--write-rates", nargs="+", type=rates.parse, default=defaults, help=rates.parse.__doc__)
    args = parser.parse_args()
    if min(args.hidden, args.mbit, args.conductor_mbit) <= 0 or args.round_trip_ms < 0:
        parser.error("the sizes and speeds must be positive")
    return args


def main() -> None:
    args = arguments()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=pruw.PruwWarning)
    task = digits.mlp(SEED, args.hidden)
    goal = runs.dense(task, SEED).curve[-1].score - report.POINTS_ALLOWED
    print(f"{task.parameters:,} parameters and {len(task.sizes)} trainers, to {goal:.1f}%\n")
    print("| | accuracy | rounds | time | submit + commit + read | up | down | the conductor |")
    print("| --- " * 8 + "|")
    for setup in [DENSE, *args.write_rates]:
        round_trip = args.round_trip_ms / 1e3
        links = [Link(round_trip, args.mbit * 1e6) for _ in task.sizes]
        conductor_link = Link(round_trip, args.conductor_mbit * 1e6)
        if setup == DENSE:
            with dense.federation(task, links) as (server, clients):
                run = train_to(goal, task, server.commit, clients)
        else:
            options = rates.options_for(setup, task)
            with guarded.federation(task, options, links, conductor_link) as (platform, trainers):
                run = train_to(goal, task, platform.commit, trainers)
        print(row(setup, run, links, conductor_link), flush=True)


if __name__ == "__main__":
    main()
