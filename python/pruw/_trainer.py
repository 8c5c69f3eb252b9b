"""The trainer."""

import json
from typing import TYPE_CHECKING, Any, Self

from . import _native
from ._errors import file_content, warn, whole_number
from ._key import Key, StrPath, as_key
from ._results import (
    Outcome,
    Receipt,
    RoundSummary,
    Status,
    Synced,
    Usage,
    build,
    parse_rounds,
    parse_status,
)
from ._tensors import Tensors, Weights, in_form, to_native, to_torch

if TYPE_CHECKING:
    import torch


def _outcome(data: dict[str, Any]) -> Outcome:
    return Outcome(data["outcome"], data.get("reason"))


def _receipt(data: dict[str, Any]) -> Receipt:
    return Receipt(data["round"], data["id"], data.get("norm"))


def _settled(pairs: list[list[dict[str, Any]]]) -> dict[Receipt, Outcome]:
    return {_receipt(receipt): _outcome(outcome) for receipt, outcome in pairs}


def _count(option: str, value: object) -> int | None:
    return None if value is None else whole_number(option, value)


class Trainer:
    """Keeps a copy of the model, and turns dense changes into private sparse updates.

    What an update leaves out stays in the trainer's residual and is added to the next one, and so
    is an update that its round drops. Any call may fail or be interrupted without losing any of it.
    """

    def __init__(
        self,
        key: Key | StrPath,
        *,
        state: StrPath | None = None,
        timeout: float = 30,
        max_staleness: int | None = None,
        via: str | None = None,
    ) -> None:
        """Take a trainer's key; an owner's can only read. No node is contacted yet.

        `state` is a file that keeps the residual, the updates in flight and the copy across
        restarts. `timeout` is the seconds that a node may be silent. With `max_staleness`, a
        submit raises `ConflictError` if more rounds than that have closed since the delta's base.

        For a guarded model, `via` is the URL of `pruw conduct`. All updates and reads then go
        through it, and no node is ever contacted, so `status` and `rounds` fail.
        """
        self.key = as_key(key)
        self._native = _native.Trainer(
            self.key._native, state, timeout, _count("max_staleness", max_staleness), via
        )
        self._names = {tensor.name for tensor in self.key.tensors}
        self.last_sealed: Receipt | None = None
        """The receipt of this object's last `seal` or `seal_trained`."""

    def sync(self, *, top: bool = False) -> Synced:
        """Bring the copy up to date, exactly.

        With `top`, read only the `read_rate` of the model that was written most. A trainer that
        has no copy, or has missed a round, still reads exactly.
        """
        data = json.loads(self._native.sync(top))
        warn(data["warnings"])
        return build(Synced, data, settled=_settled(data["settled"]))

    def receive(self, published: bytes) -> Synced:
        """`sync` a guarded model from a file that `Conductor.publish` gave. It contacts nobody.

        A file is refused if it was changed, is of another model, is older than one that this
        trainer has seen, or has only the changes since a version that the trainer lacks.
        """
        data = json.loads(self._native.receive(file_content("published", published)))
        warn(data["warnings"])
        return build(Synced, data, settled=_settled(data["settled"]))

    def weights(self, *, flat: bool = False, partial: bool = False) -> Weights | Any:
        """The copy as new NumPy arrays, with the names, shapes and dtypes it was created with.

        A model created from a list or from nested dicts comes back in that form, unless `flat`
        asks for arrays by name. A tensor that is out of range is an error. With `partial` it is
        left out with a warning, and the others come by name.
        """
        tensors, warnings = self._native.weights(partial)
        warn(warnings)
        return in_form(tensors, flat=flat or partial)

    def state_dict(self) -> "dict[str, torch.Tensor] | Any":
        """The copy as new torch tensors on the CPU, for `load_state_dict`."""
        return to_torch(self._native.weights(False)[0])

    def submit(
        self,
        delta: Tensors,
        weight: float = 1.0,
        *,
        terms: bytes | None = None,
        linger: float = 0,
        base: int | None = None,
        damp: bool = False,
    ) -> Receipt:
        """Add `weight * delta` to the residual, and send its largest part to the open round.

        `weight` is this trainer's share of the round's examples; the nodes only add. Tensors are
        matched by name, and those left out do not change. After an interruption, or an error with
        `unsent` set, the same call again finishes the submit. Any other error changes nothing.

        With differential privacy there is no residual: the update is `weight * delta`, clipped,
        plus noise. One that is dropped after this call has returned is not sent again.

        `terms` are 32 public bytes; a round adds up only updates with equal terms. `linger` is the
        seconds to wait for the upload to a slow spare node, for a process that will end soon.
        `base` is the version that the delta was trained from, if that is not the copy's.

        With `damp`, deltas are scaled by half the write rate once they prove to lead to the same
        target in every round, as a solver's do. Their residual would overshoot.
        """
        changes = to_native(delta, self._names)
        base = _count("base", base)
        data = json.loads(self._native.submit(changes, weight, terms, linger, base, damp))
        warn(data["warnings"])
        return _receipt(data)

    def submit_trained(
        self,
        weights: Tensors,
        weight: float = 1.0,
        *,
        terms: bytes | None = None,
        linger: float = 0,
        damp: bool | None = None,
    ) -> Receipt:
        """`submit` the change from the copy to these weights, which were trained from it.

        What training has done to frozen counters and running statistics is left out. `damp` is on
        by default if the model is guarded.
        """
        trained = to_native(weights, self._names)
        data = json.loads(self._native.submit_trained(trained, weight, terms, linger, damp))
        warn(data["warnings"])
        return _receipt(data)

    def seal(
        self,
        delta: Tensors,
        weight: float = 1.0,
        *,
        terms: bytes | None = None,
        base: int | None = None,
        damp: bool = False,
    ) -> bytes:
        """`submit` to a guarded model, as a file for `Conductor.stage`. It contacts nobody.

        The update is for the round after the last version that the trainer has read. Sealing the
        same delta again before the next round gives the same bytes, so after a crash nothing counts
        twice. If the file never arrives, a later read says so, and the update is dropped.
        """
        changes = to_native(delta, self._names)
        sealed, receipt = self._native.seal(changes, weight, terms, _count("base", base), damp)
        warn(self._note_sealed(receipt))
        return sealed

    def seal_trained(
        self,
        weights: Tensors,
        weight: float = 1.0,
        *,
        terms: bytes | None = None,
        damp: bool | None = None,
        start: Tensors | None = None,
    ) -> bytes:
        """`seal` the change from the copy to these weights, as `submit_trained` does.

        Where the platform keeps the model and the nodes only add, `start` has the weights that were
        trained from, in place of the copy. Put their hash into `terms`, so that all have the same.
        """
        trained = to_native(weights, self._names)
        before = None if start is None else to_native(start, self._names)
        sealed, receipt = self._native.seal_trained(trained, weight, terms, damp, before)
        warn(self._note_sealed(receipt))
        return sealed

    def _note_sealed(self, receipt: str) -> list[str]:
        """Keep a seal's receipt, and return its warnings."""
        data = json.loads(receipt)
        self.last_sealed = _receipt(data)
        return list(data["warnings"])

    def sealed(self, receipt: Receipt) -> bytes | None:
        """The file of a guarded model's update in flight, to hand it over again."""
        return self._native.sealed(json.dumps(vars(receipt)))

    def give_up(self, receipt: Receipt) -> bool:
        """Take back a submit with terms, so that the same training can go under other terms.

        The residual is at once what it would be without that submit, and nothing of the update
        comes back if it is dropped. If its round includes it after all, the whole submit counts.
        Returns False, and changes nothing, if the update is no longer in flight.
        """
        return self._native.give_up(json.dumps(vars(receipt)))

    def terms(self, receipt: Receipt) -> bytes | None:
        """The terms of an update in flight, if it has any."""
        return self._native.terms(json.dumps(vars(receipt)))

    def outcome(self, receipt: Receipt) -> Outcome:
        """What has become of an update so far."""
        return _outcome(json.loads(self._native.outcome(json.dumps(vars(receipt)))))

    def wait(self, receipt: Receipt, timeout: float | None = None) -> Outcome:
        """Wait until an update's round is closed. After `timeout` seconds it is still `pending`.

        Meanwhile the updates in flight are sent again to any node that lacks them.
        """
        return _outcome(json.loads(self._native.wait(json.dumps(vars(receipt)), timeout)))

    def resume(self) -> dict[Receipt, Outcome]:
        """Send updates again to nodes that lack them, and return the outcomes that are known."""
        return _settled(json.loads(self._native.resume()))

    def status(self) -> Status:
        """The state of the model at each node."""
        return parse_status(self._native.status())

    def rounds(self, *, before: int | None = None, limit: int = 20) -> list[RoundSummary]:
        """The time and counts of up to `limit` closed rounds below `before`, newest first."""
        return parse_rounds(self._native.rounds(before, limit))

    @property
    def version(self) -> int | None:
        """The version of the copy; None before the first sync."""
        return self._native.version()

    @property
    def since(self) -> int | None:
        """What to give `Conductor.publish` for this trainer; None if it needs the whole model."""
        return self._native.since()

    @property
    def in_flight(self) -> list[Receipt]:
        """The updates whose rounds were open when the trainer last looked."""
        return [_receipt(data) for data in json.loads(self._native.in_flight())]

    @property
    def usage(self) -> Usage:
        """What this object has sent and received."""
        return Usage(*self._native.usage())

    def export_state(self) -> bytes:
        """The state, for a framework that stores it itself. It is as secret as the updates.

        A signal handler may call this, and `close`, in the middle of any other call.
        """
        return self._native.export_state()

    def restore_state(self, state: bytes) -> None:
        """Go on from a state that `export_state` gave, also across a rotation."""
        self._native.restore_state(state)

    def close(self) -> None:
        """Free the state file for another trainer, and the memory."""
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Trainer({self.key})"
