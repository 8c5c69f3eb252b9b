"""The trainer's half: it puts the model into a message, and takes the update out of the reply."""

import hmac
import os
from logging import ERROR
from pathlib import Path
from typing import Literal, cast

from flwr.app import (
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
from flwr.common.constant import ErrorCode, MessageTypeLegacy

from .._errors import ConflictError, InputError, PruwError, TensorError
from .._key import Key, StrPath
from . import _protocol as protocol
from ._carried import CarriedSite
from ._fit import warn_of_outer_mods
from ._records import trained_arrays
from ._site import Site, Training, moved_on
from ._supply import FromNodes, FromPublished, FromServer, Supply

_HANDLED = (MessageType.TRAIN, MessageType.EVALUATE, MessageTypeLegacy.GET_PARAMETERS)
_OWN_RECORDS = {protocol.RECORD, protocol.FILE, protocol.SERVER_MODEL}


class PruwMod:
    """Gives `train` and `evaluate` the model, and submits what `train` returns.

    List it before other mods, so that they see the arrays. No array of a reply goes to the server.
    With a guarded model's key it contacts nobody, and its sealed updates go into its replies.
    """

    def __init__(
        self,
        key: StrPath | None = None,
        *,
        state: StrPath | None = None,
        read: Literal["top", "exact"] = "exact",
        node_timeout: float = 30,
        min_share: float = 1e-6,
        same_config: bool = False,
        damp: bool | None = None,
        server_model: bool = True,
    ) -> None:
        """Set the mod up. In both paths, `{partition-id}` stands for that node setting.

        Args:
            key: The trainer's key file on the node. By default `pruw-key` of the node's config,
                or else of the run's.
            state: The file for the trainer's state, found like the key as `pruw-state`. By
                default it is under `pruw` in Flower's home folder.
            read: Whether `train` gets the exact model, or a copy that follows it by reading its
                `read_rate` in a round. `evaluate` and guarded models always get the exact one.
            node_timeout: The seconds that a pruw node may be silent.
            min_share: The smallest share of a round's examples at which this node takes part.
            same_config: Whether an update may be added only to those that were trained with the
                same config. All nodes must agree on it.
            damp: Whether to scale this node's changes down once they prove to lead to the same
                target in every round, as a solver's do. By default only for a guarded model.
            server_model: Whether to train from arrays that `PruwAggregation` sends. Even then the
                server must prove that it has a reader's key.
        """
        if read not in ("top", "exact"):
            raise InputError(f"read must be 'top' or 'exact', not {read!r}")
        if not 0 < min_share <= 1:
            raise InputError(f"min_share must be above 0 and at most 1, not {min_share!r}")
        self._paths = {"pruw-key": key, "pruw-state": state}
        self._top = read == "top"
        self._timeout = node_timeout
        self._min_share = min_share
        self._same_config = same_config
        self._damp = damp
        self._server_model = server_model

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        category = message.metadata.message_type.partition(".")[0]
        if category not in _HANDLED:
            return call_next(message, context)
        try:
            return self._handle(message, context, call_next, category == MessageType.TRAIN)
        except TensorError as error:
            # Its text has names, shapes and ranges, which the server is not to learn.
            log(ERROR, "%s", error)
            reason = "pruw refused a tensor: this node's log says which and why"
            return Message(Error(protocol.TENSOR_REFUSED, reason), reply_to=message)
        except PruwError as error:
            return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, str(error)), reply_to=message)

    def _handle(
        self, message: Message, context: Context, call_next: ClientAppCallable, trains: bool
    ) -> Message:
        order = message.content.config_records.get(protocol.RECORD)
        if order is None:
            raise InputError(
                "this node works only through pruw, whose server sees no arrays: use PruwFedAvg, "
                "PruwFedProx or PruwAggregation in the ServerApp"
            )
        site = self._site(str(order[protocol.MODEL]), context)
        supply = self._supply(site, order, message.content)
        message.content = protocol.without(message.content, _OWN_RECORDS)
        if isinstance(site, CarriedSite):
            _refuse_other_arrays(message.content, order)
        sealed = None
        with site.locked(patience=message.metadata.ttl):
            _leave_context(site, context)
            if protocol.INTRODUCE in order:
                reply = Message(RecordDict(), reply_to=message)
            elif protocol.TOTAL in order:
                sealed = self._submit(site, order, context)
                reply = Message(RecordDict(), reply_to=message)
            elif trains:
                reply = self._train(site, supply, order, message, context, call_next)
            else:
                message.content[str(order[protocol.ARRAYS_KEY])] = supply.to_evaluate()
                reply = call_next(message, context)
        if reply.has_content():
            reply.content = protocol.without(reply.content, set(reply.content.array_records))
            reply.content[protocol.RECORD] = ConfigRecord({**site.report()})
            if sealed is not None:
                reply.content[protocol.FILE] = protocol.enclose(sealed)
        return reply

    def _supply(self, site: Site, order: ConfigRecord, content: RecordDict) -> Supply:
        """Where this message's model comes from."""
        version = cast(int, order[protocol.VERSION])
        if protocol.SERVER_MODEL not in content:
            if isinstance(site, CarriedSite):
                return FromPublished(site, version, content)
            return FromNodes(site, version, top=self._top)
        if not (self._server_model and isinstance(site, CarriedSite)):
            raise InputError("this node takes only the nodes' model: use PruwFedAvg")
        # A mere conductor could otherwise have honest sites add what it likes to a hidden model.
        shown = str(order.get(protocol.READER, "")).encode()
        if not hmac.compare_digest(shown, str(site.key._native.reader_tag()).encode()):
            raise InputError("only a server with a reader's key may send a model of its own")
        return FromServer(site, version, content)

    def _train(
        self,
        site: Site,
        supply: Supply,
        order: ConfigRecord,
        message: Message,
        context: Context,
        call_next: ClientAppCallable,
    ) -> Message:
        warn_of_outer_mods()
        attempt = _attempt(order)
        if (held := site.training()) is not None:
            _check_may_replace(held, attempt, context)
        arrays_key = str(order[protocol.ARRAYS_KEY])
        weight_key = str(order[protocol.WEIGHT_KEY])
        # Naming another metric as the count would change a weight as much as another total does.
        conditions = [weight_key, *supply.conditions()]
        if isinstance(site, CarriedSite):
            conditions.append(arrays_key)
        if self._same_config:
            conditions += [message.metadata.message_type, message.content.object_id]

        message.content[arrays_key] = supply.to_train()
        tensors = set(message.content[arrays_key])
        reply = call_next(message, context)
        if reply.has_error():
            return reply
        examples = protocol.examples(reply.content, weight_key)
        # An update of nothing would count towards `min_updates`, and hide nobody's.
        if examples > 0:
            records: dict[str, ArrayRecord] = dict(reply.content.array_records)
            version = cast(int, order[protocol.VERSION])
            training = Training(
                context.run_id, context.node_id, attempt, version, examples, conditions
            )
            site.keep(training, trained_arrays(records, arrays_key, tensors))
        return reply

    def _submit(self, site: Site, order: ConfigRecord, context: Context) -> bytes | None:
        """Send the kept training to the nodes, or return it sealed if the model is guarded."""
        held = site.training()
        wanted = (context.run_id, _attempt(order), order[protocol.VERSION])
        if held is None or (held.run, held.attempt, held.version) != wanted:
            raise ConflictError(
                "this node has trained nothing for that round: the message is late, or pruw-state "
                "names a file that does not last from one message to the next"
            )
        total = float(cast(float, order[protocol.TOTAL]))
        if not total >= held.examples:
            raise InputError("the round's total is below this node's own examples")
        weight = held.examples / total
        if weight < self._min_share:
            raise InputError(
                f"this node's share of the round's total is below min_share, {self._min_share:g}"
            )
        group = str(order.get(protocol.GROUP, ""))
        terms = protocol.digest("terms", held.run, held.version, total, group, held.conditions)
        sealed = None
        if isinstance(site, CarriedSite):
            sealed = site.seal(held, weight, terms, damp=self._damp)
        elif site.version() == held.version:
            site.submit(weight, terms, damp=self._damp)
        else:
            raise moved_on()
        site.forget_training()
        return sealed

    def _site(self, model: str, context: Context) -> Site:
        path = self._path("pruw-key", context)
        if path is None:
            raise InputError("no trainer key: set pruw-key in the node's config to its path")
        key = Key.load(path)
        if key.model != model:
            raise InputError(f"this node's key is not for the model {model}")
        state = self._path("pruw-state", context) or _default_state(key, context)
        return (CarriedSite if key.guarded else Site)(key, state, self._timeout)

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


def _refuse_other_arrays(content: RecordDict, order: ConfigRecord) -> None:
    """The server names the model's record, so the app might take any other for the model."""
    if others := set(content.array_records) - {order.get(protocol.ARRAYS_KEY)}:
        raise InputError(
            f"the server sent the arrays {sorted(others)} beside the model. A guarded model's site "
            "takes none, since they could replace the model that it has checked"
        )


def _check_may_replace(held: Training, attempt: int, context: Context) -> None:
    if held.run != context.run_id:
        return
    if held.attempt > attempt:
        raise ConflictError("this message is late: the node has trained for a later round")
    if held.attempt == attempt and held.node != context.node_id:
        raise InputError(
            f"node {held.node} has the same state file: give each node a pruw-state of its own, "
            "such as one with {partition-id} in its name"
        )


def _attempt(order: ConfigRecord) -> int:
    # A server with the first release of pruw names none.
    return cast(int, order.get(protocol.ATTEMPT, 0))


def _default_state(key: Key, context: Context) -> Path:
    home = Path(os.environ.get("FLWR_HOME") or Path.home() / ".flwr")
    # A node's id is the last resort: it changes with every simulation, and with most restarts.
    lasting = (key.holder, context.node_config.get("partition-id"))
    name = "-".join(str(part) for part in lasting if part is not None) or f"node-{context.node_id}"
    return home / "pruw" / f"{key.model}-{key._native.origin()}" / f"{name}.state"


def _leave_context(site: Site, context: Context) -> None:
    """Move the state that the first release kept in Flower's context into the file."""
    saved = context.state.config_records.get("pruw.saved")
    entry = f"state of {site.key.model}"
    if saved is not None and entry in saved:
        site.adopt(cast(bytes, saved[entry]))
        del saved[entry]
        context.state.pop("pruw.trained", None)
