"""Published checkpoints, fetched from Hugging Face by name. `tests/run torch` runs these.

timm/resnet18.a1_in1k is from timm, and all-MiniLM-L6-v2 from sentence-transformers.
"""

import subprocess
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch

import pruw

RESNET = "timm/resnet18.a1_in1k"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def fetch(name):
    return Path(huggingface_hub.hf_hub_download(name, "model.safetensors"))


def save_in_shards(arrays, folder):
    """As `save_pretrained` does."""
    folder.mkdir(exist_ok=True)
    tensors = safetensors.torch.load(safetensors.numpy.save(arrays))
    huggingface_hub.save_torch_state_dict(tensors, folder, max_shard_size="20MB")
    assert len(list(folder.glob("*-of-*.safetensors"))) > 1


def sparse_change(rng, array):
    """Changes in a 250th of the values, which an update of 1% of the subpackets can hold."""
    changed = rng.random(array.shape) < 0.004
    return (np.abs(rng.normal(0, 0.01, array.shape)) * changed).astype("f4")


@pytest.mark.parametrize(("name", "in_shards"), [(RESNET, True), (MINILM, False)])
def test_a_checkpoint_goes_through_the_command_line_to_one_step(cluster, tmp_path, name, in_shards):
    def command(line):
        subprocess.run([sys.executable, "-m", "pruw", *line.split()], cwd=tmp_path, check=True)

    source = fetch(name)
    weights = safetensors.numpy.load_file(source)
    if in_shards:
        save_in_shards(weights, tmp_path / "in")
    else:
        (tmp_path / "in").symlink_to(source.parent)
    rng = np.random.default_rng(0)
    floats = {name: array for name, array in weights.items() if array.dtype.kind == "f"}
    deltas = [{name: sparse_change(rng, array) for name, array in floats.items()} for _ in range(2)]
    model = name.rpartition("/")[2]
    command(
        f"create {model} --cluster {cluster.file} --weights in --out . --scheme direct --spare 1"
    )
    for delta, path in zip(deltas, ["delta", "delta/model.safetensors.index.json"], strict=True):
        save_in_shards(delta, tmp_path / "delta")
        command(f"push --key trainer.key --delta {path} --weight 0.5")
    command("commit --key conductor.key")
    command("pull --key trainer.key --out out.safetensors")

    pulled = pruw.load(tmp_path / "out.safetensors")
    assert pulled.metadata == pruw.load(tmp_path / "in").metadata
    assert pulled.keys() == weights.keys()
    worst = 0
    for info in pruw.Key.load(tmp_path / "trainer.key").tensors:
        before, found = weights[info.name], pulled[info.name]
        assert info.always == (".running_" in info.name)
        assert (found.dtype, found.shape) == (before.dtype, before.shape)
        changes = [delta.get(info.name, np.zeros(1)).astype("f8") / 2 for delta in deltas]
        error = np.abs(found - (before + sum(changes))) / info.step
        # Half a step is lost in the initial value and in each update, and f32 rounds once more.
        roundings = (
            1 + sum(change != 0 for change in changes) + np.abs(np.spacing(found)) / info.step
        )
        assert np.all(error <= roundings / 2), info.name
        worst = max(worst, error.max())
    print(f"{name}: largest error {worst:.3f} steps")


@pytest.mark.parametrize("counters", [True, False], ids=["as PyTorch lists", "as Keras lists"])
def test_the_statistics_of_a_trained_resnet_are_found_without_their_names(create, counters):
    weights = safetensors.numpy.load_file(fetch(RESNET))
    # The file sorts by name, where a module lists each layer's tensors in this order.
    kinds = ["weight", "bias", "running_mean", "running_var", "num_batches_tracked"]
    parts = [name.rsplit(".", 1) for name in weights if counters or kinds[-1] not in name]
    parts.sort(key=lambda part: (part[0], kinds.index(part[1])))
    names = [".".join(part) for part in parts]
    model = create([weights[name] for name in names], write_rate=0.01)
    found = [name for name, info in zip(names, model.owner.key.tensors, strict=True) if info.always]
    assert found == [name for name in names if ".running_" in name]
    assert len(found) == 40
