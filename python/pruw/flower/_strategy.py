"""The server's half: it samples trainers and closes rounds, for which the conductor key will do."""

import time
from collections.abc import Callable, Iterable
from logging import INFO, WARNING
from typing import Any, NoReturn, cast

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
from flwr.serverapp.strategy import FedAvg, FedProx, Result

from .._conductor import Conductor
from .._errors import AccessError, InputError, TooFewUpdatesError
from .._key import Key, StrPath, as_key
from . import _fit as fit
from . import _protocol as protocol
from ._reader import Reader
from ._replies import Progress, check_same_tensors, mean_metrics


class PruwFedAvg(FedAvg):
    """FedAvg in which the pruw nodes hold the model and add the updates.

    Every ClientApp needs `PruwMod`. A round's training metrics gain `pruw-version`,
    `pruw-included`, `pruw-dropped`, `pruw-sent-bytes` and `pruw-received-bytes`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fit.check_class(cls)

    def __init__(
        self,
        key: Key | StrPath,
        reader_key: Key | StrPath | None = None,
        *,
        node_timeout: float = 30,
        **fedavg: Any,
    ) -> None:
        """Set the strategy up. It also takes FedAvg's options.

        Args:
            key: The conductor's key.
            reader_key: A trainer's key, with which the server reads the model after each round.
                Without one the server never sees the model.
            node_timeout: The seconds that a pruw node may be silent.
        """
        fedavg["train_metrics_aggr_fn"] = fedavg.get("train_metrics_aggr_fn") or mean_metrics
        super().__init__(**fedavg)
        key = as_key(key)
        if key.role != "conductor":
            raise AccessError(
                f"the Flower server must hold only the conductor key, not the {key.role} key. "
                "A trainer's key for reading the model goes into reader_key"
            )
        self._conductor = Conductor(key, timeout=node_timeout)
        self._reader = None if reader_key is None else Reader(as_key(reader_key), key, node_timeout)
        self._progress = Progress()
        self._grid: Grid | None = None
        self._timeout = 3600.0
        self._version = 0
        self._attempt = 0
        self._fresh_terms_since = 0
        self._traffic = dict.fromkeys((protocol.SENT, protocol.RECEIVED), 0)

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
        """As FedAvg's, but from the model on the nodes. Only with `reader_key` do arrays come back.

        A run that commits no round raises `TooFewUpdatesError` with the sites' reasons. It only
        warns if some sites were merely silent, or if it had one round and no tensor was refused.
        """
        if evaluate_fn is not None and self._reader is None:
            raise InputError(
                "the server never sees the model, so it cannot run evaluate_fn: evaluate in the "
                "ClientApp, or give the strategy a trainer's key as reader_key"
            )
        arrays = self._starting_arrays(initial_arrays)
        self._timeout = timeout
        self._progress = Progress()
        result = super().start(
            grid, arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        self._progress.check(num_rounds, self._conductor.key.min_updates)
        result.arrays = result.arrays or arrays
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the trainers, and tell them which version to train from."""
        fit.check_wrappers(self, None if self._reader else arrays)
        if self._reader and arrays:
            self._reader.expect(arrays, "sites train from the nodes' model, so do not change it")
        self._grid = grid
        # From the clock, so that it also grows from one strategy of a run to the next.
        self._attempt = max(self._attempt + 1, time.time_ns())
        messages = list(super().configure_train(server_round, ArrayRecord(), config, grid))
        self._progress.note_asked(len(messages))
        return self._instruct(messages)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the evaluators, and tell them which version to evaluate."""
        return self._instruct(super().configure_evaluate(server_round, ArrayRecord(), config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have those who trained submit their updates, and close the round."""
        fit.check_wrappers(self)
        replies = list(replies)
        fit.check_replies(replies)
        answered = self._progress.answered(replies, "train")
        trained = [reply for reply in answered if self._examples(reply) > 0]
        check_same_tensors(trained)
        self._take_traffic(replies)
        needed = self._conductor.key.min_updates
        if len(trained) < needed:
            if replies:
                text = "aggregate_train: %d trained on examples and %d must, so the model stays"
                log(WARNING, text, len(trained), needed)
            return None, None
        contents = [reply.content for reply in trained]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        submitted = self._collect(trained)
        self._take_traffic(submitted)
        for name, count in self._traffic.items():
            metrics[f"pruw-{name}"] = count
            self._traffic[name] = 0
        self._commit(metrics)
        if len(submitted) >= needed and not metrics["pruw-included"]:
            # Some update is not on the nodes, and a trainer sends only one on the same terms.
            self._fresh_terms_since = self._attempt
        return self._reader.read() if self._reader else None, metrics

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """FedAvg's mean, over the evaluators that have examples."""
        replies = list(replies)
        self._take_traffic(replies)
        counted = [reply for reply in replies if not self._has_no_examples(reply)]
        if len(counted) < len(replies):
            log(INFO, "aggregate_evaluate: %d had no examples", len(replies) - len(counted))
        return super().aggregate_evaluate(server_round, counted)

    def initialize_parameters(self, *args: object, **options: object) -> NoReturn:
        """Refuse Flower's legacy server, workflows and wrappers, which all begin with this call."""
        raise InputError(
            "pruw does not run on Flower's legacy strategy API: "
            f"{fit.USE_STRATEGY}, and call its start(grid) in @app.main()"
        )

    def _starting_arrays(self, initial: ArrayRecord | None) -> ArrayRecord:
        if self._reader is None:
            if initial:
                log(WARNING, "initial_arrays is not used: training goes on from the nodes' model")
            return ArrayRecord()
        arrays = self._reader.read()
        if initial:
            remedy = (
                "leave initial_arrays out to go on from that, or have the owner put them on the "
                "nodes with `pruw rotate --weights`"
            )
            self._reader.expect(initial, remedy)
        return arrays

    def _has_no_examples(self, reply: Message) -> bool:
        records = reply.content.metric_records.values() if reply.has_content() else ()
        return any(record.get(self.weighted_by_key) == 0 for record in records)

    def _take_traffic(self, replies: list[Message]) -> None:
        for reply in replies:
            if reply.has_content() and protocol.RECORD in reply.content:
                record = reply.content.pop(protocol.RECORD)
                for name in self._traffic:
                    self._traffic[name] += cast(int, record[name])

    def _examples(self, reply: Message) -> float:
        return protocol.examples(reply.content, self.weighted_by_key)

    def _record(self) -> ConfigRecord:
        return ConfigRecord(
            {
                protocol.MODEL: self._conductor.key.model,
                protocol.VERSION: self._version,
                protocol.ATTEMPT: self._attempt,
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

    def _collect(self, trained: list[Message]) -> list[Message]:
        assert self._grid is not None, "configure_train comes first"
        examples = {reply.metadata.src_node_id: self._examples(reply) for reply in trained}
        cohort = sorted(examples.items())
        record = self._record()
        # In one order, so that the same trainers get the same total, and so the same terms, again.
        record[protocol.TOTAL] = sum(count for _, count in cohort)
        # Other trainers can have the same total, and the two groups' weights would add up to 2.
        record[protocol.COHORT] = protocol.digest("cohort", cohort, self._fresh_terms_since).hex()
        content = RecordDict({protocol.RECORD: record})
        messages = [Message(content, node, MessageType.TRAIN) for node in examples]
        self._progress.note_asked(len(messages))
        replies = self._grid.send_and_receive(messages, timeout=self._timeout)
        return self._progress.answered(replies, "submit")

    def _commit(self, metrics: MetricRecord) -> None:
        try:
            committed = self._conductor.commit(self._version + 1)
        except TooFewUpdatesError as error:
            log(WARNING, "aggregate_train: %s", error)
            outcome = self._version, 0, 0
        else:
            self._progress.has_committed = True
            outcome = committed.version, len(committed.included), len(committed.dropped)
        metrics["pruw-version"], metrics["pruw-included"], metrics["pruw-dropped"] = outcome


class PruwFedProx(PruwFedAvg, FedProx):
    """FedProx through pruw. It takes `proximal_mu`, which `train` finds as `proximal-mu`."""
