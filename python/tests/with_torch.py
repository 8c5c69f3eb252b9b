"""State dicts, with real torch. `tests/run torch` runs these, since torch is a large install."""

import re
import subprocess
import sys
from pathlib import Path

import opacus
import pytest
import torch
from torch import nn

import pruw


def pull(model):
    trainer = model.trainer()
    trainer.sync()
    return trainer.state_dict()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_a_state_dict_comes_back_and_loads(create, dtype):
    net = nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3))
    net = net.to(dtype, memory_format=torch.channels_last)
    net.register_buffer("seen", torch.tensor([True, False]))
    net.register_buffer("empty", torch.empty(0, 2, dtype=dtype))
    net.register_buffer("scale", torch.tensor(2, dtype=dtype))
    pulled = pull(create(net.state_dict()))
    assert list(pulled) == list(net.state_dict())
    torch.testing.assert_close(pulled, dict(net.state_dict()), rtol=0, atol=2**-21)
    net.load_state_dict(pulled)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_tensors_that_require_grad_or_are_not_contiguous(create, dtype):
    leaf = nn.Parameter(torch.arange(6, dtype=dtype).view(2, 3))
    weights = {"leaf": leaf, "transposed": (leaf * 2).T, "wide": leaf[0].expand(4, 3)}
    model = create(weights)
    model.round((weights, 1))
    torch.testing.assert_close(pull(model), {name: 2 * value for name, value in weights.items()})


def test_tied_weights_are_found_and_trained_once(create):
    net = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9, bias=False))
    net[1].weight = net[0].weight
    model = create(net.state_dict())
    assert [info.tied_to for info in model.owner.key.tensors] == [None, "0.weight"]
    trainer = model.trainer()
    trainer.sync()
    net(torch.arange(9)).square().mean().backward()
    torch.optim.SGD(net.parameters(), lr=0.1).step()
    trainer.submit_trained(net.state_dict())
    model.conductor.commit()
    torch.testing.assert_close(pull(model), dict(net.state_dict()), rtol=0, atol=2**-20)


@pytest.mark.parametrize(
    "tensor",
    [
        torch.eye(2).to_sparse(),
        torch.ones(2, device="meta"),
        torch.ones(2, dtype=torch.float8_e4m3fn),
        torch.ones(2, dtype=torch.complex64),
    ],
)
def test_a_tensor_that_cannot_be_trained_is_named(create, tensor):
    with pytest.raises(pruw.TensorError, match=r'"odd".*convert it'):
        create({"odd": tensor})


def test_frozen_fp8_comes_back(create):
    weights = {"w": torch.ones(2), "base": torch.tensor([1.5, -448]).to(torch.float8_e4m3fn)}
    base = pull(create(weights, frozen="base"))["base"]
    assert (base.dtype, base.float().tolist()) == (torch.float8_e4m3fn, [1.5, -448])


@pytest.mark.parametrize("name", [None, "model", "state_dict", "model_state_dict"])
def test_the_remedy_for_a_pickle_works(create, tmp_path, name):
    net = nn.Linear(3, 2)
    saved = {name: net.state_dict(), "epoch": 3} if name else net.state_dict()
    torch.save(saved, tmp_path / "model.pt")
    with pytest.raises(pruw.CheckpointError, match="pickle") as caught:
        create(tmp_path / "model.pt")
    code = re.search(r'python -c "(.*)"', str(caught.value))[1]
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    net.load_state_dict(pull(create(tmp_path / "model.safetensors")))


@pytest.mark.parametrize(
    "wrap",
    [
        nn.DataParallel,
        opacus.GradSampleModule,
        torch.compile,
        lambda net: torch.compile(nn.DataParallel(net)),
        lambda net: nn.Sequential(torch.compile(net[0]), net[1]),
    ],
)
def test_a_wrapped_module_trains_the_model_of_the_plain_one(create, wrap):
    net = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
    model = create(net.state_dict())
    trainer = model.trainer()
    trainer.sync()
    wrapped = wrap(net)
    assert wrapped.state_dict().keys() != net.state_dict().keys()
    for parameter in wrapped.parameters():
        nn.init.normal_(parameter)
    trainer.submit_trained(wrapped.state_dict())
    model.conductor.commit()
    torch.testing.assert_close(pull(model), dict(net.state_dict()), rtol=0, atol=2**-20)


def test_state_dicts_in_a_dict_come_back_as_state_dicts(create):
    nets = {"generator": nn.Linear(3, 2), "critic": nn.BatchNorm1d(2)}
    states = {name: dict(net.state_dict()) for name, net in nets.items()}
    torch.testing.assert_close(pull(create(states)), states, rtol=0, atol=2**-21)


@pytest.mark.filterwarnings("ignore:.*gets noise like any other")
@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("frozen", [[], ["*.num_batches_tracked"], ["*.running_*"]])
def test_batchnorm_trains_unchanged_under_differential_privacy(create, frozen, guarded):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4))
    budget = {"dp_epsilon": 500, "dp_delta": 1e-5, "dp_rounds": 2, "max_norm": 0.5}
    model = create(net.state_dict(), guarded=guarded, min_updates=2, frozen=frozen, **budget)
    first = pull(model)
    trainers = [pruw.Trainer(key) for key in model.owner.enroll_all(["a", "b"])]
    for _ in range(2):
        for trainer in trainers:
            trainer.sync()
            net.load_state_dict(trainer.state_dict())
            net.zero_grad()
            (net(torch.randn(16, 3)) - 2).square().mean().backward()
            torch.optim.SGD(net.parameters(), lr=0.2).step()
            trainer.submit_trained(net.state_dict(), 0.5)
        assert len(model.conductor.commit().included) == 2
    last = pull(model)
    # Training moves each bias by 0.38, and the noise by about 0.04.
    assert (last["1.bias"] - first["1.bias"]).min() > 0.15
    assert last["1.num_batches_tracked"] == 0


def run_example(name):
    """What it printed, and its last accuracy in percent."""
    example = Path(__file__).parents[2] / "examples/pytorch" / name
    output = subprocess.check_output([sys.executable, example], text=True)
    print(output)
    return output, float(re.findall(r"accuracy ([\d.]+)%", output)[-1])


def test_the_batchnorm_example_learns():
    output, accuracy = run_example("batchnorm.py")
    assert accuracy > 90
    assert min(map(float, re.findall(r"least variance (\S+)", output))) > 0


def test_the_opacus_example_learns_within_its_budget():
    output, accuracy = run_example("private_records.py")
    assert accuracy > 75
    spent = [float(epsilon) for epsilon in re.findall(r"epsilon (\S+)", output)]
    assert spent == sorted(set(spent))
    assert 7.5 < spent[-1] <= 8
