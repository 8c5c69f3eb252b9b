"""What one Flower node keeps between messages, in files.

Flower's context cannot hold it. The deployment engine saves the context only after the reply has
left, so the next message can overtake it, and a ClientApp that dies saves nothing.
"""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from flwr.app import Array

from .._errors import ConflictError, FileError
from .._key import Key
from .._native import FileLock
from .._results import Receipt
from .._tensors import Weights, save
from .._trainer import Trainer
from . import _protocol as protocol

_LOCK_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Training:
    """What is known of trained arrays that wait for their round's total."""

    run: int
    node: int
    attempt: int
    version: int
    examples: float
    conditions: list[str]
    """What the server asked for that must be the same for all trainers."""


class Site:
    """The files of one trainer, for the time of one message."""

    def __init__(self, key: Key, state: Path, timeout: float) -> None:
        self.key = key
        self.sent_bytes = 0
        self.received_bytes = 0
        self.tensors_tag: str | None = None
        """Set once arrays are kept that leave trained tensors out. Equal sets have equal tags."""
        self._state = state
        self._timeout = timeout
        self._folder = state.with_name(f"{state.name}.round")
        self._arrays = self._folder / "trained" / "arrays.safetensors"
        self._training = self._folder / "training.json"

    @contextmanager
    def locked(self, patience: float) -> Iterator[None]:
        """Keep other processes out of the files, after waiting up to `patience` seconds for them.

        A SuperNode starts a ClientApp for each message as it arrives, so a late message and the
        next round's can run at once.
        """
        with file_errors():
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        deadline = time.monotonic() + patience
        while (lock := self._try_lock()) is None:
            if time.monotonic() > deadline:
                raise ConflictError("this node is still busy with an earlier message")
            time.sleep(_LOCK_POLL_SECONDS)
        try:
            yield
        finally:
            lock.release()

    def report(self) -> dict[str, int | str]:
        """What the server is told with a reply."""
        report: dict[str, int | str] = {
            protocol.SENT: self.sent_bytes,
            protocol.RECEIVED: self.received_bytes,
        }
        if self.tensors_tag is not None:
            report[protocol.TENSORS] = self.tensors_tag
        return report

    def adopt(self, state: bytes) -> None:
        """Start from an exported state, unless there is a file already."""
        if self._state.exists():
            return
        with self._trainer(self._state) as trainer:
            trainer.restore_state(state)
            # This is what saves it.
            trainer.sync()

    def read(self, *, top: bool, keep: bool = True) -> tuple[int, Weights]:
        """The model and its version. Without `keep`, the copy in the state stays as it is."""
        with self._trainer(self._state) if keep else self._unsaved() as trainer:
            self._give_up_dropped(trainer)
            version = trainer.sync(top=top).version
            return version, trainer.weights(flat=True)

    def training(self) -> Training | None:
        try:
            return Training(**json.loads(self._training.read_bytes()))
        except (FileNotFoundError, ValueError):
            # A crash can cut the file short. The server has then had no reply, and sends no total.
            return None

    def keep(self, training: Training, arrays: dict[str, Array]) -> None:
        self.tensors_tag = self.key._native.tag_if_partial(list(arrays))
        with file_errors():
            # In a folder of their own, which takes along the temporary file that a kill may leave.
            self._arrays.parent.mkdir(exist_ok=True)
            save(arrays, self._arrays)
            self._training.write_text(json.dumps(asdict(training)))

    def forget_training(self) -> None:
        with file_errors():
            self._training.unlink(missing_ok=True)
            if self._arrays.parent.exists():
                shutil.rmtree(self._arrays.parent)

    def version(self) -> int:
        """The model's version on the nodes."""
        with self._trainer(None) as trainer:
            return trainer.status().version

    def submit(self, weight: float, terms: bytes, *, damp: bool | None) -> None:
        """Send the change that the kept arrays make, in place of any earlier one in this round."""
        with self._trainer(self._state) as trainer:
            if self._give_up_others(trainer, terms):
                # The round would add up both, so this node's step from that version stands.
                trainer.resume()
            else:
                # The ClientApp's process ends with its reply, and so would a slow upload.
                trainer.submit_trained(
                    self._arrays, weight, terms=terms, linger=self._timeout, damp=damp
                )

    def _give_up_others(self, trainer: Trainer, terms: bytes | None) -> Receipt | None:
        """Give up the updates in flight under other terms, and return the one under these."""
        own = None
        for receipt in trainer.in_flight:
            if (earlier := trainer.terms(receipt)) is None:
                continue
            if earlier == terms:
                own = receipt
            else:
                trainer.give_up(receipt)
        return own

    def _try_lock(self) -> FileLock | None:
        with file_errors():
            return FileLock.try_acquire(self._folder / "site.lock")

    def _give_up_dropped(self, trainer: Trainer) -> None:
        """Keep dropped updates out of the residual: their round has taken its step without them.

        A trainer puts an update back as soon as it learns of the drop, so another one must ask.
        """
        for receipt in trainer.in_flight:
            if trainer.terms(receipt) is None:
                continue
            with self._trainer(None) as asker:
                outcome = asker.outcome(receipt)
            if outcome.state == "pending":
                # Only a trainer that has the update knows whether a rotation has dropped it.
                with self._unsaved() as asker:
                    outcome = asker.outcome(receipt)
            if outcome.state == "dropped" and outcome.reason != "lost":
                trainer.give_up(receipt)

    @contextmanager
    def _trainer(self, state: Path | None) -> Iterator[Trainer]:
        with Trainer(self.key, state=state, timeout=self._timeout) as trainer:
            yield trainer
            usage = trainer.usage
            self.sent_bytes += usage.sent_bytes
            self.received_bytes += usage.received_bytes

    @contextmanager
    def _unsaved(self) -> Iterator[Trainer]:
        """A trainer that goes on from the state and does not write to it."""
        with self._trainer(None) as trainer:
            with file_errors():
                trainer.restore_state(self._state.read_bytes())
            yield trainer


def moved_on() -> ConflictError:
    return ConflictError("this message is late: the model has another version by now")


@contextmanager
def file_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot keep the trainer's files (see pruw-state): {error}") from error
