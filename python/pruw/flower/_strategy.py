"""The server's half: it samples trainers and closes rounds, with the conductor key alone."""

from collections.abc import Callable, Iterable
from logging import INFO, WARNING
from typing import Any, cast

from flwr.app import (
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from .._conductor import Conductor
from .._errors import AccessError, InputError, TooFewUpdatesError
from .._key import Key, StrPath, as_key
from . import _protocol as protocol


class PruwFedAvg(FedAvg):
    """FedAvg in which the pruw nodes hold the model and add the updates.

    Every ClientApp needs `PruwMod`. A round's training metrics gain `pruw-version`,
    `pruw-included`, `pruw-dropped`, `pruw-sent-bytes` and `pruw-received-bytes`.
    """

    def __init__(self, key: Key | StrPath, *, node_timeout: float = 30, **fedavg: Any) -> None:
        """Take the conductor's key, the seconds that a node may be silent, and FedAvg's options."""
        super().__init__(**fedavg)
        key = as_key(key)
        if key.role != "conductor":
            raise AccessError(
                f"the Flower server must hold only the conductor key, not the {key.role} key"
            )
        self._conductor = Conductor(key, timeout=node_timeout)
        self._grid: Grid | None = None
        self._timeout = 3600.0
        self._version = 0

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """As FedAvg's, but from the model on the nodes, where it stays: no arrays come back."""
        if evaluate_fn is not None:
            raise InputError(
                "the server never sees the model, so it cannot run evaluate_fn: evaluate in the "
                "ClientApp, or pull the model with a trainer's key"
            )
        if initial_arrays:
            log(WARNING, "initial_arrays is not used: training goes on from the nodes' model")
        self._timeout = timeout
        return super().start(
            grid, ArrayRecord(), num_rounds, timeout, train_config, evaluate_config
        )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the trainers, and tell them which version to train from."""
        self._grid = grid
        return self._instruct(super().configure_train(server_round, ArrayRecord(), config, grid))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the evaluators, and tell them which version to evaluate."""
        return self._instruct(super().configure_evaluate(server_round, ArrayRecord(), config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have those who trained submit their updates, and close the round."""
        replies = list(replies)
        if any(reply.has_content() and reply.content.array_records for reply in replies):
            raise InputError("a trainer sent its weights to the server: add PruwMod to its app")
        trained = _answered(replies, "train")
        if not trained:
            return None, None
        examples = [self._examples(reply) for reply in trained]
        if len(trained) < self._conductor.key.min_updates or sum(examples) <= 0:
            log(WARNING, "aggregate_train: too few have trained, so the model stays as it is")
            return None, None
        contents = [reply.content for reply in trained]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        submitted = self._collect(trained, sum(examples))
        for name in (protocol.SENT, protocol.RECEIVED):
            counts = (cast(int, reply.content[protocol.RECORD][name]) for reply in submitted)
            metrics[f"pruw-{name}"] = sum(counts)
        return None, self._commit(metrics)

    def _examples(self, reply: Message) -> float:
        return protocol.examples(reply.content, self.weighted_by_key)

    def _record(self) -> ConfigRecord:
        return ConfigRecord(
            {
                protocol.MODEL: self._conductor.key.model,
                protocol.VERSION: self._version,
                protocol.ARRAYS_KEY: self.arrayrecord_key,
                protocol.WEIGHT_KEY: self.weighted_by_key,
            }
        )

    def _instruct(self, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        if messages:
            self._version = self._conductor.status().version
        for message in messages:
            message.content.pop(self.arrayrecord_key, None)
            message.content[protocol.RECORD] = self._record()
        return messages

    def _collect(self, trained: list[Message], total: float) -> list[Message]:
        assert self._grid is not None, "configure_train comes first"
        record = self._record()
        record[protocol.TOTAL] = total
        content = RecordDict({protocol.RECORD: record})
        nodes = (reply.metadata.src_node_id for reply in trained)
        messages = [Message(content, node, MessageType.TRAIN) for node in nodes]
        return _answered(self._grid.send_and_receive(messages, timeout=self._timeout), "submit")

    def _commit(self, metrics: MetricRecord) -> MetricRecord:
        try:
            committed = self._conductor.commit(self._version + 1)
        except TooFewUpdatesError as error:
            log(WARNING, "aggregate_train: %s", error)
            outcome = self._version, 0, 0
        else:
            outcome = committed.version, len(committed.included), len(committed.dropped)
        metrics["pruw-version"], metrics["pruw-included"], metrics["pruw-dropped"] = outcome
        return metrics


def _answered(replies: Iterable[Message], step: str) -> list[Message]:
    """The replies that are no errors. The others are logged."""
    answered = []
    for reply in replies:
        if reply.has_error():
            node = reply.metadata.src_node_id
            log(WARNING, "node %d could not %s: %s", node, step, reply.error.reason)
        else:
            answered.append(reply)
    log(INFO, "aggregate_train: %d replied to %s", len(answered), step)
    return answered
