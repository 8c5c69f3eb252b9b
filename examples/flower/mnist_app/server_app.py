"""The server, which under pruw holds the conductor key and never sees the model."""

import json
from pathlib import Path

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from pruw.flower import PruwFedAvg

from . import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    rounds, trainers = int(config["rounds"]), int(config["trainers"])
    if key := str(config["conductor-key"]):
        private = PruwFedAvg(key, min_available_nodes=trainers, min_train_nodes=trainers)
        result = private.start(grid, num_rounds=rounds)
    else:
        dense = FedAvg(min_available_nodes=trainers, min_train_nodes=trainers)
        result = dense.start(grid, ArrayRecord(task.initial_weights()), num_rounds=rounds)

    if path := str(config["history"]):
        history = [
            {**trained, **result.evaluate_metrics_clientapp[number]}
            for number, trained in result.train_metrics_clientapp.items()
        ]
        Path(path).write_text(json.dumps(history))
