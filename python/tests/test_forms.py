"""Lists, trees and wrapped names, through real nodes."""

import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

import pruw


def array(*shape, value=1.0):
    return np.full(shape, value, "f4")


def outline(tree):
    """A tree as something that compares its types, keys, order and values."""
    if isinstance(tree, dict):
        return dict, [(key, outline(child)) for key, child in tree.items()]
    if isinstance(tree, list | tuple):
        return type(tree), [outline(child) for child in tree]
    return tree.dtype.name, tree.shape, tree.tolist()


def times(factor, tree):
    if isinstance(tree, dict):
        return {key: times(factor, child) for key, child in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(times(factor, child) for child in tree)
    return np.array(tree * factor, tree.dtype)


def random_tree(rng, depth):
    kind = rng.integers(4) if depth else 0
    if kind == 0:
        return np.array(rng.integers(-8, 8, rng.integers(1, 3, rng.integers(3))), "f4")
    children = [random_tree(rng, depth - 1) for _ in range(rng.integers(4))]
    if kind == 1:
        keys = rng.permutation(4)
        return {["z", "a/b", "", 7][key]: child for key, child in zip(keys, children, strict=False)}
    return children if kind == 2 else tuple(children)


FORMS = {
    "keras": [array(2, 3), array(3), array(3, value=-2), np.array(5)],
    "eleven of a shape": [array(2, value=-place) for place in range(11)],
    "stax": [(array(2, 3), array(3)), (), (array(3, 1), array(1))],
    "flax": {"params": {"Dense_0": {"kernel": array(2, 3), "bias": array(3)}}, "unused": {}},
    "lists in a dict": {"weights": [array(2, 3), array(3, 1)], "biases": [array(3), array(3)]},
    "numbered layers": {"layers": {1: {"w": array(2)}, 0: {"w": array(2, value=3)}}},
    "numbered names": {"1": array(2), "0": array(3)},
}


@pytest.mark.parametrize("weights", FORMS.values(), ids=FORMS)
def test_weights_come_back_in_their_form_and_train(create, weights):
    model = create(weights)
    assert outline(model.pull()) == outline(weights)
    trainer = model.trainer()
    trainer.sync()
    trainer.submit_trained(times(3, trainer.weights()), 0.5)
    trainer.submit(pruw.delta(times(5, weights), weights), 0.5)
    model.conductor.commit()
    assert outline(model.pull()) == outline(times(4, weights))


def test_random_trees_survive_a_file_and_a_difference(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(200):
        tree = [random_tree(rng, 4)]
        pruw.save(tree, tmp_path / "tree")
        assert outline(pruw.load(tmp_path / "tree")) == outline(tree)
        assert outline(pruw.delta(times(3, tree), tmp_path / "tree")) == outline(times(2, tree))


def test_a_tree_has_names_for_options_parts_and_the_command_line(create, tmp_path):
    shared = array(2, 2)
    weights = {"net": {"in": shared, "out": shared, "mask": array(2)}, "b": [array(1), array(1)]}
    model = create(weights, frozen="*.mask")
    model.round(({"b": [array(1), array(1, value=2)]}, 1), ({"net.in": shared}, 1))
    changed = {"in": 2 * shared, "out": 2 * shared, "mask": array(2)}
    expected = {"net": changed, "b": [array(1, value=2), array(1, value=3)]}
    model.owner = model.owner.rotate(tmp_path / "new")
    assert outline(model.pull()) == outline(expected)

    pull = [sys.executable, "-m", "pruw", "pull", "--key", "new/trainer.key", "--out", "out"]
    subprocess.run(pull, cwd=tmp_path, check=True)
    assert outline(pruw.load(tmp_path / "out")) == outline(expected)
    flat = pruw.load(tmp_path / "out", flat=True)
    assert (list(flat), flat.metadata) == (["net.in", "net.out", "net.mask", "b.0", "b.1"], {})


def test_a_form_that_does_not_fit_its_file_hides_no_tensor(tmp_path):
    pruw.save([array(1), array(2)], tmp_path / "list")
    with safetensors.safe_open(tmp_path / "list", "np") as file:
        metadata = file.metadata()
    for names, form in [("0", metadata), ("012", metadata), ("01", dict.fromkeys(metadata, "["))]:
        safetensors.numpy.save_file({name: array(1) for name in names}, tmp_path / "other", form)
        assert sorted(pruw.load(tmp_path / "other")) == list(names)


def test_arrays_of_one_shape_in_a_flat_dict_are_one_tensor(create):
    model = create({"w": [array(2), array(2)]})
    model.round(({"w": [array(2), array(2, value=2)]}, 1))
    assert model.pull()["w"].tolist() == [[2, 2], [3, 3]]


def test_a_list_is_matched_by_place_only_where_that_is_certain(create, tmp_path):
    np.savez(tmp_path / "keras.npz", array(2), array(2))
    for weights in (tmp_path / "keras.npz", {"1": array(2), "0": array(2)}, [array(2), array(2)]):
        model = create(weights)
        with pytest.raises(pruw.TensorError, match="missing from a list of 1"):
            model.trainer().submit([array(2)])
        model.round(([array(2), array(2, value=2)], 1), ({"1": array(2)}, 1))
        trainer = model.trainer()
        trainer.sync()
        assert [values[0] for _, values in sorted(trainer.weights(flat=True).items())] == [2, 4]
    with pytest.raises(pruw.TensorError, match="give them by name"):
        create({"weight": array(2), "bias": array(2)}).trainer().submit([array(2), array(2)])


@pytest.mark.parametrize("prefix", ["module.", "_module.", "_orig_mod.", "module._orig_mod."])
def test_a_wrappers_prefix_is_matched_on_either_side(create, prefix):
    for created, given in [("", prefix), (prefix, ""), ("_module.", prefix)]:
        model = create({f"{created}fc.weight": array(2), f"{created}fc.bias": array(2)})
        trainer = model.trainer()
        trainer.sync()
        trainer.submit_trained({f"{given}fc.weight": array(2, value=5)})
        trainer.submit({f"{given}fc.bias": array(2)})
        model.conductor.commit()
        pulled = {name: values[0] for name, values in model.pull().items()}
        assert pulled == {f"{created}fc.weight": 5, f"{created}fc.bias": 2}
