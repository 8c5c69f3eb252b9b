"""The server's steps in a round, which all of pruw's strategies share."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from logging import INFO, WARNING
from typing import cast

from flwr.app import ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid

from .._conductor import Conductor
from .._errors import AccessError, PruwError, TooFewUpdatesError
from .._key import Key
from .._results import Cohort, Committed
from . import _cohorts as cohorts
from . import _fit as fit
from . import _protocol as protocol
from ._courier import Courier
from ._replies import Progress, check_same_tensors


@dataclass(frozen=True)
class Keys:
    """The names under which an app has its model, and its count of examples."""

    arrays: str
    weight: str


@dataclass(frozen=True)
class Closing:
    """What came of an attempt to close a round."""

    committed: Committed | None
    """None if the round stays open."""
    senders: dict[str, int]
    """For a guarded model, the Flower node of each update that this attempt staged, by id."""
    metrics: MetricRecord


class Rounds:
    """Tells sampled sites what to do, collects their updates, and closes the nodes' rounds."""

    def __init__(self, key: Key, timeout: float) -> None:
        if key.role != "conductor":
            raise AccessError(
                f"the Flower server must hold only the conductor key, not the {key.role} key. "
                "A trainer's key for reading the model goes into reader_key"
            )
        self.version = 0
        """The model's version when sites were last sampled."""
        self._conductor = Conductor(key, timeout=timeout)
        self._courier = Courier(self._conductor) if key.guarded else None
        self._progress = Progress()
        self._grid: Grid | None = None
        self._reply_timeout = 3600.0
        self._cohorts: list[Cohort] = []
        self._attempt = 0
        self._fresh_terms_since = 0
        self._traffic = dict.fromkeys((protocol.SENT, protocol.RECEIVED), 0)

    def begin_run(self, reply_timeout: float) -> None:
        self._reply_timeout = reply_timeout
        self._progress = Progress()

    def end_run(self, rounds: int) -> None:
        """Raise or warn if none of its `rounds` was committed."""
        self._progress.check(rounds, self._conductor.key.min_updates)

    def begin_training(self, sampled: Iterable[Message], grid: Grid, keys: Keys) -> list[Message]:
        """The messages of a new attempt at the open round, to whole cohorts if there are any."""
        self._grid = grid
        # From the clock, so that it also grows from one strategy of a run to the next.
        self._attempt = max(self._attempt + 1, time.time_ns())
        messages = list(sampled)
        if messages:
            self.look()
        if messages and self._cohorts:
            messages = self._to_whole_cohorts(messages, grid, keys)
        self._progress.note_asked(len(messages))
        return messages

    def look(self) -> None:
        """Learn the model's version and its cohorts."""
        status = self._conductor.status()
        self.version, self._cohorts = status.version, status.cohorts

    def instruct(self, messages: list[Message], keys: Keys) -> None:
        """Put pruw's record into each message, in place of its arrays."""
        for message in messages:
            # Flower's messages share one content, and sites may need different reads.
            message.content = protocol.without(message.content, {keys.arrays})
            message.content[protocol.RECORD] = self._order(keys)

    def enclose_reads(self, messages: list[Message], *, values: bool = True) -> None:
        """Add what the sites of a guarded model would otherwise read from the nodes."""
        if self._courier:
            self._courier.enclose_reads(messages, values=values)

    def trained(
        self, replies: Iterable[Message], examples: Callable[[Message], float]
    ) -> list[Message]:
        """The replies to `train` of the sites that are to submit. None, if they are too few."""
        replies = list(replies)
        fit.check_replies(replies)
        answered = self._progress.answered(replies, "train")
        trained = [reply for reply in answered if examples(reply) > 0]
        check_same_tensors(trained)
        self._take_records(replies)
        if self._cohorts:
            trained = self._of_whole_cohorts(trained)
        needed = self._conductor.key.min_updates
        if len(trained) >= needed:
            return trained
        if replies:
            text = "aggregate_train: %d trained on examples and %d must, so the model stays"
            log(WARNING, text, len(trained), needed)
        return []

    def evaluated(self, replies: Iterable[Message], keys: Keys) -> list[Message]:
        """The replies to `evaluate`, without those of sites that have no examples."""
        replies = list(replies)
        self._take_records(replies)
        counted = [reply for reply in replies if not _has_no_examples(reply, keys)]
        if len(counted) < len(replies):
            log(INFO, "aggregate_evaluate: %d had no examples", len(replies) - len(counted))
        return counted

    def close(self, examples: Mapping[int, float], keys: Keys) -> Closing:
        """Have the nodes that trained on these `examples` submit, and close the round."""
        submitted = self._ask(examples, self._order_to_submit(examples, keys), "submit")
        senders = self._stage(submitted)
        try:
            committed = self._conductor.commit(self.version + 1)
        except TooFewUpdatesError as error:
            log(WARNING, "aggregate_train: %s", error)
            committed = None
            if len(submitted) >= self._conductor.key.min_updates and not self._courier:
                # Some update is not on the nodes, and a trainer sends only one on the same terms.
                self._fresh_terms_since = self._attempt
        self._progress.has_committed |= committed is not None
        return Closing(committed, senders, self._take_metrics(committed))

    def _order(self, keys: Keys) -> ConfigRecord:
        return ConfigRecord(
            {
                protocol.MODEL: self._conductor.key.model,
                protocol.VERSION: self.version,
                protocol.ATTEMPT: self._attempt,
                protocol.ARRAYS_KEY: keys.arrays,
                protocol.WEIGHT_KEY: keys.weight,
            }
        )

    def _order_to_submit(self, examples: Mapping[int, float], keys: Keys) -> ConfigRecord:
        group = sorted(examples.items())
        order = self._order(keys)
        # In one order, so that the same trainers get the same total, and so the same terms, again.
        order[protocol.TOTAL] = sum(count for _, count in group)
        # Other trainers can have the same total, and the two groups' weights would add up to 2.
        order[protocol.GROUP] = protocol.digest("cohort", group, self._fresh_terms_since).hex()
        return order

    def _ask(self, nodes: Iterable[int], order: ConfigRecord, step: str) -> list[Message]:
        """Send an order that the mod carries out alone, and return the replies of those who did."""
        assert self._grid is not None, "configure_train comes first"
        # Flower runs an app's mods only for a type of message that the app handles.
        content = RecordDict({protocol.RECORD: order})
        messages = [Message(content, node, MessageType.TRAIN) for node in nodes]
        self._progress.note_asked(len(messages))
        replies = list(self._grid.send_and_receive(messages, timeout=self._reply_timeout))
        self._take_records(replies)
        return self._progress.answered(replies, step)

    def _stage(self, submitted: list[Message]) -> dict[str, int]:
        if self._courier is None:
            return {}
        senders = {}
        for reply, result in zip(submitted, self._courier.stage(submitted), strict=True):
            node = reply.metadata.src_node_id
            if isinstance(result, PruwError):
                self._progress.note_failure(node, f"could not submit: {result}")
            else:
                senders[result.id] = node
        return senders

    def _units(self, nodes: Iterable[int]) -> list[list[int]]:
        assert self._courier is not None, "only a guarded model has cohorts"
        return cohorts.whole_units(nodes, self._courier.names, self._cohorts)

    def _to_whole_cohorts(self, sampled: list[Message], grid: Grid, keys: Keys) -> list[Message]:
        assert self._courier is not None, "only a guarded model has cohorts"
        connected = list(grid.get_node_ids())
        if strangers := [node for node in connected if node not in self._courier.names]:
            order = self._order(keys)
            order[protocol.INTRODUCE] = True
            self._ask(strangers, order, "tell its name")
        chosen = cohorts.sample(self._units(connected), len(sampled))
        if not chosen:
            self._progress.note_asked(len(sampled))
            for node in connected:
                self._progress.note_failure(node, "was not sampled, since its cohort is not whole")
        return cohorts.readdress(sampled, chosen)

    def _of_whole_cohorts(self, trained: list[Message]) -> list[Message]:
        """Leaves out those whom the nodes would drop, so that the others' shares add up to 1."""
        by_node = {reply.metadata.src_node_id: reply for reply in trained}
        whole = [by_node.pop(node) for unit in self._units(list(by_node)) for node in unit]
        for node in by_node:
            self._progress.note_failure(node, "was left out, since not all its cohort has trained")
        return whole

    def _take_records(self, replies: list[Message]) -> None:
        """Take pruw's record out of each reply, and note what it says."""
        for reply in replies:
            if self._courier:
                self._courier.note(reply)
            if reply.has_content() and protocol.RECORD in reply.content:
                record = reply.content.pop(protocol.RECORD)
                for name in self._traffic:
                    self._traffic[name] += cast(int, record[name])

    def _take_metrics(self, committed: Committed | None) -> MetricRecord:
        metrics = MetricRecord({f"pruw-{name}": count for name, count in self._traffic.items()})
        self._traffic = dict.fromkeys(self._traffic, 0)
        metrics["pruw-version"] = committed.version if committed else self.version
        metrics["pruw-included"] = len(committed.included) if committed else 0
        metrics["pruw-dropped"] = len(committed.dropped) if committed else 0
        return metrics


def _has_no_examples(reply: Message, keys: Keys) -> bool:
    records = reply.content.metric_records.values() if reply.has_content() else ()
    return any(record.get(keys.weight) == 0 for record in records)
