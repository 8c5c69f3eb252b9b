"""Ways of training that need care: outer momentum, solvers, noise on BatchNorm, and new tensors."""

import runpy
import warnings
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest

import pruw


def test_the_diloco_example_takes_the_steps_of_one_outer_optimiser(cluster, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/diloco.py"))
    shards = example["draw_shards"]()
    central, outer = np.zeros(example["FEATURES"]), example["Nesterov"]()
    for _ in range(example["ROUNDS"]):
        central += outer.step(sum(shard.share * shard.change(central) for shard in shards))
    weights = example["train"](cluster, shards, tmp_path)
    np.testing.assert_allclose(weights, central, rtol=0, atol=1e-5)
    assert sum(shard.share * shard.loss(weights) for shard in shards) < 0.012


def test_a_solver_is_damped_if_it_asks(create):
    target = np.random.default_rng(0).normal(size=400)
    model = create({"w": np.zeros(400)}, write_rate=0.125)
    trainer = model.trainer()
    with pytest.warns(pruw.PruwWarning, match="damped from now on") as caught:
        for _ in range(40):
            trainer.sync()
            trainer.submit_trained({"w": target}, damp=True)
            model.conductor.commit()
    assert len(caught) == 1
    assert np.linalg.norm(model.pull()["w"] - target) < 0.1 * np.linalg.norm(target)


def test_a_receipt_tells_the_length_that_was_sent(model):
    trainer = model.trainer()
    receipt = trainer.submit({"w": [3, 0, 4, 0]}, 0.5)
    assert receipt.norm == 2.5
    assert trainer.in_flight == [receipt]


def batch_norm(change=0):
    return {
        "bn.weight": np.ones(8, "f4") + change,
        "bn.running_mean": np.zeros(8, "f4") + change,
        "bn.running_var": np.ones(8, "f4") + change,
        "bn.num_batches_tracked": np.array(10 * (change != 0)),
    }


@pytest.mark.parametrize("frozen", [[], ["*.num_batches_tracked"], ["*.running_*"]])
def test_batch_norm_trains_unchanged_under_differential_privacy(create, frozen):
    budget = {"dp_epsilon": 50, "dp_delta": 1e-5, "dp_rounds": 1, "max_norm": 0.5}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gets noise like any other")
        model = create(batch_norm(), min_updates=2, frozen=frozen, **budget)
    for name in ("a", "b"):
        trainer = pruw.Trainer(model.owner.enroll(name))
        trainer.sync()
        trainer.submit_trained(batch_norm(0.125), 0.5)
    assert len(model.conductor.commit().included) == 2
    pulled = model.pull()
    assert pulled["bn.num_batches_tracked"] == 0
    assert (pulled["bn.weight"] != 1).any()
    assert (pulled["bn.running_var"] == 1).all() == (frozen == ["*.running_*"])


def test_a_change_to_a_frozen_weight_is_still_refused(create):
    trainer = create(batch_norm(), frozen="bn.weight").trainer()
    trainer.sync()
    with pytest.raises(pruw.TensorError, match="is frozen"):
        trainer.submit_trained(batch_norm(0.125))


def test_a_rotation_takes_new_tensors(create, tmp_path):
    model = create({"head": np.ones((5, 2), "f4")})
    model.owner.enroll("site")
    grown = {"head": np.ones((7, 2), "f4"), "base": np.array([1.5, -448], ml_dtypes.float8_e4m3fn)}
    model.owner.rotate(tmp_path / "new", weights=grown, frozen="base")
    trainer = pruw.Trainer(tmp_path / "new/enrolled/site.key")
    trainer.sync()
    for name, array in trainer.weights().items():
        assert (array.dtype, array.tolist()) == (grown[name].dtype, grown[name].tolist())


def test_a_partial_read_leaves_out_what_is_out_of_range(create):
    model = create({"w": np.ones(2), "table": np.zeros(2, "u1")})
    model.trainer().submit({"table": [-1, 0]})
    model.conductor.commit()
    trainer = model.trainer()
    trainer.sync()
    with pytest.raises(pruw.TensorError, match="partial"):
        trainer.weights()
    with pytest.warns(pruw.PruwWarning, match='"table".*left out'):
        assert list(trainer.weights(partial=True)) == ["w"]
