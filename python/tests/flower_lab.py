"""A small app, and a grid that delivers its messages in this process."""

import copy

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity

from pruw.flower import PruwFedAvg, PruwMod

TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
EXAMPLES = {10: 60_000, 11: 10, 12: 30_000}


def client_app(mods, change, examples):
    """Adds `change(node, round)` to every array. Without examples its metrics are NaN."""
    app = ClientApp(mods=mods)

    @app.train()
    def train(message, context):
        step = change(context.node_id, message.content["config"]["server-round"])
        given = message.content["arrays"]
        trained = arrays(**{name: array.numpy() + step for name, array in given.items()})
        metrics = MetricRecord({"num-examples": examples, "loss": 1.0 if examples else np.nan})
        return Message(RecordDict({"arrays": trained, "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        total = sum(float(array.numpy().sum()) for array in message.content["arrays"].values())
        metrics = MetricRecord({"num-examples": examples, "sum": total if examples else np.nan})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def replying(records):
    """A mod that makes `train` reply with these ArrayRecords."""

    def mod(message, context, call_next):
        reply = call_next(message, context)
        if reply.content.pop("arrays", None) is not None:
            reply.content.update(records)
        return reply

    return mod


class Grid:
    """Delivers messages as Flower does, to a new app with a copy of the context, and keeps them.

    `lost` says which messages never arrive, and `dies` after which the app dies before it replies.
    `alter` may change a message on its way.
    """

    def __init__(self, model, change, lost=None, mods=None, examples=EXAMPLES, **config):
        config = {"pruw-key": str(model.keys / "trainer.key"), **config}
        self.contexts = {
            node: Context(1, node, {"partition-id": node, **config}, RecordDict(), {})
            for node in examples
        }
        self.mods = [PruwMod()] if mods is None else mods
        self.examples = dict(examples)
        self.change = change
        self.lost = lost or (lambda message: False)
        self.dies = lambda message: False
        self.alter = lambda message: None
        self.seen = []

    def get_node_ids(self):
        return list(self.contexts)

    def send_and_receive(self, messages, timeout):
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        messages = [copy.deepcopy(message) for message in messages]
        replies = []
        for message in messages:
            self.alter(message)
            if not self.lost(message):
                replies.append(self.deliver(message))
        self.seen += messages + copy.deepcopy(replies)
        return replies

    def deliver(self, message):
        node = message.metadata.dst_node_id
        context = copy.deepcopy(self.contexts[node])
        app = client_app(copy.deepcopy(self.mods), self.change, self.examples[node])
        try:
            reply = app(copy.deepcopy(message), context)
        except (RuntimeError, KeyError) as error:
            return Message(Error(2, f"{type(error)}:<'{error}'>"), reply_to=message)
        if self.dies(message):
            return Message(Error(2, "ClientApp stopped responding."), reply_to=message)
        self.contexts[node] = context
        return reply

    def errors(self):
        return [message.error.reason for message in self.seen if message.has_error()]


def equal(*nodes):
    return dict.fromkeys(nodes, 10)


def enrolled(model, nodes, **cohort):
    """The node setting that gives each node a key of its own."""
    keys = model.owner.enroll_all([f"site-{node}" for node in nodes], **cohort)
    for key in keys:
        key.save(model.keys / f"{key.holder}.key")
    return {"pruw-key": str(model.keys / "site-{partition-id}.key")}


def flush(model, grid, rounds=4):
    """Rounds without faults or changes, which empty the residuals."""
    grid.lost = grid.dies = lambda message: False
    grid.change = lambda *_: 0
    start(model, grid, rounds, fraction_evaluate=0)


def arrays(**values):
    return ArrayRecord({name: Array(np.asarray(value)) for name, value in values.items()})


def altering(change):
    """A mod that lets `change(node, content)` alter each reply to `train`."""

    def mod(message, context, call_next):
        reply = call_next(message, context)
        if "arrays" in reply.content:
            change(context.node_id, reply.content)
        return reply

    return mod


def start(model, grid, rounds=1, **options):
    return PruwFedAvg(model.keys / "conductor.key", **options).start(grid, num_rounds=rounds)


def is_submit(message, *nodes):
    """Whether this is a round's second message, to one of these nodes if any are given."""
    chosen = not nodes or message.metadata.dst_node_id in nodes
    return chosen and "total-examples" in message.content.get("pruw", ())
