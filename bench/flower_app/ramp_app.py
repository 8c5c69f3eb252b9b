"""A Flower app whose trainers take one known step, in round 1, and then send their residuals."""

import json
import os
import resource
import signal
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from flwr.serverapp import Grid, ServerApp
from numpy.typing import NDArray

from pruw.flower import PruwFedAvg, PruwMod


def step(size: int) -> NDArray[Any]:
    return np.linspace(0.5, 1, size, dtype=np.float32)


def watched(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """`PruwMod`, with a line in the node's journal for each message, and a kill if one is due."""
    is_submit = "config" not in message.content
    reply = PruwMod(node_timeout=300)(message, context, call_next)
    journal = Path(str(context.node_config["journal"]))
    usage = resource.getrusage(resource.RUSAGE_SELF)
    cpu_seconds = usage.ru_utime + usage.ru_stime
    entry = {"submit": is_submit, "peak_kib": usage.ru_maxrss, "cpu_seconds": cpu_seconds}
    with journal.open("a") as out:
        print(json.dumps(entry), file=out)
    submits = sum(json.loads(line)["submit"] for line in journal.read_text().splitlines())
    if is_submit and submits == context.node_config["killed-after-submit"]:
        os.kill(os.getpid(), signal.SIGKILL)
    return reply


client = ClientApp(mods=[watched])
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    w = message.content.array_records["arrays"]["w"].numpy()
    if message.content["config"]["server-round"] == 1:
        w = w + step(w.size)
    metrics = MetricRecord({"num-examples": 100})
    content = RecordDict({"arrays": ArrayRecord({"w": Array(w)}), "metrics": metrics})
    return Message(content, reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    w = message.content.array_records["arrays"]["w"].numpy()
    metrics = MetricRecord({"num-examples": 100, "sum": float(w.sum(dtype=np.float64))})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    settings = context.run_config
    rounds = int(settings["rounds"])
    trainers = int(settings["trainers"])

    class EvaluatingLast(PruwFedAvg):
        def configure_evaluate(
            self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
        ) -> Iterable[Message]:
            if server_round < rounds:
                return []
            return super().configure_evaluate(server_round, arrays, config, grid)

    key = str(settings["conductor-key"])
    strategy = EvaluatingLast(key, node_timeout=300, min_train_nodes=trainers)
    result = strategy.start(grid, num_rounds=rounds)
    history = [
        {**trained, **result.evaluate_metrics_clientapp.get(number, {})}
        for number, trained in result.train_metrics_clientapp.items()
    ]
    Path(str(settings["history"])).write_text(json.dumps(history))
