"""Choosing a scheme and its segments."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from . import _native
from ._errors import InputError
from ._results import build

Scheme = Literal["case1", "case2", "direct"]


class PlanOptions(TypedDict, total=False):
    """What an owner chooses about a model. The defaults are those of a new one."""

    guarded: bool
    """Trust neither the conductor nor any node (False). It implies `scheme="direct"`, `mix` and
    `write_rate="auto"`, and only enrolled trainers can submit."""
    scheme: Scheme
    """How positions are hidden (`case1`)."""
    segments: int
    """More segments need less storage, and leak about the indices. Chosen to fit if left out."""
    leakage_bits: float
    """Instead of `segments`: take the least storage that leaks at most this in one update."""
    write_rate: float | Literal["auto"]
    """The fraction of the model in every update (0.01). `"auto"` takes one that trains about as
    well as dense updates."""
    planned_rounds: int
    """How many rounds a guarded model will train for. A longer run needs a lower write rate, so
    this implies `write_rate="auto"`."""
    read_rate: float
    """The fraction of the model in a top read (0.03, or 1 with `write_rate="auto"`)."""
    collusion: int
    """How many nodes may pool what they know (1)."""
    spare: int
    """How many nodes may be down while work goes on (0)."""
    min_updates: int
    """The fewest updates that a round may add up (2)."""
    balanced: bool
    """Write equally many subpackets in every segment, so that their counts leak nothing (False)."""
    mix: bool
    """Mix each round's updates, so that no node can tell who wrote where (False)."""
    max_norm: float | Literal["off"]
    """Scale every update down to this L2 norm (off). The plan's text says what a cheat can add."""
    dp_epsilon: float
    """For differential privacy, the ε of all rounds together. It goes with the next two, with
    `max_norm`, and with `write_rate=1`."""
    dp_delta: float
    """The δ of all rounds together."""
    dp_rounds: int
    """The rounds that this budget is spread over. No more can follow."""
    node_bytes: int
    """The most that one node may store (1 GiB, and no limit for `direct`)."""


@dataclass(frozen=True)
class Noise:
    """The noise of a model with differential privacy, in the units of its values."""

    multiplier: float
    """The noise in a round of `min_updates` without one trainer's part, divided by `max_norm`."""
    trainer_std: float
    """The standard deviation of what one trainer adds to each value."""
    round_std: float
    """That of a round of `min_updates`. A round with more updates has more."""
    proven_norm: float
    """The length of an update with its noise, which the proof bounds."""


@dataclass(frozen=True)
class Plan:
    """A model's dimensions, with what they cost and leak. The fields are `pruw plan --json`'s."""

    scheme: Scheme
    subpacket_size: int
    quorum: int
    segments: int
    leakage_bits: float
    leakage_error_bits: float
    leakage_bound_bits: float
    plain_leakage_bits: float
    read_cost: float
    write_cost: float
    node_bytes: int
    upload_bytes: int
    download_bytes: int
    spare: int
    rebuildable: int
    rules: dict[str, Any] = field(default_factory=dict, hash=False)
    """The options that the model's rounds follow, such as `mix`."""
    mix_groups: int = 0
    """The groups of nodes that mix a round in turn; 0 without `mix`, or at a write rate of 1."""
    noise: Noise | None = None


def build_plan(data: dict[str, Any]) -> Plan:
    return build(Plan, data, noise=data["noise"] and build(Noise, data["noise"]))


def plan(parameters: int, nodes: int, **options: Unpack[PlanOptions]) -> list[Plan]:
    """The plan of each scheme that fits, for a model of this many trained parameters.

    Raises `PlanError` if none does. Name a scheme to learn why that one does not.
    """
    if parameters < 0 or nodes < 0:
        raise InputError("parameters and nodes cannot be negative")
    return [
        build_plan(data) for data in json.loads(_native.plan(parameters, nodes, encode(options)))
    ]


def encode(options: PlanOptions) -> str:
    plain: dict[str, Any] = {}
    for name, value in options.items():
        plain[name] = value.item() if isinstance(value, np.generic) else value
        try:
            json.dumps(plain[name], allow_nan=False)
        except (TypeError, ValueError):
            raise InputError(f"{name} cannot be {value!r}") from None
    return json.dumps(plain)
