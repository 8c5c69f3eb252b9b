"""The strategy and the mod on real nodes: message by message, then on Flower's own engine."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.task_identity import TaskIdentity

import pruw
from pruw.flower import PruwFedAvg, PruwMod

TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
EXAMPLES = {10: 60_000, 11: 10, 12: 30_000}


def client_app(mods, change):
    app = ClientApp(mods=mods)

    @app.train()
    def train(message, context):
        w = message.content["arrays"]["w"].numpy()
        w = w + change(context.node_id, message.content["config"]["server-round"])
        metrics = MetricRecord({"num-examples": EXAMPLES[context.node_id], "loss": 1.0})
        content = {"arrays": ArrayRecord({"w": Array(w)}), "metrics": metrics}
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        w = message.content["arrays"]["w"].numpy()
        metrics = MetricRecord({"num-examples": 1, "sum": float(w.sum())})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


class Grid:
    """Delivers messages as Flower does, to a new app with a copy of the context, and keeps them."""

    def __init__(self, model, change, lost=lambda message: False, mods=None, **config):
        config = {"pruw-key": str(model.keys / "trainer.key"), **config}
        self.contexts = {
            node: Context(1, node, {"partition-id": node, **config}, RecordDict(), {})
            for node in EXAMPLES
        }
        self.mods = [PruwMod(read="exact")] if mods is None else mods
        self.change, self.lost, self.seen = change, lost, []

    def get_node_ids(self):
        return list(self.contexts)

    def send_and_receive(self, messages, timeout):
        messages = list(messages)
        replies = [self.deliver(message) for message in messages if not self.lost(message)]
        self.seen += messages + replies
        return replies

    def deliver(self, message):
        node = message.metadata.dst_node_id
        context = copy.deepcopy(self.contexts[node])
        try:
            reply = client_app(copy.deepcopy(self.mods), self.change)(
                copy.deepcopy(message), context
            )
        except (RuntimeError, KeyError) as error:
            return Message(Error(2, str(error)), reply_to=message)
        self.contexts[node] = context
        return reply

    def errors(self):
        return [message.error.reason for message in self.seen if message.has_error()]


def start(model, grid, rounds=1):
    return PruwFedAvg(model.keys / "conductor.key").start(grid, num_rounds=rounds)


def is_submit(message, node):
    return message.metadata.dst_node_id == node and "config" not in message.content


def test_it_is_fedavg_and_the_server_sees_no_weights(create):
    zeros = np.zeros(5000, "f4")
    model = create({"w": zeros})

    def change(node, number):
        return np.random.default_rng([node, number]).normal(size=5000)

    grid = Grid(model, change)
    result = start(model, grid, rounds=3)
    dense = FedAvg().start(Grid(model, change, mods=[]), ArrayRecord({"w": Array(zeros)}), 3)
    np.testing.assert_allclose(model.pull()["w"], dense.arrays["w"].numpy(), rtol=0, atol=1e-5)
    assert result.evaluate_metrics_clientapp[3]["sum"] == pytest.approx(model.pull()["w"].sum())
    metrics = result.train_metrics_clientapp[3]
    assert (metrics["pruw-version"], metrics["pruw-included"]) == (3, 3)
    assert metrics["loss"] == pytest.approx(1)
    assert metrics["pruw-sent-bytes"] == 3 * model.owner.key.plan.upload_bytes
    # The model takes 20,000 bytes, and a key more than 1,000.
    assert not result.arrays and len(grid.seen) == 3 * 3 * 6
    assert max(len(pickle.dumps(message.content)) for message in grid.seen) < 1000


@pytest.mark.parametrize("in_file", [False, True])
def test_the_residual_survives_new_clients(create, tmp_path, in_file):
    model = create({"w": np.zeros(12)}, write_rate=0.25)
    config = {"pruw-state": str(tmp_path / "{partition-id}.state")} if in_file else {}
    grid = Grid(model, lambda node, number: np.arange(1, 13) * (number == 1), **config)
    start(model, grid, rounds=4)
    np.testing.assert_allclose(model.pull()["w"], np.arange(1, 13), atol=1e-5)
    assert len(list(tmp_path.glob("*.state"))) == 3 * in_file


def test_those_who_fail_to_train_are_left_out_of_the_mean(model):
    def change(node, number):
        if node == 12:
            raise RuntimeError("out of memory")
        return node

    grid = Grid(model, change, lost=lambda message: message.metadata.dst_node_id == 10)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 1
    assert model.pull()["w"].tolist() == [11] * 4


def test_those_who_fail_to_submit_do_not_stop_the_round(model, caplog):
    grid = Grid(model, lambda node, _: np.nan if node == 11 else 3, lambda m: is_submit(m, 12))
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 1
    np.testing.assert_allclose(model.pull()["w"], 3 * 60_000 / 90_010, atol=1e-6)
    assert grid.errors() == ["pruw refused a tensor: this node's log says which and why"]
    assert '"w" has NaN' in caplog.text


def test_a_round_with_too_few_stays_open_and_the_next_closes_it(create):
    model = create({"w": np.zeros(4)}, min_updates=3)
    grid = Grid(model, lambda *_: 1, lost=lambda message: message.metadata.dst_node_id == 12)
    assert not start(model, grid).train_metrics_clientapp
    grid.lost = lambda message: is_submit(message, 12)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-version"] == 0
    grid.lost = lambda message: False
    metrics = start(model, grid).train_metrics_clientapp[1]
    assert (metrics["pruw-version"], metrics["pruw-included"]) == (1, 3)
    np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def test_bfloat16_passes_through_flowers_arrays(create):
    model = create({"w": np.ones(4, ml_dtypes.bfloat16)})
    start(model, Grid(model, lambda *_: 0.5))
    assert model.pull()["w"].tolist() == [1.5] * 4


def test_a_plain_strategy_gets_no_weights_from_the_mod(model):
    grid = Grid(model, lambda *_: 1)
    assert not FedAvg().start(grid, ArrayRecord({"w": Array(np.zeros(4))}), 1).arrays
    assert len(grid.errors()) == 6 and "PruwFedAvg" in grid.errors()[0]


def test_wrong_set_ups_are_explained(create, model):
    for role in ("owner", "trainer"):
        with pytest.raises(pruw.AccessError, match="only the conductor key"):
            PruwFedAvg(model.keys / f"{role}.key")
    with pytest.raises(pruw.InputError, match="evaluate_fn"):
        PruwFedAvg(model.keys / "conductor.key").start(None, evaluate_fn=print)
    other = create({"w": np.zeros(4)})
    for path, message in [("", "pruw-key"), (other.keys / "trainer.key", "not for the model")]:
        grid = Grid(model, lambda *_: 1, **{"pruw-key": str(path)})
        start(model, grid)
        assert message in grid.errors()[0]
    assert model.conductor.status().version == other.conductor.status().staged == 0


def test_the_example_learns_on_flowers_simulation_engine():
    compare = Path(__file__).parents[2] / "examples/flower/compare.py"
    output = subprocess.check_output([sys.executable, compare, "--rounds", "8", "--json"])
    private, dense = (json.loads(output)[name] for name in ("pruw", "FedAvg"))
    assert private["final_accuracy"] > 0.7
    assert private["final_accuracy"] > dense["final_accuracy"] - 0.1
    assert 10 * private["sent_bytes"][-1] < dense["sent_bytes"][-1]
