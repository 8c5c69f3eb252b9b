"""Flower on guarded models, whose files ride in Flower's messages."""

import random
import shutil
import sys

import numpy as np
import pytest
from flower_lab import Grid, altering, arrays, enrolled, equal, flush, is_submit, start
from flwr.app import Array
from flwr.clientapp.mod import LocalDpMod
from flwr.serverapp.strategy import FedAvg

import pruw
from pruw.flower import PruwFedAvg, PruwMod

STEP = np.arange(1.0, 17)
THREE = equal(10, 11, 12)


@pytest.fixture
def federate(create):
    """A guarded model, by default with updates of one row in four, and a grid of its sites."""

    def federate(change, examples=THREE, weights=None, mods=None, **options):
        weights = weights or {"w": np.zeros(16)}
        model = create(weights, **{"guarded": True, "write_rate": 0.25, **options})
        return model, Grid(model, change, mods=mods, examples=examples, **enrolled(model, examples))

    return federate


def included(result):
    return [metrics["pruw-included"] for metrics in result.train_metrics_clientapp.values()]


def files(grid, from_server):
    carriers = [m for m in grid.seen if m.has_content() and "pruw.file" in m.content]
    own = [m for m in carriers if (m.metadata.dst_node_id in grid.examples) == from_server]
    return [message.content["pruw.file"]["pruw.file"].data for message in own]


def test_it_is_fedavg_and_all_bytes_ride_in_messages(federate):
    def change(node, number):
        return np.random.default_rng([node, number]).normal(size=500)

    first = arrays(w=np.zeros(500, "f4"))
    model, grid = federate(change, {10: 5, 11: 1, 12: 3}, first, write_rate=1)
    result = start(model, grid, rounds=3, fraction_evaluate=0)
    dense = FedAvg().start(Grid(model, change, mods=[], examples=grid.examples), first, 3)
    np.testing.assert_allclose(model.pull()["w"], dense.arrays["w"].numpy(), rtol=0, atol=1e-5)
    for name, from_server in ("pruw-received-bytes", True), ("pruw-sent-bytes", False):
        counted = sum(metrics[name] for metrics in result.train_metrics_clientapp.values())
        assert counted == sum(map(len, files(grid, from_server))) > 9 * 2000
    records = {name for message in grid.seen for name in message.content.array_records}
    assert records == {"pruw.file"} and not result.arrays


def test_a_site_gets_only_the_changes_that_it_lacks(federate, flower_home):
    weights = {"w": np.zeros(4000)}
    model, grid = federate(lambda *_: 1, weights=weights, write_rate=0.01)
    strategy = PruwFedAvg(model.keys / "conductor.key")
    result = strategy.start(grid, num_rounds=2)
    assert [len(read) > 16_000 for read in files(grid, True)] == [True] * 3 + [False] * 9
    assert result.evaluate_metrics_clientapp[2]["sum"] == pytest.approx(model.pull()["w"].sum())

    shutil.rmtree(flower_home)
    strategy.fraction_evaluate = 0
    assert included(strategy.start(grid, num_rounds=2)) == [3]
    assert all("needs the whole model" in error for error in grid.errors()) and grid.errors()


def test_an_update_whose_app_dies_after_sealing_leaves_no_trace(federate):
    model, grid = federate(lambda *_: STEP)
    grid.dies = lambda message: is_submit(message, 12)
    assert included(start(model, grid)) == [2]
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], 2 / 3 * STEP, atol=1e-4)


@pytest.mark.parametrize("absent", [(), (13,)], ids=["same sites", "one more"])
def test_a_round_that_stays_open_takes_one_step(federate, absent):
    model, grid = federate(lambda *_: STEP, equal(10, 11, 12, 13), min_updates=4 - len(absent))
    grid.lost = lambda message: message.metadata.dst_node_id in absent
    grid.dies = lambda message: is_submit(message, 12)
    assert included(start(model, grid)) == [0]
    grid.lost = grid.dies = lambda message: False
    assert included(start(model, grid)) == [4]
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


@pytest.mark.parametrize(("step", "stands"), [("stage", STEP[::-1]), ("commit", STEP)])
def test_an_attempt_whose_server_died_counts_once_or_not_at_all(federate, step, stands):
    model, grid = federate(lambda *_: STEP, min_updates=2)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(pruw.Conductor, step, lambda *_: sys.exit())
        start(model, grid)
    grid.change = lambda *_: STEP[::-1]
    grid.lost = lambda message: message.metadata.dst_node_id == 12
    start(model, grid)
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], stands, atol=1e-4)


@pytest.mark.parametrize("kind", ["submit", "train", "evaluate"])
def test_a_late_message_does_not_displace_the_next_round(federate, kind):
    model, grid = federate(lambda *_: 3, write_rate=1)
    late = []

    def hold_back(message):
        own = "submit" if is_submit(message) else message.metadata.message_type
        if message.metadata.dst_node_id != 12:
            return False
        if own == kind and not late:
            late.append(message)
            return True
        if own == "submit" and late and message.content["pruw"]["version"] == 2:
            late.append(grid.deliver(late[0]))
        return False

    grid.lost = hold_back
    assert included(start(model, grid, rounds=3))[1:] == [3, 3]
    assert "late" in late[1].error.reason
    np.testing.assert_allclose(model.pull()["w"], 8 if kind == "submit" else 9, atol=1e-5)


def test_a_rotation_in_an_open_round_loses_nothing(federate):
    model, grid = federate(lambda *_: STEP, min_updates=3)
    grid.lost = lambda message: is_submit(message, 12)
    start(model, grid)
    model.owner = model.owner.rotate(model.keys.with_name("rotated"), drop_staged=True)
    model.owner.conductor_key.save(model.keys / "conductor.key")
    enrolled(model, THREE)
    grid.lost = lambda message: False
    assert included(start(model, grid)) == [3]
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


def test_under_any_faults_each_included_update_counts_once_with_its_share(federate, monkeypatch):
    rng = random.Random(1)
    model, grid = federate(lambda *_: STEP / 16, {10: 1, 11: 2, 12: 4, 13: 8}, min_updates=3)
    grid.lost = lambda message: rng.random() < 0.1
    grid.dies = lambda message: rng.random() < 0.1
    seal, weights = pruw.Trainer.seal_trained, {}

    def noting(trainer, trained, weight, **options):
        sealed = seal(trainer, trained, weight, **options)
        weights[trainer.last_sealed.id] = weight
        return sealed

    with monkeypatch.context() as patch:
        patch.setattr(pruw.Trainer, "seal_trained", noting)
        start(model, grid, rounds=12, fraction_evaluate=0.5)
    grid.examples = dict.fromkeys(grid.examples, 5)
    flush(model, grid)
    rounds = model.conductor.rounds()
    steps = [sum(weights.get(update, 0) for update in closed.included) for closed in rounds]
    assert max(steps) <= 1 + 1e-9 < sum(steps)
    np.testing.assert_allclose(model.pull()["w"], sum(steps) * STEP / 16, atol=1e-4)


def test_a_changed_read_or_update_stops_only_its_site(federate, caplog):
    def damaged(content):
        array = content["pruw.file"]["pruw.file"]
        data = array.data[:-1]
        content["pruw.file"]["pruw.file"] = Array("uint8", (len(data),), array.stype, data)

    def damage(message, context, call_next):
        if context.node_id == 11 and "pruw.file" in message.content:
            damaged(message.content)
        reply = call_next(message, context)
        if context.node_id == 12 and "pruw.file" in reply.content:
            damaged(reply.content)
        return reply

    model, grid = federate(lambda *_: 2, mods=[damage, PruwMod()], write_rate=1)
    assert included(start(model, grid, fraction_evaluate=0)) == [1]
    assert "node 11 could not train" in caplog.text
    assert "node 12 could not submit: the sealed update is refused" in caplog.text
    np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def test_a_site_that_repeats_an_old_file_does_not_stop_the_others(federate):
    first = {}

    def repeat(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 12 and "pruw.file" in reply.content:
            reply.content["pruw.file"] = first.setdefault("file", reply.content["pruw.file"])
        return reply

    model, grid = federate(lambda *_: 3, mods=[repeat, PruwMod()], write_rate=1)
    assert included(start(model, grid, rounds=2, fraction_evaluate=0)) == [3, 2]
    np.testing.assert_allclose(model.pull()["w"], 3 + 2, atol=1e-5)


def test_a_revoked_site_does_not_stop_the_others(federate, caplog):
    model, grid = federate(lambda *_: 1)
    model.owner.revoke("site-12")
    assert included(start(model, grid)) == [2]
    assert "node 12 could not submit" in caplog.text


def test_wrong_set_ups_are_explained(federate):
    model, grid = federate(lambda *_: 1, mods=[LocalDpMod(1.0, 0.01, 1.0, 1e-5), PruwMod()])
    with pytest.raises(pruw.InputError, match="list PruwMod before"):
        start(model, grid)
    with pytest.raises(pruw.TooFewUpdatesError, match="enroll"):
        start(model, Grid(model, lambda *_: 1), rounds=2)


def test_a_solver_is_damped_unasked(federate):
    target = np.random.default_rng(0).normal(size=96)
    mods = [PruwMod(), altering(lambda _, content: content.update(arrays=arrays(w=target)))]
    model, grid = federate(lambda *_: 0, {10: 1}, {"w": np.zeros(96)}, mods)
    options = {"fraction_evaluate": 0, "min_train_nodes": 1, "min_available_nodes": 1}
    with pytest.warns(pruw.PruwWarning, match="damped from now on"):
        start(model, grid, rounds=20, **options)
    assert np.linalg.norm(model.pull()["w"] - target) < 0.15 * np.linalg.norm(target)


@pytest.mark.filterwarnings("ignore:.*gets noise like any other")
def test_batch_norm_trains_unchanged_under_differential_privacy(federate):
    weights = {"bn.weight": np.ones(4), "bn.running_mean": np.zeros(4)}
    weights |= {"bn.running_var": np.ones(4), "bn.num_batches_tracked": np.array([0])}
    budget = {"dp_epsilon": 50, "dp_delta": 1e-5, "dp_rounds": 2, "max_norm": 2}
    model, grid = federate(lambda *_: 1, weights=weights, min_updates=3, write_rate=1, **budget)
    assert included(start(model, grid, rounds=3)) == [3, 3, 0]
    assert all("privacy budget" in error for error in grid.errors()) and grid.errors()


@pytest.fixture
def cohorts(create):
    """Nodes 10 and 11, 12 and 13, and 14 and 15 are cohorts. That of 16 is not full."""
    model = create({"w": np.zeros(4)}, guarded=True)
    for nodes in (10, 11), (12, 13), (14, 15), (16,):
        config = enrolled(model, nodes, cohort=f"from-{nodes[0]}", cohort_size=2)
    return model, Grid(model, lambda *_: 1, examples=equal(*range(10, 17)), **config)


def test_whole_cohorts_are_sampled(cohorts):
    model, grid = cohorts
    random.seed(0)
    result = start(model, grid, rounds=6, fraction_train=0.5, fraction_evaluate=0)
    assert included(result) == [4] * 6
    assert len({tuple(closed.cohorts) for closed in model.owner.rounds()}) > 1
    assert sum("config" in message.content for message in grid.seen) == 4 * 6
    np.testing.assert_allclose(model.pull()["w"], 6, atol=1e-5)


def test_a_cohort_with_a_failed_member_is_left_out_of_the_mean(cohorts):
    model, grid = cohorts
    grid.change = lambda node, _: node
    grid.lost = lambda message: message.metadata.dst_node_id == 11 and "config" in message.content
    assert included(start(model, grid)) == [4]
    np.testing.assert_allclose(model.pull()["w"], 13.5, atol=1e-5)

    for node in 11, 13, 15:
        del grid.contexts[node]
    with pytest.raises(pruw.TooFewUpdatesError, match="its cohort is not whole"):
        start(model, grid, rounds=2)
