"""The accuracy of Flower's strategies in `PruwAggregation`, by write rate, through real nodes."""

import argparse
import logging
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import cast

from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower
from flwr.supercore.task_identity import TaskIdentity

import pruw
from pruw.flower import PruwAggregation

sys.path.append(str(Path(__file__).parents[1] / "examples/flower"))

from mnist_app import client_app, task

SITES = 5
# The app has no proximal term, so FedProx would be FedAvg.
STRATEGIES: dict[str, Callable[[], flower.FedAvg]] = {
    "FedAvg": lambda: flower.FedAvg(fraction_evaluate=0),
    "FedAvgM": lambda: flower.FedAvgM(fraction_evaluate=0, server_momentum=0.9),
    "FedAdam": lambda: flower.FedAdam(fraction_evaluate=0, eta=0.01),
    "FedYogi": lambda: flower.FedYogi(fraction_evaluate=0, eta=0.01),
    "FedAdagrad": lambda: flower.FedAdagrad(fraction_evaluate=0, eta=0.01),
}


class Sites:
    """As much of a grid as a strategy uses. It runs the example's app in this process."""

    def __init__(self, keys: Path | None) -> None:
        self._keys = keys

    def get_node_ids(self) -> list[int]:
        return list(range(SITES))

    def send_and_receive(self, messages: Iterable[Message], timeout: float) -> list[Message]:
        return [client_app.app(message, self._context(message)) for message in messages]

    def _context(self, message: Message) -> Context:
        site = message.metadata.dst_node_id
        key = str(self._keys / f"site-{site}.key") if self._keys else ""
        paths = {"pruw-key": key, "pruw-state": f"{key}.state"}
        node_config = {"partition-id": site, "num-partitions": SITES}
        return Context(1, site, {**node_config}, RecordDict(), {**paths})


def accuracy(strategy: flower.Strategy, keys: Path | None, rounds: int) -> float:
    result = strategy.start(cast(Grid, Sites(keys)), ArrayRecord(task.initial_weights()), rounds)
    return task.accuracy(result.arrays.to_numpy_ndarrays(), task.test_data())


def through_pruw(strategy: flower.Strategy, rate: float, rounds: int) -> float:
    with pruw.LocalCluster(4) as cluster, tempfile.TemporaryDirectory() as folder:
        keys = Path(folder)
        weights = task.initial_weights()
        owner = pruw.Owner.create(cluster, "mnist", weights, keys, guarded=True, write_rate=rate)
        for key in owner.enroll_all(f"site-{site}" for site in range(SITES)):
            key.save(keys / f"{key.holder}.key")
        wrapped = PruwAggregation(strategy, owner.conductor_key, owner.trainer_key)
        return accuracy(wrapped, keys, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.15, 0.05, 0.01])
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=list(STRATEGIES))
    args = parser.parse_args()
    TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
    logging.getLogger("flwr").setLevel(logging.ERROR)

    print("| strategy | Flower alone |", *(f"{rate:.0%} |" for rate in args.rates))
    for name in args.strategies:
        make = STRATEGIES[name]
        figures = [accuracy(make(), None, args.rounds)]
        figures += [through_pruw(make(), rate, args.rounds) for rate in args.rates]
        print(f"| {name} |", *(f"{figure:.1%} |" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
