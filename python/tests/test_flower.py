"""The strategy and the mod on real nodes, message by message."""

import pickle

import ml_dtypes
import numpy as np
import pytest
from flower_lab import Grid, is_submit, replying, start
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp.strategy import FedAvg

import pruw
from pruw.flower import PruwFedAvg, PruwMod


@pytest.mark.parametrize("options", [{}, {"mix": True, "write_rate": "auto"}])
def test_it_is_fedavg_and_the_server_sees_no_weights(create, options):
    zeros = np.zeros(5000, "f4")
    model = create({"w": zeros}, **options)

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


def seeing(seen):
    """A mod that notes the arrays that the app is given."""

    def mod(message, context, call_next):
        arrays = {name: array.numpy() for name, array in message.content["arrays"].items()}
        seen.setdefault(message.metadata.message_type, []).append(arrays)
        return call_next(message, context)

    return mod


def apart(node, number):
    """Each trainer changes a part of its own, so a round writes three times what one reads."""
    return np.repeat(np.arange(10, 14) == node, 3) * 9.0


@pytest.mark.parametrize("options", [{}, {"read": "top"}])
def test_evaluate_gets_the_exact_model(create, options):
    model = create({"w": np.zeros(12)}, write_rate=0.25, read_rate=0.25)
    grid = Grid(model, apart, mods=[PruwMod(**options)], examples=dict.fromkeys((10, 11, 12), 1))
    metrics = start(model, grid, rounds=2).evaluate_metrics_clientapp
    assert [metrics[number]["sum"] for number in (1, 2)] == pytest.approx([27, 54], abs=1e-3)


@pytest.mark.parametrize(("options", "total"), [({}, 27), ({"read": "top"}, 9)])
def test_train_gets_the_exact_model_unless_it_asks_for_top_reads(create, options, total):
    model = create({"w": np.zeros(12)}, write_rate=0.25, read_rate=0.25)
    seen = {}
    mods = [PruwMod(**options), seeing(seen)]
    grid = Grid(model, apart, mods=mods, examples=dict.fromkeys((10, 11, 12), 1))
    start(model, grid, rounds=2, fraction_evaluate=0)
    assert seen["train"][-1]["w"].sum() == pytest.approx(total, abs=1e-3)


def test_sites_without_examples_do_not_count_towards_min_updates(create):
    model = create({"w": np.zeros(4)}, min_updates=2)
    grid = Grid(model, lambda node, _: node, examples={10: 5, 11: 0, 12: 0})
    start(model, grid)
    status = model.conductor.status()
    assert (status.version, status.staged) == (0, 0)

    grid.examples[11] = 15
    metrics = start(model, grid).train_metrics_clientapp[1]
    assert metrics["pruw-included"] == 2
    assert metrics["loss"] == pytest.approx(1)
    np.testing.assert_allclose(model.pull()["w"], 10.75, atol=1e-5)


def test_evaluators_without_examples_are_left_out(model):
    grid = Grid(model, lambda *_: 1, examples={10: 5, 11: 0})
    assert start(model, grid).evaluate_metrics_clientapp[1]["sum"] == pytest.approx(4)
    grid.examples[10] = 0
    assert not start(model, grid).evaluate_metrics_clientapp


def record(**values):
    return ArrayRecord({name: Array(np.full(2, float(value))) for name, value in values.items()})


@pytest.mark.parametrize(
    "records",
    [
        {"model": record(w=1, b=2)},
        {"momentum": record(w=7, b=7), "arrays": record(w=1, b=2)},
        {"model": record(w=1, b=2), "histogram": record(counts=7)},
        {"body": record(w=1), "head": record(b=2)},
        {"arrays": record(w=1), "head": record(b=2), "momentum": record(w=7, b=7)},
    ],
    ids="+".join,
)
def test_the_model_is_found_among_several_array_records(create, records):
    model = create({"w": np.zeros(2), "b": np.zeros(2)})
    grid = Grid(model, lambda *_: 0, mods=[PruwMod(), replying(records)])
    start(model, grid)
    np.testing.assert_allclose(list(model.pull().values()), [[1, 1], [2, 2]], atol=1e-5)
    assert not any(message.content.array_records for message in grid.seen)


@pytest.mark.parametrize(
    ("records", "text"),
    [
        ({}, "gave none"),
        ({"old": record(w=1), "new": record(w=2)}, "could be the model: call it 'arrays'"),
        ({"one": record(x=1), "two": record(y=2)}, "is the model: call it 'arrays'"),
    ],
)
def test_a_reply_whose_model_is_unclear_is_refused(create, records, text):
    model = create({"w": np.zeros(2)})
    grid = Grid(model, lambda *_: 0, mods=[PruwMod(), replying(records)])
    start(model, grid)
    assert text in grid.errors()[0]
    assert model.conductor.status().staged == 0


@pytest.mark.parametrize("form", [list, ArrayRecord, "sorted by name"])
def test_numbered_arrays_keep_their_order(create, form):
    arrays = [np.full(2, number, "f4") for number in range(12)]
    by_name = dict(sorted(ArrayRecord(arrays).items()))
    model = create(by_name if isinstance(form, str) else form(arrays))
    seen = {}
    trained = {"arrays": ArrayRecord([array + 0.5 for array in arrays])}
    mods = [PruwMod(), seeing(seen), replying(trained)]
    start(model, Grid(model, lambda *_: 0, mods=mods))
    found = [array[0] for array in seen["evaluate"][0].values()]
    np.testing.assert_allclose(found, np.arange(12) + 0.5, atol=1e-4)


def test_a_state_in_the_context_of_the_first_release_is_taken_over(create):
    model = create({"w": np.zeros(12)}, write_rate=0.5)
    earlier = model.trainer()
    earlier.sync()
    earlier.submit({"w": np.arange(1.0, 13)})
    model.conductor.commit()
    grid = Grid(model, lambda *_: 0)
    entry = f"state of {model.owner.key.model}"
    grid.contexts[10].state["pruw.saved"] = ConfigRecord({entry: earlier.export_state()})
    start(model, grid, rounds=2)
    np.testing.assert_allclose(model.pull()["w"], np.arange(1, 13), atol=1e-5)


def test_the_files_are_private_and_the_context_stays_empty(model, flower_home):
    grid = Grid(model, lambda *_: 1, lost=lambda message: is_submit(message, 12))
    start(model, grid, rounds=3)
    assert not any(context.state for context in grid.contexts.values())
    filled = [path for path in flower_home.rglob("*") if path.is_file() and path.stat().st_size]
    # Node 12 still holds what it trained last.
    expected = ["10.state", "11.state", "12.state", "arrays.safetensors", "training.json"]
    assert sorted(path.name for path in filled) == expected
    for path in filled:
        guard = path if path.suffix == ".state" else next(flower_home.rglob("12.state.round"))
        assert guard.stat().st_mode & 0o077 == 0


def test_a_new_model_of_the_same_name_gets_a_new_state(cluster, model):
    start(model, Grid(model, lambda *_: 1))
    name = model.owner.key.model
    model.owner.delete()
    keys = model.keys.with_name("again")
    options = {"scheme": "direct", "write_rate": 1.0, "min_updates": 1}
    model.owner = pruw.Owner.create(cluster, name, {"w": np.zeros(4)}, keys, **options)
    model.keys = keys
    start(model, Grid(model, lambda *_: 2))
    np.testing.assert_allclose(model.pull()["w"], 2, atol=1e-5)


def test_a_state_that_cannot_be_written_is_explained(model, tmp_path):
    (tmp_path / "file").touch()
    grid = Grid(model, lambda *_: 1, **{"pruw-state": str(tmp_path / "file" / "state")})
    start(model, grid)
    assert "pruw-state" in grid.errors()[0]
