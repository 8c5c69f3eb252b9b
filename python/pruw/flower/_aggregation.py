"""Flower's own strategies, on a server that has the model and sees only each round's mean."""

from collections.abc import Callable, Iterable
from logging import INFO, WARNING

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from .._errors import InputError
from .._key import Key, StrPath, as_key
from . import _fit as fit
from . import _protocol as protocol
from ._reader import check_reader
from ._rounds import Keys, Rounds
from ._sums import Sums


class PruwAggregation(Strategy):
    """Runs a strategy that needs only the weighted mean, and keeps single updates from it.

    FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad and FedProx are such strategies. The server has
    the model and sends it to the sites, each of which needs `PruwMod`. The nodes of a guarded model
    add up their changes. A round's training metrics gain those of `PruwFedAvg`.
    """

    def __init__(
        self,
        strategy: Strategy,
        conductor_key: Key | StrPath,
        reader_key: Key | StrPath,
        *,
        node_timeout: float = 30,
    ) -> None:
        """Wrap a strategy.

        Args:
            strategy: It gets a reply from each included site, with its metrics and the mean.
            conductor_key: The conductor's key of a guarded model with the app's tensors.
            reader_key: A trainer's key, with which the server reads each round's sum.
            node_timeout: The seconds that a pruw node may be silent.
        """
        fit.check_wrapped(strategy)
        conductor, reader = as_key(conductor_key), as_key(reader_key)
        self._rounds = Rounds(conductor, node_timeout)
        check_reader(reader, conductor)
        if not conductor.guarded:
            raise InputError(
                f"PruwAggregation needs a guarded model, and {conductor.model} is not: its owner "
                "can change that with `pruw rotate --guarded`"
            )
        self.strategy = strategy
        self._sums = Sums(reader, node_timeout)
        self._reader_tag = str(reader._native.reader_tag())
        self._keys = Keys(
            fit.setting(strategy, "arrayrecord_key", "arrays"),
            fit.setting(strategy, "weighted_by_key", "num-examples"),
        )
        self._sent = ArrayRecord()
        self._terms: object = None
        self._senders: dict[str, int] = {}

    def summary(self) -> None:
        """Log the wrapped strategy's settings."""
        log(INFO, "\t├──> Updates are added by pruw, for %s", type(self.strategy).__name__)
        self.strategy.summary()

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """As Flower's. A run that commits no round raises or warns, as `PruwFedAvg`'s does."""
        self._sums.check(initial_arrays)
        self._rounds.begin_run(timeout)
        result = super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        self._rounds.end_run(num_rounds)
        result.arrays = result.arrays or initial_arrays
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages, to whole cohorts if the model has any."""
        fit.check_wrappers(self)
        sampled = self.strategy.configure_train(server_round, arrays, config, grid)
        messages = self._rounds.begin_training(sampled, grid, self._keys)
        if messages:
            self._sent = self._common_arrays(messages)
        self._instruct(messages)
        self._rounds.enclose_reads(messages, values=False)
        return messages

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages."""
        messages = list(self.strategy.configure_evaluate(server_round, arrays, config, grid))
        self._instruct(messages)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Close the round, and have the wrapped strategy aggregate its mean."""
        fit.check_wrappers(self)
        trained = self._rounds.trained(replies, self._examples)
        if not trained:
            return None, None
        by_node = {reply.metadata.src_node_id: reply for reply in trained}
        examples = {node: self._examples(reply) for node, reply in by_node.items()}
        version_before, before = self._sums.total()
        closing = self._rounds.close(examples, self._keys)
        self._note_senders(closing.senders, examples)
        if closing.committed is None:
            return None, closing.metrics

        version, after = self._sums.total()
        is_one_round = version_before + 1 == closing.committed.version == version
        if not (is_one_round and self._senders.keys() >= set(closing.committed.included)):
            # Those were trained from arrays, and weighted by a total, that this run does not know.
            text = "aggregate_train: the nodes added updates of another run, so the model stays"
            log(WARNING, text)
            return None, closing.metrics
        included = [self._senders[update] for update in closing.committed.included]
        share = sum(examples[node] for node in included) / sum(examples.values())
        mean = self._sums.mean(self._sent, after - before, share)
        arrays, metrics = self._aggregate(server_round, [by_node[node] for node in included], mean)
        return arrays, MetricRecord({**(metrics or {}), **closing.metrics})

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The wrapped strategy's, over the evaluators that have examples."""
        counted = self._rounds.evaluated(replies, self._keys)
        return self.strategy.aggregate_evaluate(server_round, counted)

    def _examples(self, reply: Message) -> float:
        return protocol.examples(reply.content, self._keys.weight)

    def _note_senders(self, senders: dict[str, int], examples: dict[int, float]) -> None:
        """Remember whose each staged update is, for as long as attempts have the same terms."""
        terms = (self._rounds.version, examples, protocol.digest_of_arrays(self._sent))
        if terms != self._terms:
            self._terms, self._senders = terms, {}
        self._senders |= senders

    def _arrays_of(self, message: Message) -> ArrayRecord:
        if self._keys.arrays not in message.content.array_records:
            raise InputError(f"the strategy must send its model as {self._keys.arrays!r}")
        return message.content.array_records[self._keys.arrays]

    def _common_arrays(self, messages: list[Message]) -> ArrayRecord:
        first, *others = (self._arrays_of(message) for message in messages)
        digest = protocol.digest_of_arrays
        if any(own is not first and digest(own) != digest(first) for own in others):
            raise InputError(
                "the strategy gives sites different arrays, whose changes have no mean"
            )
        self._sums.check(first)
        return first

    def _instruct(self, messages: list[Message]) -> None:
        models = [self._arrays_of(message) for message in messages]
        self._rounds.instruct(messages, self._keys)
        for message, model in zip(messages, models, strict=True):
            # An app without the mod finds no model, and so cannot send its weights back.
            message.content[protocol.SERVER_MODEL] = model
            message.content.config_records[protocol.RECORD][protocol.READER] = self._reader_tag

    def _aggregate(
        self, server_round: int, included: list[Message], mean: ArrayRecord
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        for reply in included:
            reply.content[self._keys.arrays] = mean
        arrays, metrics = self.strategy.aggregate_train(server_round, included)
        return None if arrays is None else self._sums.with_frozen(arrays, self._sent), metrics
