"""Checkpoints as they really are, through real nodes."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

import pruw

STEP = 2.0**-21
INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
DTYPES = [np.dtype(dtype) for dtype in ("f8", "f4", "f2", ml_dtypes.bfloat16, "?", *INTEGERS)]


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, array in expected.items():
        assert (found[name].dtype.name, found[name].shape) == (array.dtype.name, array.shape)
        assert_array_equal(found[name].astype("f8"), array.astype("f8"))


def zoo():
    arrays = {dtype.name: np.arange(6).reshape(2, 3).astype(dtype) for dtype in DTYPES}
    odd = {"z 0-d": np.array(7), "": np.zeros((0, 3), "f4"), "é/模型.0": np.array(1.5, "f4")}
    return odd | arrays


def test_every_dtype_shape_and_name_comes_back_and_trains(create):
    weights = zoo()
    model = create(weights)
    assert_same(model.pull(), weights)
    trained = {name: np.array(array + (name != "bool") * 2) for name, array in weights.items()}
    backwards = dict(reversed(pruw.delta(trained, weights).items()))
    model.round((backwards, 0.25), (backwards, 0.75))
    assert_same(model.pull(), {name: trained[name].astype(weights[name].dtype) for name in weights})


@pytest.mark.parametrize(
    "view",
    [
        np.asfortranarray,
        lambda array: array.astype(">f4"),
        lambda array: array.T,
        lambda array: array[::-1, ::2],
        lambda array: np.broadcast_to(array[0], (5, 4)),
    ],
)
@pytest.mark.parametrize("save", [None, np.savez, np.savez_compressed])
def test_layout_in_memory_does_not_matter(create, tmp_path, view, save):
    array = view(np.arange(12, dtype="f4").reshape(3, 4))
    weights = {"w": array}
    if save:
        save(weights := tmp_path / "w.npz", w=array)
    model = create(weights)
    model.round((weights, 1))
    assert_same(model.pull(), {"w": 2 * array})


def test_files_agree_with_their_own_libraries(create, tmp_path):
    weights = {name: array for name, array in zoo().items() if name != "bfloat16"}
    safetensors.numpy.save_file(weights, tmp_path / "in.safetensors", {"format": "pt"})
    pulled = create(tmp_path / "in.safetensors").pull()
    assert pulled.metadata == {"format": "pt"}
    assert all(array.flags.writeable for array in pulled.values())
    pruw.save(pulled, tmp_path / "out.safetensors")
    pruw.save(pulled, tmp_path / "out.npz")
    with safetensors.safe_open(tmp_path / "out.safetensors", "np") as file:
        assert file.metadata() == {"format": "pt"}
        assert_same({name: file.get_tensor(name) for name in weights}, weights)
    with np.load(tmp_path / "out.npz") as file:
        assert_same({name: file[name] for name in weights}, weights)


def test_batchnorm_with_very_unequal_trainers(create):
    weights = {
        "weight": np.full(8, 0.01, "f4"),
        "running_var": np.full(2, 30_000, "f4"),
        "num_batches_tracked": np.array(100),
    }
    model = create(weights)
    large = {"weight": np.full(8, 1e-4), "running_var": [500, -500], "num_batches_tracked": 600}
    small = {"weight": np.full(8, 0.6), "running_var": [6001, 0], "num_batches_tracked": 1}
    model.round((large, 60_000 / 60_010), (small, 10 / 60_010))
    pulled = model.pull()
    for name, error in [("weight", 2 * STEP), ("running_var", 0.005)]:
        mean = np.average([large[name], small[name]], axis=0, weights=[60_000, 10])
        assert_allclose(pulled[name], weights[name] + mean, rtol=0, atol=error)
    assert_same({"n": pulled["num_batches_tracked"]}, {"n": np.array(700)})


def test_statistics_go_into_every_update(create):
    weights = {"w": np.zeros(14), "bn.running_var": np.ones(1), "ema": np.ones(1)}
    model = create(weights, scheme="case1", write_rate=0.25, always="ema")
    assert [info.always for info in model.owner.key.tensors] == [False, True, True]
    model.round(({"w": np.ones(14), "bn.running_var": [-0.25], "ema": [0.25]}, 1))
    assert [array.sum() for array in model.pull().values()] == [2, 0.75, 1.25]


def test_the_mean_of_two_thousand_trainers_is_accurate(create):
    mean = np.array([4e-4, -3e-4, 0.01, 100])
    with pruw.LocalCluster(2) as cluster, ThreadPoolExecutor(8) as pool:
        model = create({"w": np.zeros(4)}, on=cluster)
        deltas = [{"w": mean * spread} for spread in (0.9, 1.1)] * 1000
        list(pool.map(lambda delta: model.trainer().submit(delta, 1 / 2000), deltas))
        assert len(model.conductor.commit().included) == 2000
        # Seven standard deviations of unbiased rounding.
        assert_allclose(model.pull()["w"], mean, rtol=0, atol=7 * 2000**0.5 * STEP / 2)


def test_a_count_given_as_the_weight_is_pointed_out(model):
    with pytest.raises(pruw.TensorError, match="share of the round's examples"):
        model.trainer().submit({"w": np.full(4, 0.01)}, 60_000)
    with pytest.warns(pruw.PruwWarning, match="share of the round's examples"):
        model.trainer().submit({"w": np.full(4, 0.01)}, 10)


def test_values_far_above_eight(create):
    model = create({"w": np.array([9, -100, 5000], "f4")})
    model.round(({"w": [20, -900, 3000.5]}, 0.5), ({"w": [10, -100, 1000.5]}, 0.5))
    assert model.pull()["w"].tolist() == [24, -600, 7000.5]


@pytest.mark.parametrize("lowest", [-np.inf, np.finfo("f4").min])
def test_a_mask_is_refused_until_frozen_and_then_comes_back(create, lowest):
    weights = {"w": np.ones(2, "f4"), "attn.mask": np.array([0, lowest, -0.0], "f4")}
    with pytest.raises(pruw.TensorError, match="frozen") as caught:
        create(weights)
    assert caught.value.tensor == "attn.mask"
    model = create(weights, frozen="*.mask")
    trainer = model.trainer()
    trainer.sync()
    trainer.submit_trained({**trainer.weights(), "w": [2, 2]})
    trainer.submit({"w": [1, 1]})
    with pytest.raises(pruw.TensorError, match=r"attn.mask.*leave it out"):
        trainer.submit({"attn.mask": [1, 0, 0]})
    model.conductor.commit()
    pulled = model.pull()
    assert pulled["attn.mask"].tobytes() == weights["attn.mask"].tobytes()
    assert pulled["w"].tolist() == [3, 3]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_an_update_that_is_no_number_in_range_changes_nothing(model, bad):
    trainer = model.trainer()
    with pytest.raises(pruw.TensorError, match='"w"') as caught:
        trainer.submit({"w": [1, bad, 1, 1]})
    assert not caught.value.unsent and model.conductor.status().staged == 0
    trainer.submit({"w": [1, 2, 3, 4]})
    model.conductor.commit()
    assert model.pull()["w"].tolist() == [1, 2, 3, 4]


def test_a_creeping_sum_warns_then_is_refused_then_is_widened(model, tmp_path):
    step = ({"w": np.full(4, 15)}, 1)
    for _ in range(9):
        model.round(step)
    with pytest.warns(pruw.PruwWarning, match=r'"w" has used over half.*rotate'):
        for _ in range(8):
            model.round(step)
        with pytest.raises(pruw.TensorError, match=r"past its range.*rotate"):
            model.round(step)
    model.owner = model.owner.rotate(tmp_path / "wider", ranges={"w": 4096})
    model.conductor = pruw.Conductor(model.owner.key)
    model.round(step)
    assert model.pull()["w"].tolist() == [270] * 4


def test_arrays_that_are_one_are_tied_and_stay_equal(create):
    embed = np.random.default_rng(0).normal(size=(6, 5)).astype("f4")
    weights = {"embed": embed, "row": embed[0], "head": embed[:]}
    model = create(weights, write_rate=0.2)
    assert [info.tied_to for info in model.owner.key.tensors] == [None, None, "embed"]
    model.round(({"embed": embed, "head": embed}, 1), ({"head": -embed / 2}, 1))
    pulled = model.pull()
    assert_array_equal(pulled["embed"], pulled["head"])
    assert np.abs(pulled["embed"] - embed).max() > 0.1
    with pytest.raises(pruw.TensorError, match='"head" is tied to "embed"'):
        model.trainer().submit({"embed": embed, "head": 2 * embed})
    with pytest.warns(pruw.PruwWarning, match='"head" equals "embed"'):
        assert all(info.step for info in create(weights, tied={}).owner.key.tensors)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"z": np.ones(2, "c8")}, '"z" has the dtype complex64'),
        ({"s": ["a"]}, '"s" has the dtype <U1'),
        ({"none": None}, '"none" has the dtype object'),
        ({"ragged": [[1], [1, 2]]}, '"ragged" is a list'),
        ({"model": {"w": [1]}, "epoch": 3}, '"model" is a dict itself'),
        ({0: [1]}, "named by a string"),
        (np.ones(2), "by name or in a list"),
        ({"a.b": [1], "a": {"b": [1]}}, '"a.b" is the name of two paths'),
        ({"a": {"b": None}}, '"a.b" has the dtype object'),
        ({}, "no value to train"),
    ],
)
def test_what_is_no_tensor_is_named(create, weights, message):
    with pytest.raises(pruw.InputError, match=message):
        create(weights)


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_wrong_file_is_called_what_it_is_and_never_run(create, model, tmp_path):
    pruw.save(zoo(), tmp_path / "whole.safetensors")
    files = {
        "pickle": pickle.dumps(Trap(tmp_path / "ran")),
        "git lfs pull": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n",
        "truncated": (tmp_path / "whole.safetensors").read_bytes()[:-3],
    }
    for message, content in files.items():
        (path := tmp_path / "model.bin").write_bytes(content)
        for use in (create, pruw.load, model.trainer().submit):
            with pytest.raises(pruw.CheckpointError, match=message):
                use(path)
    assert not (tmp_path / "ran").exists()
