"""What the server makes of the sites' replies, and of a run in which none of them counted."""

from collections import Counter
from collections.abc import Iterable
from logging import INFO, WARNING

from flwr.app import Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

from .._errors import InputError, TooFewUpdatesError
from . import _protocol as protocol

_MOST_REASONS = 5


def mean_metrics(contents: list[RecordDict], weight_key: str) -> MetricRecord:
    """Each metric's weighted mean, over the sites that report it."""
    reports: dict[str, list[RecordDict]] = {}
    for content in contents:
        examples = protocol.examples(content, weight_key)
        for record in content.metric_records.values():
            for name, value in record.items():
                report = MetricRecord({weight_key: examples, name: value})
                reports.setdefault(name, []).append(RecordDict({"metrics": report}))
    means = MetricRecord()
    for own in reports.values():
        means.update(aggregate_metricrecords(own, weight_key))
    return means


def check_same_tensors(replies: Iterable[Message]) -> None:
    """Refuse replies to `train` of which some leave out tensors that others have.

    Such a tensor would move only by the share of the sites that have it.
    """
    senders: dict[object, int] = {}
    for reply in replies:
        record = reply.content.config_records.get(protocol.RECORD)
        tag = None if record is None else record.get(protocol.TENSORS)
        senders.setdefault(tag, reply.metadata.src_node_id)
    if len(senders) > 1:
        one, other, *_ = senders.values()
        raise InputError(
            f"nodes {one} and {other} reply to train with different tensors, which have no mean: "
            "have every site return the same ones, and keep what is a site's own out of the model"
        )


class Progress:
    """Whether a run has changed the model, and what has kept it from doing so."""

    def __init__(self) -> None:
        self.has_committed = False
        self._asked = 0
        self._answered = 0
        self._reasons: Counter[str] = Counter()
        self._is_tensor_refused = False

    def note_asked(self, sites: int) -> None:
        self._asked += sites

    def note_failure(self, node: int, what: str) -> None:
        log(WARNING, "node %d %s", node, what)
        self._reasons[what] += 1

    def answered(self, replies: Iterable[Message], step: str) -> list[Message]:
        """The replies that are no errors. The others are logged and remembered."""
        answered = []
        for reply in replies:
            if reply.has_error():
                node = reply.metadata.src_node_id
                self.note_failure(node, f"could not {step}: {reply.error.reason}")
                self._is_tensor_refused |= reply.error.code == protocol.TENSOR_REFUSED
            else:
                answered.append(reply)
        log(INFO, "aggregate_train: %d replied to %s", len(answered), step)
        self._answered += len(answered)
        return answered

    def check(self, rounds: int, min_updates: int) -> None:
        """Raise if sites were asked to train and none of the run's `rounds` was committed.

        It only warns of what the next run may well mend, since some programs go on through such
        failures: silent sites, or a run of a single round. A refused tensor stays refused.
        """
        if self.has_committed or not self._asked:
            return
        why = self._why(min_updates)
        text = f"no round of this run was committed, so the model is as it was: {why}"
        may_pass = rounds == 1 or (not self._reasons and 0 < self._answered < self._asked)
        if self._is_tensor_refused or not may_pass:
            raise TooFewUpdatesError(text)
        log(WARNING, "%s", text)

    def _why(self, min_updates: int) -> str:
        if self._reasons:
            commonest = self._reasons.most_common(_MOST_REASONS)
            return "; ".join(f"{count} time(s) a site {reason}" for reason, count in commonest)
        if not self._answered:
            return "no site replied"
        return f"fewer than {min_updates} sites had examples and submitted on equal terms"
