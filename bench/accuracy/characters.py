"""The long task: a small transformer learns Python's language reference, a character at a time.

The text is the one that `help()` shows, from the standard library. The loss is still falling when
the run ends, so a delay shows in it.
"""

from functools import cache
from pydoc_data.topics import topics

import torch
from torch import nn

from .task import Task, Weights, copy_of

ROUNDS = 120
TRAINERS = 4
ALPHABET = 128
LENGTH = 32
"""The characters in a passage."""
WIDTH = 96
BATCH = 8
STEPS = 4
TEST_PASSAGES = 256


@cache
def _passages() -> torch.Tensor:
    """The whole text in order. Each passage has the character after its last one too."""
    text = " ".join(" ".join(topics[topic].split()) for topic in sorted(topics))
    codes = torch.tensor(list(text.encode("ascii", "replace")))
    return codes.unfold(0, LENGTH + 1, LENGTH + 1)


def _network() -> nn.ModuleDict:
    def block() -> nn.Module:
        return nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0, batch_first=True, norm_first=True)

    return nn.ModuleDict(
        {
            "characters": nn.Embedding(ALPHABET, WIDTH),
            "places": nn.Embedding(LENGTH, WIDTH),
            "blocks": nn.ModuleList([block(), block()]),
            "head": nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, ALPHABET)),
        }
    )


def _loss(network: nn.ModuleDict, passages: torch.Tensor) -> torch.Tensor:
    hidden = network["characters"](passages[:, :-1]) + network["places"].weight
    mask = nn.Transformer.generate_square_subsequent_mask(LENGTH)
    for block in network["blocks"]:
        hidden = block(hidden, mask, is_causal=True)
    scores = network["head"](hidden)
    return nn.functional.cross_entropy(scores.flatten(0, 1), passages[:, 1:].flatten())


def long(seed: int) -> Task:
    """Each trainer has its own quarter of the text, without the passages that are scored."""
    torch.manual_seed(seed)
    network = _network()
    passages = _passages()
    is_test = torch.randperm(len(passages)) < TEST_PASSAGES
    shards = passages[~is_test].tensor_split(TRAINERS)

    def train(weights: Weights, trainer: int) -> Weights:
        network.load_state_dict(weights)
        optimizer = torch.optim.Adam(network.parameters(), lr=0.002, fused=True)
        shard = shards[trainer]
        for batch in shard[torch.randint(len(shard), (STEPS, BATCH))]:
            optimizer.zero_grad()
            _loss(network, batch).backward()
            optimizer.step()
        return copy_of(network.state_dict())

    def score(weights: Weights) -> float:
        network.load_state_dict(weights)
        with torch.no_grad():
            return float(_loss(network, passages[is_test]))

    sizes = [len(shard) for shard in shards]
    return Task("loss", ROUNDS, copy_of(network.state_dict()), sizes, train, score)
