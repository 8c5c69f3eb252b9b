"""Weights as Keras and Flax hold them, trained for real. `tests/run torch` runs these."""

import re
import subprocess
import sys

import flax.linen as nn
import jax
import keras
import numpy as np
import pytest

import pruw

IMAGES = np.random.default_rng(0).normal(0, 0.1, (32, 8, 8, 1)).astype("f4")
LABELS = (IMAGES.mean((1, 2)) > 0).astype("f4")
OPTIONS = {"write_rate": 0.05}


def statistics(model):
    return [info.name for info in model.owner.key.tensors if info.always]


# Without an offset, a new layer's bias and scale look just like another mean and variance.
@pytest.mark.parametrize(
    ("layer", "mistaken"), [({}, []), ({"scale": False}, []), ({"center": False}, [1, 2])]
)
def test_a_keras_list_trains_and_its_variance_follows_the_trainers(create, layer, mistaken):
    net = keras.Sequential(
        [
            keras.Input((8, 8, 1)),
            keras.layers.Conv2D(4, 3),
            keras.layers.BatchNormalization(momentum=0.5, **layer),
            keras.layers.Flatten(),
            keras.layers.Dense(8),
            keras.layers.LayerNormalization(),
            keras.layers.Dense(1),
        ]
    )
    net.compile("adam", "mse")
    model = create(net.get_weights(), **OPTIONS)
    places = [place for place, weight in enumerate(net.weights) if "moving" in weight.name]
    assert statistics(model) == [str(place) for place in mistaken + places]
    trainer = model.trainer()
    trainer.sync()
    for _ in range(4):
        net.set_weights(trainer.weights())
        net.fit(IMAGES, LABELS, batch_size=16, verbose=0)
        trainer.submit_trained(net.get_weights())
        model.conductor.commit()
        trainer.sync()
    found, own = trainer.weights()[places[1]], net.get_weights()[places[1]]
    np.testing.assert_allclose(found, own, rtol=0, atol=2**-20)
    assert 0 < found.min() <= found.max() < 0.1


def test_the_remedy_for_a_keras_file_works(create, tmp_path):
    net = keras.Sequential([keras.Input((3,)), keras.layers.Dense(2)])
    net.save(tmp_path / "model.keras")
    with pytest.raises(pruw.CheckpointError, match="keras file") as caught:
        create(tmp_path / "model.keras")
    code = re.search(r'python -c "(.*)"', str(caught.value))[1]
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    pulled = create(tmp_path / "model.npz").pull()
    np.testing.assert_allclose(pulled["arr_0"], net.get_weights()[0], rtol=0, atol=2**-20)


class Net(nn.Module):
    @nn.compact
    def __call__(self, images):
        features = nn.BatchNorm(use_running_average=False, momentum=0.5)(nn.Conv(4, (3, 3))(images))
        return nn.Dense(8)(features.reshape(len(images), -1))


def test_a_flax_tree_trains_and_keeps_its_structure(create):
    variables = Net().init(jax.random.key(0), IMAGES)
    model = create(variables, **OPTIONS)
    assert statistics(model) == ["batch_stats.BatchNorm_0.mean", "batch_stats.BatchNorm_0.var"]
    trainer = model.trainer()
    trainer.sync()
    before = trainer.weights()
    assert jax.tree.structure(before) == jax.tree.structure(variables)
    _, changed = Net().apply(before, IMAGES, mutable=["batch_stats"])
    after = {"params": jax.tree.map(lambda value: value + 1, before["params"]), **changed}
    trainer.submit(jax.tree.map(lambda new, old: new - old, after, before))
    model.conductor.commit()
    found, own = (tree["batch_stats"]["BatchNorm_0"]["var"] for tree in (model.pull(), after))
    np.testing.assert_allclose(found, own, rtol=0, atol=2**-20)
    assert found.max() < 0.6
