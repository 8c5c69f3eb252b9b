"""ClientApps that die, messages that are lost or late, and a server that lies."""

import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flower_lab import Grid, enrolled, equal, flush, is_submit, start

import pruw
from pruw.flower import PruwFedAvg, PruwMod

STEP = np.arange(1.0, 13)


def test_an_app_that_dies_after_submitting_counts_once(create):
    model = create({"w": np.zeros(12)}, write_rate=0.25)
    grid = Grid(model, lambda *_: STEP, examples=equal(10, 11))
    start(model, grid)
    grid.change = lambda *_: 0
    grid.dies = is_submit
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 2
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-5)


@pytest.mark.parametrize("sent", [False, True])
def test_an_app_that_dies_within_its_submit_counts_once_or_not_at_all(create, monkeypatch, sent):
    model = create({"w": np.zeros(12)}, write_rate=0.25)
    grid = Grid(model, lambda *_: STEP, examples=equal(10, 11))
    start(model, grid)
    submit = pruw.Trainer.submit_trained

    def dying(trainer, *args, **options):
        if sent:
            submit(trainer, *args, **options)
        raise RuntimeError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(pruw.Trainer, "submit_trained", dying)
        start(model, grid)
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], (1 + sent) * STEP, atol=1e-5)


@pytest.mark.parametrize("own_keys", [False, True])
@pytest.mark.parametrize(("rate", "mix"), [(1.0, False), (0.25, False), (0.5, True)])
def test_a_round_that_stays_open_and_gains_trainers_takes_one_step(create, rate, mix, own_keys):
    model = create({"w": np.zeros(12)}, min_updates=3, write_rate=rate, mix=mix)
    nodes = range(10, 15)
    config = enrolled(model, nodes) if own_keys else {}
    grid = Grid(model, lambda *_: STEP, examples=equal(*nodes), **config)
    grid.lost = lambda message: message.metadata.dst_node_id > 12 or is_submit(message, 12)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-version"] == 0
    grid.lost = lambda message: False
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 5
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


@pytest.mark.parametrize("own_keys", [False, True])
def test_trainers_that_return_to_earlier_terms_count_once(create, own_keys):
    model = create({"w": np.zeros(12)}, min_updates=3, write_rate=0.25)
    nodes = range(10, 14)
    config = enrolled(model, nodes) if own_keys else {}
    grid = Grid(model, lambda *_: STEP, examples=equal(*nodes), **config)
    grid.lost = lambda message: message.metadata.dst_node_id == 13 or is_submit(message, 12)
    start(model, grid)
    grid.lost = lambda message: is_submit(message, 12, 13)
    start(model, grid)
    grid.lost = lambda message: message.metadata.dst_node_id == 13
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 3
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


def test_two_groups_with_the_same_total_are_not_added_up(create):
    model = create({"w": np.zeros(4)}, min_updates=3)
    grid = Grid(model, lambda *_: 1, examples=equal(*range(10, 16)))
    grid.lost = lambda message: message.metadata.dst_node_id > 12 or is_submit(message, 12)
    start(model, grid)
    grid.lost = lambda message: message.metadata.dst_node_id <= 12
    start(model, grid)
    flush(model, grid, rounds=1)
    np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def test_the_same_trainers_may_try_a_round_any_number_of_times(create):
    model = create({"w": np.zeros(4)}, min_updates=3)
    grid = Grid(model, lambda *_: 1, **enrolled(model, (10, 11, 12)))
    grid.lost = lambda message: is_submit(message, 12)
    start(model, grid, rounds=10, fraction_evaluate=0)
    assert model.conductor.status().staged == 2
    flush(model, grid, rounds=1)
    assert model.conductor.status().version == 1


def test_an_attempt_whose_server_died_before_the_commit_counts_once(create, monkeypatch):
    model = create({"w": np.zeros(12)}, min_updates=2, write_rate=0.25)
    grid = Grid(model, lambda *_: STEP, examples=equal(10, 11, 12))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(pruw.Conductor, "commit", lambda *_: sys.exit())
        start(model, grid)
    grid.change = lambda *_: STEP[::-1]
    grid.lost = lambda message: message.metadata.dst_node_id == 12
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 3
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


@pytest.mark.parametrize("kind", ["submit", "train", "evaluate"])
@pytest.mark.parametrize("min_updates", [1, 3], ids=["closed", "open"])
def test_a_late_message_does_not_displace_the_next_round(create, kind, min_updates):
    model = create({"w": np.zeros(4)}, min_updates=min_updates)
    grid = Grid(model, lambda _, number: 3 * number, examples=equal(10, 11, 12))
    late = []

    def hold_back(message):
        own = "submit" if is_submit(message) else message.metadata.message_type
        if message.metadata.dst_node_id != 12:
            return False
        if own == kind and not late:
            late.append(message)
            return True
        if own == "submit" and late and len(grid.seen) > 12:
            late.append(grid.deliver(late[0]))
        return False

    grid.lost = hold_back
    result = start(model, grid, rounds=2)
    assert result.train_metrics_clientapp[2]["pruw-included"] == 3
    assert kind == "evaluate" or "late" in late[1].error.reason
    first = {"submit": 2, "train": 3, "evaluate": 3}[kind]
    # Where round 1 lacked a trainer and stayed open, the other two may have sent their steps.
    expected = {("submit", 3): (3 + 3 + 6) / 3, ("train", 3): 6}.get((kind, min_updates), first + 6)
    np.testing.assert_allclose(model.pull()["w"], expected, atol=1e-5)


def test_a_message_waits_for_a_late_one_that_runs_at_the_same_time(model):
    grid = Grid(model, lambda *_: 1, lambda m: m.metadata.dst_node_id == 12, examples=equal(11, 12))
    start(model, grid)
    late = next(m for m in grid.seen[::-1] if m.metadata.dst_node_id == 12)
    entered, go_on = threading.Event(), threading.Event()

    def slow(message, context, call_next):
        if not entered.is_set():
            entered.set()
            go_on.wait()
        return call_next(message, context)

    def release_soon(message):
        if message.metadata.dst_node_id == 12:
            threading.Timer(0.3, go_on.set).start()
        return False

    grid.mods = [PruwMod(), slow]
    grid.lost = release_soon
    with ThreadPoolExecutor() as pool:
        evaluated = pool.submit(grid.deliver, late)
        entered.wait()
        assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 2
    assert evaluated.result().content["metrics"]["sum"] == pytest.approx(4)


def test_a_node_that_would_share_anothers_state_is_refused(model, tmp_path):
    config = {"pruw-state": str(tmp_path / "state")}
    grid = Grid(model, lambda node, _: node, examples=equal(10, 11), **config)
    start(model, grid)
    assert "node 10 has the same state file" in grid.errors()[0]
    np.testing.assert_allclose(model.pull()["w"], 10, atol=1e-5)


def test_a_round_closes_although_an_update_on_its_terms_was_given_up_unsent(create):
    with pruw.LocalCluster(2) as cluster:
        model = create({"w": np.zeros(4)}, on=cluster, min_updates=2)
        mods = [PruwMod(node_timeout=5)]
        grid = Grid(model, lambda *_: 1, mods=mods, examples=equal(10, 11))
        submit = pruw.Trainer.submit_trained

        def cut_off(trainer, *args, **options):
            trainer.sync()
            cluster.kill(2)
            with pytest.raises(pruw.UnavailableError) as caught:
                submit(trainer, *args, **options)
            cluster.restart(2)
            assert caught.value.unsent and trainer.give_up(trainer.in_flight[0])
            patch.undo()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pruw.Trainer, "submit_trained", cut_off)
            start(model, grid, rounds=2)
        assert model.conductor.status().version == 1
        np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def test_a_submit_message_for_a_closed_round_sends_nothing(model):
    grid = Grid(model, lambda *_: 1, lost=lambda message: is_submit(message, 12))
    start(model, grid)
    (late,) = (m for m in grid.seen if m.metadata.dst_node_id == 12 and is_submit(m))
    assert "late" in grid.deliver(late).error.reason
    assert model.conductor.status().staged == 0


def lie(name, value, record="pruw", to=(11, 12)):
    def alter(message):
        if message.metadata.dst_node_id in to and name in message.content.get(record, ()):
            message.content[record][name] = value

    return alter


@pytest.mark.parametrize(
    ("alter", "options"),
    [
        (lie("total-examples", 1e30), {}),
        (lie("total-examples", 1e6), {}),
        (lie("weight-key", "loss"), {}),
        (lie("server-round", 0, "config"), {"same_config": True}),
    ],
    ids=["absurd total", "plausible total", "another count", "another config"],
)
def test_a_server_that_singles_a_trainer_out_gets_no_round(create, alter, options):
    model = create({"w": np.zeros(4)}, min_updates=3)
    mods = [PruwMod(**options)]
    grid = Grid(model, lambda _, number: number, mods=mods, examples=equal(10, 11, 12))
    grid.alter = alter
    start(model, grid)
    assert model.conductor.status().version == 0
    assert model.conductor.status().staged > 0
    with pytest.raises(pruw.TooFewUpdatesError):
        model.conductor.commit()

    grid = Grid(model, grid.change, mods=mods, examples={10: 10, 11: 20, 12: 30})
    start(model, grid)
    np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def test_trainers_may_have_configs_of_their_own_by_default(create):
    model = create({"w": np.zeros(4)}, min_updates=3)
    grid = Grid(model, lambda _, number: number, examples=equal(10, 11, 12))
    grid.alter = lie("server-round", 4, "config")
    start(model, grid)
    np.testing.assert_allclose(model.pull()["w"], 3, atol=1e-5)


@pytest.mark.parametrize("total", [1e30, np.inf, np.nan, 0, -30, 9])
def test_an_absurd_total_is_refused_even_if_all_get_it(model, total):
    grid = Grid(model, lambda *_: 1, examples=equal(10, 11, 12))
    grid.alter = lie("total-examples", total, to=(10, 11, 12))
    start(model, grid)
    assert len(grid.errors()) == 3 and all("total" in error for error in grid.errors())
    status = model.conductor.status()
    assert (status.version, status.staged) == (0, 0)


def test_a_site_without_examples_submits_nothing_when_it_is_told_to(model, monkeypatch):
    grid = Grid(model, lambda *_: 1, examples={10: 5, 11: 0, 12: 0})
    monkeypatch.setattr(PruwFedAvg, "_examples", lambda *_: 5)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 1


def test_a_rotation_in_an_open_round_loses_nothing(create):
    model = create({"w": np.zeros(12)}, min_updates=3, write_rate=0.25)
    grid = Grid(model, lambda *_: STEP, examples=equal(10, 11, 12))
    grid.lost = lambda message: is_submit(message, 12)
    start(model, grid)
    model.owner = model.owner.rotate(model.keys.with_name("rotated"), drop_staged=True)
    for role in ("trainer", "conductor"):
        getattr(model.owner, f"{role}_key").save(model.keys / f"{role}.key")
    grid.lost = lambda message: False
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 3
    flush(model, grid)
    np.testing.assert_allclose(model.pull()["w"], STEP, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_under_any_faults_each_included_update_counts_once_with_its_share(create, seed):
    rng = random.Random(seed)
    examples = {10: 1, 11: 2, 12: 4, 13: 8}
    model = create({"w": np.zeros(12)}, min_updates=3, write_rate=0.33, mix=seed > 0)
    grid = Grid(model, lambda *_: STEP / 12, examples=examples)
    grid.lost = lambda message: rng.random() < 0.2
    grid.dies = lambda message: is_submit(message) and rng.random() < 0.3
    expected = 0.0
    submit = pruw.Trainer.submit_trained
    weights = {}

    def noting(trainer, arrays, weight, **options):
        receipt = submit(trainer, arrays, weight, **options)
        weights[receipt.id] = weight
        return receipt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pruw.Trainer, "submit_trained", noting)
        start(model, grid, rounds=10, fraction_evaluate=0.5)
    # Another total keeps the clean rounds from finishing an attempt that is still open.
    grid.examples = dict.fromkeys(examples, 5)
    flush(model, grid)
    for committed in model.conductor.rounds():
        step = sum(weights.get(update, 0) for update in committed.included)
        assert step <= 1 + 1e-9
        expected += step
    assert expected > 1
    np.testing.assert_allclose(model.pull()["w"], expected * STEP / 12, atol=1e-4)
