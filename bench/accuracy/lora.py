"""A LoRA fine-tune of Hugging Face's distilgpt2 on Python's language reference.

The text is the one that `help()` shows, from the standard library. To make a run take seconds on
one core, only the last block is adapted, what the blocks before it give is computed once, and the
model chooses among the tokens that occur in the text.
"""

from functools import cache, partial
from pydoc_data.topics import topics

import torch
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from .task import Task, Weights, copy_of

MODEL = "distilbert/distilgpt2"
TOPICS = ["assignment", "formatstrings", "string-methods", "debugger"]
"""One for each trainer."""
LAYERS = ["attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj"]
RANK = 12
SCALE = 2.0
TOKENS = 32
"""In a passage."""
PASSAGES = 40
"""Of each topic."""
TEST_PASSAGES = 8
BATCH = 2


class _LastBlock:
    """The end of the network, with its input for every passage of every topic."""

    def __init__(self) -> None:
        tokenizer = AutoTokenizer.from_pretrained(MODEL)
        network = AutoModelForCausalLM.from_pretrained(MODEL).transformer
        network.eval().requires_grad_(False)
        texts = [" ".join(topics[topic].split()) for topic in TOPICS]
        length = PASSAGES * (TOKENS + 1)
        encoded = tokenizer(texts, truncation=True, max_length=length)
        tokens = torch.tensor(encoded.input_ids).view(-1, TOKENS + 1)
        vocabulary, self.targets = tokens[:, 1:].unique(return_inverse=True)
        self.embeddings = network.wte.weight[vocabulary]
        self.block = network.h[-1]
        self.norm = network.ln_f
        # Without its last block and norm, the network gives that block's input.
        network.h = network.h[:-1]
        network.ln_f = nn.Identity()
        self.inputs = network(tokens[:, :-1], use_cache=False).last_hidden_state
        self.adapters: Weights = {}
        for layer in LAYERS:
            self.block.get_submodule(layer).register_forward_hook(partial(self._adapt, layer))

    def _adapt(
        self, layer: str, _: nn.Module, inputs: tuple[torch.Tensor], output: torch.Tensor
    ) -> torch.Tensor:
        narrow = nn.functional.linear(inputs[0], self.adapters[f"{layer}.lora_A"])
        return output + nn.functional.linear(SCALE * narrow, self.adapters[f"{layer}.lora_B"])

    def loss(self, adapters: Weights, passages: torch.Tensor) -> torch.Tensor:
        self.adapters = adapters
        scores = self.norm(self.block(self.inputs[passages])) @ self.embeddings.T
        return nn.functional.cross_entropy(scores.flatten(0, 1), self.targets[passages].flatten())


_last_block = cache(_LastBlock)


def lora(seed: int) -> Task:
    """Scored on passages that nobody trains on."""
    initial, passages = _start(seed)
    tests, shards = passages.tensor_split([TEST_PASSAGES], dim=1)
    return _fine_tune(initial, shards, tests, steps=4, learning_rate=0.002)


def lora_fit(seed: int) -> Task:
    """Learns one batch a trainer by heart. The loss falls steeply, so any delay shows in it."""
    initial, passages = _start(seed)
    shards = passages[:, :BATCH]
    return _fine_tune(initial, shards, shards, steps=3, learning_rate=0.004)


def _start(seed: int) -> tuple[Weights, torch.Tensor]:
    """New adapters, and a row of shuffled passages for each trainer."""
    block = _last_block().block
    torch.manual_seed(seed)
    adapters = {}
    for layer in LAYERS:
        inputs, outputs = block.get_submodule(layer).weight.shape
        adapters[f"{layer}.lora_A"] = (2 * torch.rand(RANK, inputs) - 1) / inputs**0.5
        adapters[f"{layer}.lora_B"] = torch.zeros(outputs, RANK)
    rows = [topic * PASSAGES + torch.randperm(PASSAGES) for topic in range(len(TOPICS))]
    return adapters, torch.stack(rows)


def _fine_tune(
    initial: Weights, shards: torch.Tensor, tests: torch.Tensor, steps: int, learning_rate: float
) -> Task:
    end = _last_block()

    def train(weights: Weights, trainer: int) -> Weights:
        adapters = {name: tensor.requires_grad_() for name, tensor in copy_of(weights).items()}
        optimizer = torch.optim.Adam(adapters.values(), lr=learning_rate, fused=True)
        shard = shards[trainer]
        for _ in range(steps):
            optimizer.zero_grad()
            end.loss(adapters, shard[torch.randperm(len(shard))[:BATCH]]).backward()
            optimizer.step()
        return copy_of(adapters)

    def score(weights: Weights) -> float:
        return float(end.loss(weights, tests.flatten()))

    return Task("loss", 16, initial, [len(shard) for shard in shards], train, score)
