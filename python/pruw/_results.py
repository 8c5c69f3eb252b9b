"""What calls return."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

T = TypeVar("T")

NodeState = Literal["current", "behind", "damaged", "empty", "refusing", "down"]
DropReason = Literal[
    "incomplete",
    "inconsistent",
    "late",
    "rotated",
    "other_terms",
    "too_long",
    "lost",
    "incomplete_cohort",
]


@dataclass(frozen=True)
class Receipt:
    """Names an update that was submitted."""

    round: int
    id: str
    norm: float | None = field(default=None, compare=False)
    """The update's length as it was sent, which `max_norm` limits. Only a submit tells it."""


@dataclass(frozen=True)
class Outcome:
    """What became of an update. A dropped one is back in the residual, unless it is `lost`."""

    state: Literal["pending", "included", "dropped"]
    reason: DropReason | None = None


@dataclass(frozen=True)
class Synced:
    """What a sync, or a published read, has shown."""

    version: int
    exact: bool
    """Whether the copy equals that version. After a top read it only follows it."""
    settled: dict[Receipt, Outcome] = field(default_factory=dict, compare=False, repr=False)
    """The updates whose rounds it found closed."""


@dataclass(frozen=True)
class Usage:
    """The bodies that a trainer has exchanged so far, with all nodes together."""

    sent_bytes: int
    received_bytes: int


@dataclass(frozen=True)
class Committed:
    """A closed round."""

    version: int
    """The round's number, which is the version that it produced."""
    included: list[str]
    """The ids of the updates that were added."""
    dropped: dict[str, DropReason]
    """Why the others were left out, by id. Empty once the round is 256 rounds old."""
    # Later fields take no part in ==, so that a program can still compare with the first three.
    caught_up: list[int] = field(default_factory=list, compare=False)
    """The nodes that were behind, and that this call brought up to date."""
    skipped_rows: int = 0
    """The rows without a valid index that this call found in a mixed round, and left out."""
    keys: dict[str, str] = field(default_factory=dict, compare=False)
    """The name on the key that sent each update, by id. The shared key's is `trainer`."""
    decided_at_ms: int = field(default=0, compare=False)
    """When it was decided, in milliseconds since 1970."""
    rolled_back_to: int | None = None
    """If the round was the owner's rollback, the version that it went back to."""


@dataclass(frozen=True)
class Submission:
    """An update that a round included or dropped."""

    id: str
    key: str | None
    """The name on the key that sent it: `trainer` for the shared one, None if no node knows."""
    dropped: DropReason | None
    """Why it was left out; None if it was included."""


@dataclass(frozen=True)
class RoundSummary:
    """A closed round, as a key of any role may see it."""

    version: int
    """The round's number, which is the version that it produced."""
    decided_at_ms: int
    """When it was decided, in milliseconds since 1970."""
    included: int
    dropped: int
    updates: list[Submission] | None
    """None for a trainer's key. Dropped ones are listed until the round is 256 rounds old."""
    rolled_back_to: int | None = None
    """If it was a rollback, the version that it went back to."""
    skipped_rows: int = 0
    """The rows of its mixed updates that added nothing, since an update was malformed."""
    cohorts: list[str] = field(default_factory=list)
    """The cohorts that it included. Empty for a trainer's key."""


@dataclass(frozen=True)
class Caught:
    """A request that a node of a guarded model refused, since no honest party sends it."""

    round: int
    at_ms: int
    """When it was, in milliseconds since 1970."""
    what: str


@dataclass(frozen=True)
class NodeStatus:
    """How one node stands."""

    node: int
    url: str
    state: NodeState
    version: int | None
    staged: int | None
    detail: str | None
    """What is wrong, and what to run."""
    capacity: int | None = field(default=None, compare=False)
    """The most updates that it takes in one round."""
    release: str | None = field(default=None, compare=False)
    """The release of pruw that it runs. Nodes before 0.3.0 do not tell."""
    caught: list[Caught] = field(default_factory=list, compare=False)
    """The last lies that it says it has caught since it started, newest first."""


@dataclass(frozen=True)
class Wait:
    """Something that the open round waits for."""

    node: int | None
    reason: str
    """One of the reasons in docs/run/operations.md, such as `silent` or `disk_full`."""
    detail: str


@dataclass(frozen=True)
class OpenRound:
    """How far the open round is."""

    phase: str
    """`collecting`, `sealed`, `mixing`, `deciding`, `opening` or `applying`."""
    phase_ms: int
    """How long it has been in that phase."""
    closing_ms: int | None
    """How long conductors have been trying to close it, if they have begun."""
    waits_for: list[Wait]


@dataclass(frozen=True)
class Spending:
    """How much of a privacy budget is spent."""

    epsilon: float
    delta: float
    rounds: int
    spent_epsilon: float
    """The ε that holds for all rounds so far, at `delta`."""
    spent_rounds: int
    """The rounds that have added updates, also those that were undone since."""


@dataclass(frozen=True)
class Cohort:
    """Trainers of a guarded model whose updates a round includes all together or not at all."""

    name: str
    size: int
    """How many members it must have before it can take part."""
    members: list[str]
    staged: int
    """How many of them have an update in the open round."""
    retired: bool
    """Whether it can take part no more, since a member was revoked."""


@dataclass(frozen=True)
class Status:
    """The state of a model across its nodes."""

    model: str
    version: int
    """The number of rounds applied. The open round is the next."""
    staged: int
    """Updates in the open round."""
    sealed: bool
    """Whether the open round waits for a commit to finish."""
    paused: Literal["repair", "rotation"] | None
    available: bool
    """Whether enough nodes are current for submits, commits and reads."""
    nodes: list[NodeStatus]
    unpaired: list[int] = field(default_factory=list, compare=False)
    """The nodes that lack the secrets for `Conductor.heal`, until the next `Owner.repair`."""
    privacy: Spending | None = None
    """None without differential privacy."""
    capacity: int | None = field(default=None, compare=False)
    """The most updates that a round can include."""
    open_round: OpenRound | None = field(default=None, compare=False)
    """Its phase, and what it waits for."""
    cohorts: list[Cohort] = field(default_factory=list)
    """Empty for a trainer's key."""


@dataclass(frozen=True)
class Finding:
    """What is wrong at one node."""

    node: int
    url: str
    state: NodeState
    detail: str


@dataclass(frozen=True)
class OutOfRange:
    """A tensor with values that its range or its dtype cannot hold."""

    tensor: str
    since: int
    """The first version since which it has had them."""
    last_good: int | None
    """The version before that, if it is kept. If not, it may have had them too."""


@dataclass(frozen=True)
class Verified:
    """The result of `Owner.verify`. All is well if both of its lists are empty."""

    version: int
    findings: list[Finding]
    shares_compared: bool
    """False if there is no redundancy, so that only checksums could be checked."""
    out_of_range: list[OutOfRange] = field(default_factory=list)
    """The tensors that trainers cannot read."""


@dataclass(frozen=True)
class Lost:
    """What `Owner.repair(accept_loss=True)` gave up."""

    round: int
    """The first round that is lost. Unless it is skipped, it is the open one again."""
    applied_rounds: int
    """How many rounds, from that one on, some node had applied. With 0, it was only decided."""
    updates: int
    """The updates that these rounds included."""
    is_skipped: bool = False
    """Whether they now count as empty, as they do under mixing or differential privacy."""


@dataclass(frozen=True)
class Restored:
    """A model that goes on after its nodes were restored from a backup."""

    version: int
    """It has the backup's values."""
    keys: dict[str, bool]
    """The names of the model's keys, each with whether it is revoked."""
    privacy: Spending | None
    """What now counts as spent. None without differential privacy."""


@dataclass(frozen=True)
class Repaired:
    """The result of `Owner.repair`."""

    version: int
    repaired: list[Finding]
    remaining: list[Finding]
    """Nodes that are down or refuse, and need another repair when they are back."""
    paired: list[int] = field(default_factory=list, compare=False)
    """The nodes that were in `Status.unpaired`, and have their secrets now."""
    lost: Lost | None = None
    """What `accept_loss` gave up, if anything."""


@dataclass(frozen=True)
class TensorInfo:
    """One tensor of a model. A frozen or tied one has no range and no step."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    range: float | None
    """Its values stay within plus or minus this."""
    step: float | None
    """Its values are held as multiples of this."""
    tied_to: str | None
    always: bool
    """Whether its changes go into every update."""


def build(cls: type[T], data: Mapping[str, Any], **changed: Any) -> T:
    """A dataclass from its fields in `changed`, and otherwise in `data`."""
    names = (member.name for member in dataclasses.fields(cls))  # type: ignore[arg-type]
    return cls(**{name: changed[name] if name in changed else data[name] for name in names})


def build_all(cls: type[T], items: list[Mapping[str, Any]]) -> list[T]:
    return [build(cls, item) for item in items]


def parse_status(text: str) -> Status:
    data = json.loads(text)
    privacy = data["privacy"] and build(Spending, data["privacy"])
    nodes = [
        build(NodeStatus, node, caught=build_all(Caught, node.get("caught", [])))
        for node in data["nodes"]
    ]
    open_round = data["open_round"]
    if open_round:
        waits = build_all(Wait, open_round["waits_for"])
        open_round = build(OpenRound, open_round, waits_for=waits)
    cohorts = build_all(Cohort, data.get("cohorts", []))
    return build(Status, data, nodes=nodes, privacy=privacy, open_round=open_round, cohorts=cohorts)


def parse_rounds(text: str) -> list[RoundSummary]:
    return [
        build(
            RoundSummary,
            data,
            updates=data["updates"] and build_all(Submission, data["updates"]),
            cohorts=data.get("cohorts", []),
        )
        for data in json.loads(text)
    ]
