"""Sampling whole cohorts, since the nodes include no part of one."""

import random
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat

from flwr.app import Message

from .._results import Cohort


def whole_units(
    nodes: Iterable[int], names: Mapping[int, str], cohorts: Sequence[Cohort]
) -> list[list[int]]:
    """Those of `nodes` that a round can include, as whole cohorts and as sites that are in none."""
    by_name = {names[node]: node for node in nodes if node in names}
    units = []
    for cohort in cohorts:
        present = [by_name[name] for name in cohort.members if name in by_name]
        if len(present) == cohort.size and not cohort.retired:
            units.append(present)
    members = {name for cohort in cohorts for name in cohort.members}
    return units + [[node] for name, node in by_name.items() if name not in members]


def sample(units: Sequence[list[int]], size: int) -> list[int]:
    """The nodes of random units: the fewest that make up `size`, or else all."""
    chosen: list[int] = []
    for unit in random.sample(units, len(units)):
        if len(chosen) < size:
            chosen += unit
    return chosen


def readdress(messages: Sequence[Message], nodes: Sequence[int]) -> list[Message]:
    """A message for each of `nodes`: its own, or else a copy of one that was for another."""
    own = {message.metadata.dst_node_id: message for message in messages}
    displaced = [message for node, message in own.items() if node not in nodes]
    patterns = chain(displaced, repeat(messages[0]))
    return [own[node] if node in own else _copy_for(node, next(patterns)) for node in nodes]


def _copy_for(node: int, message: Message) -> Message:
    about = message.metadata
    return Message(
        message.content, node, about.message_type, ttl=about.ttl, group_id=about.group_id
    )
