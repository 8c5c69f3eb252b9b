"""The trainer. `train` and `evaluate` know nothing of pruw."""

from typing import cast

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from pruw.flower import PruwMod

from . import task


def private_if_keyed(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Lets this app run dense too, for comparison. A real one has just `mods=[PruwMod()]`."""
    if context.node_config.get("pruw-key") or context.run_config["pruw-key"]:
        return PruwMod()(message, context, call_next)
    return call_next(message, context)


app = ClientApp(mods=[private_if_keyed])


def partition(context: Context) -> tuple[int, int]:
    return int(context.node_config["partition-id"]), int(context.node_config["num-partitions"])


@app.train()
def train(message: Message, context: Context) -> Message:
    weights = message.content.array_records["arrays"].to_numpy_ndarrays()
    part, parts = partition(context)
    examples = task.train_data(part, parts)
    seed = [cast(int, message.content["config"]["server-round"]), part]
    arrays = ArrayRecord(task.train(weights, examples, seed))
    metrics = MetricRecord({"num-examples": len(examples[1]), "model-bytes": arrays.count_bytes()})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    weights = message.content.array_records["arrays"].to_numpy_ndarrays()
    examples = task.test_data(*partition(context))
    metrics = {"num-examples": len(examples[1]), "accuracy": task.accuracy(weights, examples)}
    return Message(RecordDict({"metrics": MetricRecord({**metrics})}), reply_to=message)
