"""A site of a guarded model, which contacts nobody: Flower's messages carry its files."""

from pathlib import Path

from flwr.app import ArrayRecord

from .._errors import ConflictError, InputError
from .._key import Key
from .._tensors import Weights, save
from .._trainer import Trainer
from . import _protocol as protocol
from ._site import Site, Training, file_errors, moved_on


class CarriedSite(Site):
    """A `Site` that receives published reads and seals its updates."""

    def __init__(self, key: Key, state: Path, timeout: float) -> None:
        super().__init__(key, state, timeout)
        self._since: int | None = None
        self._start = self._arrays.with_name("start.safetensors")

    def report(self) -> dict[str, int | str]:
        report = super().report()
        if self.key.holder is not None:
            report[protocol.NAME] = self.key.holder
        if self._since is not None:
            report[protocol.SINCE] = self._since
        return report

    def receive_model(self, published: bytes, version: int) -> Weights:
        """The model, from a read that must be of this `version`."""
        with self._trainer(self._state) as trainer:
            if not self._receive(trainer, published, version):
                raise InputError("the server's read has no values")
            self._since = trainer.since
            return trainer.weights(flat=True)

    def receive_outcomes(self, published: bytes, version: int) -> None:
        """Learn the open round, where the server has the model."""
        with self._trainer(self._state) as trainer:
            self._receive(trainer, published, version)
            self._note_outcomes_needed(trainer, version)

    def keep_start(self, arrays: ArrayRecord) -> None:
        """Keep the server's arrays beside those that will be trained from them."""
        with file_errors():
            self._start.parent.mkdir()
            save(dict(arrays), self._start)

    def seal(self, held: Training, weight: float, terms: bytes, *, damp: bool | None) -> bytes:
        """The change that the kept arrays make, in place of any earlier one in this round."""
        start = self._start if self._start.exists() else None
        with self._trainer(self._state) as trainer:
            if start is None and trainer.version != held.version:
                raise moved_on()
            earlier = self._give_up_others(trainer, terms)
            # The nodes may hold that one, so this node's step from that version stands.
            sealed = None if earlier is None else trainer.sealed(earlier)
            if sealed is None:
                sealed = trainer.seal_trained(
                    self._arrays, weight, terms=terms, damp=damp, start=start
                )
            if start is None:
                self._since = trainer.since
            else:
                self._note_outcomes_needed(trainer, held.version)
        self.sent_bytes += len(sealed)
        return sealed

    def _receive(self, trainer: Trainer, published: bytes, version: int) -> bool:
        """Take a read in, and return whether the copy now equals its version."""
        # A dropped update must stay out of the residual, since its round has taken its step without
        # it. Only this read tells which were dropped. One that was included counts all the same.
        self._give_up_others(trainer, None)
        try:
            synced = trainer.receive(published)
        except ConflictError as error:
            raise ConflictError(f"this message is late, or has the wrong read: {error}") from error
        if synced.version != version:
            raise moved_on()
        self.received_bytes += len(published)
        return synced.exact

    def _note_outcomes_needed(self, trainer: Trainer, version: int) -> None:
        self._since = min([version, *(receipt.round - 1 for receipt in trainer.in_flight)])
