"""The server's half: it samples trainers and closes rounds, for which the conductor key will do."""

from collections.abc import Callable, Iterable
from logging import WARNING
from typing import Any, NoReturn

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedProx, Result

from .._errors import InputError
from .._key import Key, StrPath, as_key
from . import _fit as fit
from . import _protocol as protocol
from ._reader import Reader
from ._replies import mean_metrics
from ._rounds import Keys, Rounds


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
        self._rounds = Rounds(key, node_timeout)
        self._reader = None if reader_key is None else Reader(as_key(reader_key), key, node_timeout)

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
        self._rounds.begin_run(timeout)
        result = super().start(
            grid, arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        self._rounds.end_run(num_rounds)
        result.arrays = result.arrays or arrays
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the trainers, in whole cohorts if there are any, and name the version."""
        fit.check_wrappers(self, None if self._reader else arrays)
        if self._reader and arrays:
            self._reader.expect(arrays, "sites train from the nodes' model, so do not change it")
        sampled = super().configure_train(server_round, ArrayRecord(), config, grid)
        return self._instruct(self._rounds.begin_training(sampled, grid, self._keys()))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the evaluators, and tell them which version to evaluate."""
        messages = list(super().configure_evaluate(server_round, ArrayRecord(), config, grid))
        if messages:
            self._rounds.look()
        return self._instruct(messages)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have those who trained submit their updates, and close the round."""
        fit.check_wrappers(self)
        trained = self._rounds.trained(replies, self._examples)
        if not trained:
            return None, None
        contents = [reply.content for reply in trained]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        examples = {reply.metadata.src_node_id: self._examples(reply) for reply in trained}
        metrics.update(self._rounds.close(examples, self._keys()).metrics)
        return self._reader.read() if self._reader else None, metrics

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """FedAvg's mean, over the evaluators that have examples."""
        counted = self._rounds.evaluated(replies, self._keys())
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

    def _keys(self) -> Keys:
        return Keys(self.arrayrecord_key, self.weighted_by_key)

    def _examples(self, reply: Message) -> float:
        return protocol.examples(reply.content, self.weighted_by_key)

    def _instruct(self, messages: list[Message]) -> list[Message]:
        self._rounds.instruct(messages, self._keys())
        self._rounds.enclose_reads(messages)
        return messages


class PruwFedProx(PruwFedAvg, FedProx):
    """FedProx through pruw. It takes `proximal_mu`, which `train` finds as `proximal-mu`."""
