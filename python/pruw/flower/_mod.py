"""The trainer's half: it puts the model into a message, and takes the update out of the reply."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from logging import ERROR
from pathlib import Path
from typing import Literal, cast

import numpy as np
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Error,
    Message,
    MessageType,
    RecordDict,
)
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import log
from flwr.common.constant import ErrorCode

from .._errors import InputError, PruwError, TensorError
from .._key import StrPath
from .._tensors import Weights
from .._trainer import Trainer
from . import _protocol as protocol

# Records in the node's `Context.state`, which Flower keeps from one message to the next.
_SAVED = "pruw.saved"
_TRAINED = "pruw.trained"


class PruwMod:
    """Gives `train` and `evaluate` the model from the pruw nodes, and submits what `train` returns.

    List it before other mods, so that they see the arrays. No array of a reply goes to the server.
    """

    def __init__(
        self,
        key: StrPath | None = None,
        *,
        state: StrPath | None = None,
        read: Literal["top", "exact"] = "top",
        node_timeout: float = 30,
    ) -> None:
        """Set the mod up. In both paths, `{partition-id}` stands for that node setting.

        Args:
            key: The trainer's key file on the node. By default `pruw-key` of the node's config,
                or else of the run's.
            state: A file for the trainer's state, found like the key as `pruw-state`. It outlives
                a crash and the run. Without one, the state is kept in Flower's context.
            read: Whether to read the model's `read_rate` in a round, or all that has changed.
            node_timeout: The seconds that a pruw node may be silent.
        """
        if read not in ("top", "exact"):
            raise InputError(f"read must be 'top' or 'exact', not {read!r}")
        self._paths = {"pruw-key": key, "pruw-state": state}
        self._top = read == "top"
        self._timeout = node_timeout

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        category = message.metadata.message_type.partition(".")[0]
        if category not in (MessageType.TRAIN, MessageType.EVALUATE):
            return call_next(message, context)
        # Flower's simulation engine forgets the context's changes if an exception leaves the app.
        try:
            return self._handle(message, context, call_next, category == MessageType.TRAIN)
        except TensorError as error:
            # Its text has names, shapes and ranges, which the server is not to learn.
            log(ERROR, "%s", error)
            reason = "pruw refused a tensor: this node's log says which and why"
        except PruwError as error:
            reason = str(error)
        return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, reason), reply_to=message)

    def _handle(
        self, message: Message, context: Context, call_next: ClientAppCallable, trains: bool
    ) -> Message:
        order = message.content.config_records.get(protocol.RECORD)
        if order is None:
            raise InputError("this node trains only through pruw: use PruwFedAvg in the ServerApp")
        trained = context.state.pop(_TRAINED, None)
        if protocol.TOTAL in order:
            return Message(self._submit(order, trained, context), reply_to=message)
        content = RecordDict(dict(message.content))
        del content[protocol.RECORD]
        content[str(order[protocol.ARRAYS_KEY])] = self._read(order, context)
        message.content = content
        reply = call_next(message, context)
        if reply.has_content():
            arrays = dict(reply.content.array_records)
            rest = {name: record for name, record in reply.content.items() if name not in arrays}
            reply.content = RecordDict(rest)
            if trains:
                _keep(list(arrays.values()), order, reply.content, context)
        return reply

    def _read(self, order: ConfigRecord, context: Context) -> ArrayRecord:
        with self._trainer(order, context) as trainer:
            if trainer.version != order[protocol.VERSION]:
                trainer.sync(top=self._top)
            return _to_record(trainer.weights(flat=True))

    def _submit(self, order: ConfigRecord, trained: object, context: Context) -> RecordDict:
        saved = _saved(context)
        if not isinstance(trained, ArrayRecord) or saved["version"] != order[protocol.VERSION]:
            raise InputError("this node has trained nothing from that version")
        examples, total = cast(float, saved["examples"]), cast(float, order[protocol.TOTAL])
        if not total >= examples or total == 0:
            raise InputError("the round's total is below this node's own examples")
        with self._trainer(order, context) as trainer:
            # A round that stayed open already holds this node's step from that version.
            open_round = cast(int, order[protocol.VERSION]) + 1
            if any(receipt.round == open_round for receipt in trainer.in_flight):
                trainer.resume()
            else:
                trainer.submit_trained(trained, examples / total)
        traffic = {name: saved.pop(name) for name in (protocol.SENT, protocol.RECEIVED)}
        return RecordDict({protocol.RECORD: ConfigRecord(traffic)})

    def _path(self, setting: str, context: Context) -> Path | None:
        found = (
            self._paths[setting]
            or context.node_config.get(setting)
            or context.run_config.get(setting)
        )
        if not found:
            return None
        text = os.fspath(found) if isinstance(found, os.PathLike) else str(found)
        partition = context.node_config.get("partition-id", context.node_id)
        return Path(text.replace("{partition-id}", str(partition))).expanduser()

    @contextmanager
    def _trainer(self, order: ConfigRecord, context: Context) -> Iterator[Trainer]:
        """The node's trainer, as the last message left it."""
        key, file = self._path("pruw-key", context), self._path("pruw-state", context)
        if key is None:
            raise InputError("no trainer key: set pruw-key in the node's config to its path")
        model = str(order[protocol.MODEL])
        saved, entry = _saved(context), f"state of {model}"
        with Trainer(key, state=file, timeout=self._timeout) as trainer:
            if trainer.key.model != model:
                raise InputError(f"this node's key is not for the model {model}")
            if file is None and entry in saved:
                trainer.restore_state(cast(bytes, saved[entry]))
            try:
                yield trainer
            finally:
                if file is None:
                    saved[entry] = trainer.export_state()
                usage = trainer.usage
                traffic = {protocol.SENT: usage.sent_bytes, protocol.RECEIVED: usage.received_bytes}
                for name, count in traffic.items():
                    saved[name] = cast(int, saved.get(name, 0)) + count


def _saved(context: Context) -> ConfigRecord:
    return cast(ConfigRecord, context.state.setdefault(_SAVED, ConfigRecord()))


def _keep(
    arrays: list[ArrayRecord], order: ConfigRecord, content: RecordDict, context: Context
) -> None:
    """Hold the trained weights on the node until the round's total is known."""
    if len(arrays) != 1:
        raise InputError(f"train must reply with one ArrayRecord, and gave {len(arrays)}")
    saved = _saved(context)
    saved["examples"] = protocol.examples(content, str(order[protocol.WEIGHT_KEY]))
    saved["version"] = order[protocol.VERSION]
    context.state[_TRAINED] = arrays[0]


def _to_record(weights: Weights) -> ArrayRecord:
    # Flower stores arrays as .npy, which has no bfloat16.
    return ArrayRecord(
        {
            name: Array(array.astype(np.float32) if array.dtype.name == "bfloat16" else array)
            for name, array in weights.items()
        }
    )
