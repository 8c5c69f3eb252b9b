"""What a run gives back: the model to a server that may read it, right means, or an error."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from flower_lab import Grid, altering, arrays, start
from flwr.app import MetricRecord
from flwr.serverapp.strategy import FedAvg

import pruw
from pruw.flower import PruwFedAvg, PruwMod
from pruw.flower._fit import TESTED_FLOWER, check_version

EQUAL = {10: 1, 11: 1, 12: 1}


def total(_, model):
    return MetricRecord({"sum": float(model["w"].numpy().sum())})


def reading(model, cls=PruwFedAvg):
    return cls(model.keys / "conductor.key", reader_key=model.keys / "trainer.key")


def test_a_server_with_a_readers_key_evaluates_saves_and_resumes(create):
    first = arrays(w=np.linspace(0, 1, 4))
    model = create(first)
    result = reading(model).start(Grid(model, lambda node, _: node), first, 2, evaluate_fn=total)
    dense = FedAvg().start(Grid(model, lambda node, _: node, mods=[]), first, 2, evaluate_fn=total)
    np.testing.assert_allclose(result.arrays["w"].numpy(), dense.arrays["w"].numpy(), atol=1e-5)
    for number in range(3):
        expected = dense.evaluate_metrics_serverapp[number]["sum"]
        assert result.evaluate_metrics_serverapp[number]["sum"] == pytest.approx(expected)

    grid = Grid(model, lambda *_: 1)
    for other in (first, arrays(w=np.zeros(5)), arrays(v=np.zeros(4))):
        with pytest.raises(pruw.InputError, match="rotate --weights"):
            reading(model).start(grid, other, 1)
    assert not grid.seen
    resumed = reading(model).start(grid, result.arrays, 1).arrays["w"].numpy()
    np.testing.assert_allclose(resumed, dense.arrays["w"].numpy() + 1, atol=1e-5)
    assert reading(model).start(grid, num_rounds=0).arrays["w"].numpy().tolist() == list(resumed)


def test_a_subclass_that_changes_the_model_on_the_server_is_refused(model):
    class Halving(PruwFedAvg):
        def aggregate_train(self, *args):
            result, metrics = super().aggregate_train(*args)
            return arrays(w=result["w"].numpy() / 2), metrics

    with pytest.raises(pruw.InputError, match="do not change it"):
        reading(model, Halving).start(Grid(model, lambda *_: 1), num_rounds=2)


def test_a_readers_key_must_be_a_trainers_and_of_this_model(create, model):
    with pytest.raises(pruw.AccessError, match="not the owner key"):
        PruwFedAvg(model.keys / "conductor.key", model.keys / "owner.key")
    with pytest.raises(pruw.InputError, match="not for the model"):
        PruwFedAvg(model.keys / "conductor.key", create({"w": np.zeros(4)}).keys / "trainer.key")


def test_a_run_that_commits_nothing_raises_with_the_reason(create, model, caplog):
    with pytest.raises(pruw.TooFewUpdatesError, match=r"3 time.*submit: pruw refused a tensor"):
        start(model, Grid(model, lambda *_: 236_000, examples=EQUAL))
    assert "--range 'w=1048576'" in caplog.text
    with pytest.raises(pruw.TooFewUpdatesError, match="no site replied"):
        start(model, Grid(model, lambda *_: 1, lost=lambda _: True), rounds=2)
    with pytest.raises(pruw.TooFewUpdatesError, match="no trainer key"):
        start(model, Grid(model, lambda *_: 1, **{"pruw-key": ""}), rounds=2)
    strict = create({"w": np.zeros(4)}, min_updates=4)
    with pytest.raises(pruw.TooFewUpdatesError, match="fewer than 4 sites"):
        start(strict, Grid(strict, lambda *_: 1), rounds=2)
    assert "no round of this run" not in caplog.text
    start(strict, Grid(strict, lambda *_: 1))
    assert "no round of this run" in caplog.text
    assert start(model, Grid(model, lambda *_: 1), fraction_train=0).evaluate_metrics_clientapp


def test_a_metric_is_the_mean_over_the_sites_that_report_it(model):
    def report(node, content):
        content["metrics"].update(
            {10: {"val-acc": 0.9}, 11: {"f1": [0.2]}, 12: {"f1": [0.6]}}[node]
        )

    mods = [PruwMod(), altering(report)]
    grid = Grid(model, lambda *_: 1, mods=mods, examples={10: 1, 11: 1, 12: 3})
    metrics = start(model, grid).train_metrics_clientapp[1]
    assert [metrics["val-acc"], *metrics["f1"], metrics["loss"]] == pytest.approx([0.9, 0.5, 1])


def test_sites_must_return_the_same_tensors(create):
    model = create({name: np.zeros(2) for name in ("head10", "head11", "head12")})

    def keep(choose):
        def change(node, content):
            content["arrays"] = arrays(**{choose(node): np.ones(2)})

        return Grid(model, lambda *_: 1, mods=[PruwMod(), altering(change)], examples=EQUAL)

    with pytest.raises(pruw.InputError, match="nodes 10 and 11 reply to train with different"):
        start(model, keep(lambda node: f"head{node}"))
    assert model.conductor.status().staged == 0
    start(model, keep(lambda node: "head10" if node == 10 else "module.head10"))
    np.testing.assert_allclose(list(model.pull().values()), [[1, 1], [0, 0], [0, 0]], atol=1e-5)


def test_a_mod_damps_a_solver_if_it_is_told_to(create):
    target = np.random.default_rng(0).normal(size=100)
    model = create({"w": np.zeros(100)}, write_rate=0.25)

    def solve(_, content):
        content["arrays"] = arrays(w=target)

    grid = Grid(model, lambda *_: 0, mods=[PruwMod(damp=True), altering(solve)], examples={10: 1})
    options = {"fraction_evaluate": 0, "min_train_nodes": 1, "min_available_nodes": 1}
    with pytest.warns(pruw.PruwWarning, match="damped from now on"):
        start(model, grid, rounds=20, **options)
    assert np.linalg.norm(model.pull()["w"] - target) < 0.15 * np.linalg.norm(target)


@pytest.mark.filterwarnings("ignore:.*gets noise like any other")
def test_batch_norm_trains_unchanged_under_differential_privacy(create, tmp_path):
    weights = {"bn.weight": np.ones(4), "bn.running_mean": np.zeros(4)}
    weights |= {"bn.running_var": np.ones(4), "bn.num_batches_tracked": np.array([0])}
    budget = {"dp_epsilon": 50, "dp_delta": 1e-5, "dp_rounds": 1, "max_norm": 2}
    model = create(weights, min_updates=3, **budget)
    for node in EQUAL:
        model.owner.enroll(f"site-{node}").save(tmp_path / f"{node}.key")
    config = {"pruw-key": str(tmp_path / "{partition-id}.key")}
    grid = Grid(model, lambda *_: 1, examples=EQUAL, **config)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 3


def test_the_pin_is_the_tested_flower_and_another_gets_a_warning():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["flower"] == [f"flwr=={TESTED_FLOWER}.*"]
    with pytest.warns(pruw.PruwWarning, match="tested only with"):
        check_version("1.420.0")
