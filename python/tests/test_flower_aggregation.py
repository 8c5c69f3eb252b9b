"""Flower's own strategies in `PruwAggregation`, against the same ones without it."""

import sys

import flwr.serverapp.strategy as strategies
import numpy as np
import pytest
from flower_lab import Grid, altering, arrays, enrolled, equal, is_submit
from flwr.app import Array, MetricRecord

import pruw
from pruw.flower import PruwAggregation, PruwFedAvg, PruwMod

EXAMPLES = {10: 5, 11: 1, 12: 3}
ZEROS = arrays(w=np.zeros(4))
OPTIONS = {
    "FedAvg": {},
    "FedAvgM": {"server_momentum": 0.7, "server_learning_rate": 0.8},
    "FedAdam": {},
    "FedYogi": {},
    "FedAdagrad": {},
    "FedProx": {"proximal_mu": 0.5},
}


def descend(message, context, call_next):
    """Trains towards a target of the node's own, so that a step depends on its start."""
    given = {name: array.numpy() for name, array in message.content["arrays"].items()}
    rate = 0.5 / (1 + message.content["config"].get("proximal-mu", 0))
    reply = call_next(message, context)
    if "arrays" in reply.content:
        rng = np.random.default_rng(context.node_id)
        for name, start in given.items():
            step = rate * (rng.normal(size=start.shape) - start)
            reply.content["arrays"][name] = Array((start + step).astype("f4"))
    return reply


@pytest.fixture
def federate(create):
    def federate(first=ZEROS, change=lambda *_: 1, mods=(), examples=EXAMPLES, **options):
        model = create(first, guarded=True, **options)
        mods = [PruwMod(), *mods]
        return model, Grid(model, change, mods=mods, examples=examples, **enrolled(model, examples))

    return federate


def wrap(model, strategy=None):
    strategy = strategy or strategies.FedAvg()
    return PruwAggregation(strategy, model.keys / "conductor.key", model.keys / "trainer.key")


def assert_same(ours, theirs, atol=1e-5):
    assert list(ours) == list(theirs)
    for name in theirs:
        assert ours[name].dtype == theirs[name].dtype
        np.testing.assert_allclose(ours[name].numpy(), theirs[name].numpy(), rtol=0, atol=atol)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_strategy_gives_flowers_own_result(federate, name):
    first = arrays(w=np.linspace(-1, 1, 15, dtype="f4").reshape(3, 5), b=np.zeros(3, "f4"))
    model, grid = federate(first, mods=[descend])

    def run(strategy, grid):
        def score(_, model):
            return MetricRecord({"sum": float(model["w"].numpy().sum())})

        return strategy.start(grid, first, 5, evaluate_fn=score)

    ours = run(wrap(model, getattr(strategies, name)(**OPTIONS[name])), grid)
    plain = Grid(model, grid.change, mods=[descend], examples=EXAMPLES)
    theirs = run(getattr(strategies, name)(**OPTIONS[name]), plain)
    assert_same(ours.arrays, theirs.arrays)
    for kind in ("evaluate_metrics_serverapp", "evaluate_metrics_clientapp"):
        expected = getattr(theirs, kind)[5]["sum"]
        assert getattr(ours, kind)[5]["sum"] == pytest.approx(expected, abs=1e-4)
    metrics = ours.train_metrics_clientapp[5]
    assert (metrics["loss"], metrics["pruw-included"]) == (pytest.approx(1), 3)
    replies = [message for message in grid.seen if message.metadata.dst_node_id not in EXAMPLES]
    assert {name for reply in replies for name in reply.content.array_records} == {"pruw.file"}


def test_the_nodes_total_may_wrap_around(federate):
    """The steps add up to 7 ranges, and the field holds 2 on either side of 0."""
    model, grid = federate(change=lambda *_: np.array([0.9, -0.9, 0.1, 0]), ranges={"w": 1})
    assert model.owner.key.tensors[0].range == 1
    ours = wrap(model, strategies.FedAdam()).start(grid, ZEROS, 8)
    plain = Grid(model, grid.change, mods=[], examples=EXAMPLES)
    assert_same(ours.arrays, strategies.FedAdam().start(plain, ZEROS, 8).arrays)


def test_a_run_resumes_from_any_checkpoint_of_the_models_shapes(federate):
    model, grid = federate()
    wrap(model).start(grid, ZEROS, 1)
    assert_same(wrap(model).start(grid, arrays(w=[5.0] * 4), 2).arrays, arrays(w=[7.0] * 4))
    for other in arrays(w=np.zeros(5)), arrays(v=np.zeros(4)):
        with pytest.raises(pruw.InputError, match="rotate --weights"):
            wrap(model).start(grid, other, 1)


def test_counters_ties_and_frozen_tensors_come_out_right(federate):
    first = arrays(mask=[0.1, 0.7], w=[1.0, 2.0], twin=[1.0, 2.0], count=np.array(4))
    options = {"frozen": "mask", "tied": {"twin": "w"}}
    keep_mask = altering(lambda _, content: content["arrays"].update(mask=first["mask"]))
    model, grid = federate(first, lambda node, _: node - 9, [keep_mask], **options)
    ours = wrap(model).start(grid, first, 2).arrays
    plain = Grid(model, grid.change, mods=[keep_mask], examples=EXAMPLES)
    assert_same(ours, strategies.FedAvg().start(plain, first, 2).arrays, atol=1e-2)
    assert ours["mask"].numpy().tolist() == [0.1, 0.7]


def test_the_mean_is_over_the_updates_that_were_included(federate):
    model, grid = federate(change=lambda node, _: node)
    grid.dies = lambda message: is_submit(message, 10)
    assert_same(wrap(model).start(grid, ZEROS, 2).arrays, arrays(w=[2 * 11.75] * 4))


def test_two_attempts_on_the_same_terms_make_one_round(federate):
    model, grid = federate(min_updates=3)
    losses = [10, 11]

    def lose_one(message):
        is_lost = bool(losses) and is_submit(message, losses[0])
        if is_submit(message, 12):
            losses.pop(0)
        return is_lost

    grid.lost = lose_one
    assert_same(wrap(model).start(grid, ZEROS, 2).arrays, arrays(w=np.ones(4)))


def test_a_round_that_another_run_has_filled_is_passed_over(federate, monkeypatch, caplog):
    model, grid = federate(change=lambda *_: 3)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(pruw.Conductor, "commit", lambda *_: sys.exit())
        wrap(model).start(grid, ZEROS, 1)
    grid.change = lambda *_: 1
    grid.lost = lambda message: message.metadata.dst_node_id == 12
    assert_same(wrap(model).start(grid, arrays(w=np.ones(4)), 2).arrays, arrays(w=[2.0] * 4))
    assert "updates of another run" in caplog.text


def test_sparse_updates_deliver_the_whole_step_in_time(federate):
    first, step = arrays(w=np.zeros(16)), np.arange(1.0, 17)
    model, grid = federate(first, lambda _, number: step * (number == 1), write_rate=0.25)
    assert_same(wrap(model).start(grid, first, 4).arrays, arrays(w=step), atol=1e-4)


def test_whole_cohorts_are_sampled(create):
    model = create(ZEROS, guarded=True)
    for nodes in (10, 11, 12), (13, 14, 15):
        config = enrolled(model, nodes, cohort=f"from-{nodes[0]}", cohort_size=3)
    grid = Grid(model, lambda *_: 1, examples=equal(*range(10, 16)), **config)
    result = wrap(model, strategies.FedAvg(fraction_train=0.5)).start(grid, ZEROS, 4)
    assert [own["pruw-included"] for own in result.train_metrics_clientapp.values()] == [3] * 4
    assert_same(result.arrays, arrays(w=[4.0] * 4))


@pytest.mark.filterwarnings("ignore:.*gets noise like any other")
def test_batch_norm_trains_unchanged_under_differential_privacy(federate):
    weights = {"bn.weight": np.ones(4), "bn.running_mean": np.zeros(4)}
    first = arrays(**weights, **{"bn.running_var": np.ones(4), "bn.num_batches_tracked": 0})
    budget = {"dp_epsilon": 50, "dp_delta": 1e-5, "dp_rounds": 2, "max_norm": 2}
    model, grid = federate(first, min_updates=3, **budget)
    assert wrap(model).start(grid, first, 2).train_metrics_clientapp[2]["pruw-included"] == 3


def test_a_server_that_gives_one_site_another_model_gets_no_round(federate):
    model, grid = federate(min_updates=3)

    def single_out(message):
        if message.metadata.dst_node_id == 12 and "pruw.model" in message.content:
            message.content["pruw.model"] = arrays(w=np.array([0, 0, 0, 1e-9]))

    grid.alter = single_out
    wrap(model).start(grid, ZEROS, 1)
    status = model.conductor.status()
    assert (status.version, status.staged) == (0, 2)


def test_a_site_takes_a_model_only_from_a_reader_and_may_refuse_that_too(federate):
    model, grid = federate()
    grid.alter = lambda message: message.content["pruw"].update(reader="0" * 64)
    with pytest.raises(pruw.TooFewUpdatesError, match="only a server with a reader's key"):
        wrap(model).start(grid, ZEROS, 2)
    grid.alter, grid.mods = lambda message: None, [PruwMod(server_model=False)]
    with pytest.raises(pruw.TooFewUpdatesError, match="takes only the nodes' model"):
        wrap(model).start(grid, ZEROS, 2)


@pytest.mark.parametrize("has_the_model", [True, False])
def test_a_server_cannot_slip_its_own_arrays_in_under_the_usual_name(federate, has_the_model):
    def swap(message):
        if "arrays-key" in message.content["pruw"]:
            message.content["pruw"]["arrays-key"] = "elsewhere"
            message.content["arrays"] = ZEROS

    model, grid = federate()
    grid.alter = swap
    strategy = wrap(model) if has_the_model else PruwFedAvg(model.keys / "conductor.key")
    with pytest.raises(pruw.TooFewUpdatesError, match="beside the model"):
        strategy.start(grid, ZEROS if has_the_model else None, 2)


def test_wrong_set_ups_are_explained(federate, model):
    with pytest.raises(pruw.InputError, match="rotate --guarded"):
        wrap(model)
    model, grid = federate()
    with pytest.raises(pruw.InputError, match="needs no PruwAggregation"):
        wrap(model, PruwFedAvg(model.keys / "conductor.key"))
    with pytest.raises(pruw.InputError, match="an instance"):
        wrap(model, strategies.FedAdam)
    grid.mods = []
    with pytest.raises(pruw.TooFewUpdatesError, match="arrays"):
        wrap(model).start(grid, ZEROS, 2)
    assert all(m.has_error() for m in grid.seen if m.metadata.dst_node_id not in EXAMPLES)
