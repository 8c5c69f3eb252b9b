"""A server's copy of the model, for a strategy that has a reader's key."""

import numpy as np
from flwr.app import ArrayRecord

from .._errors import AccessError, InputError
from .._key import Key
from .._trainer import Trainer
from ._records import to_record


def check_reader(key: Key, conductor_key: Key) -> None:
    if key.role != "trainer":
        raise AccessError(f"reader_key must be a trainer's key, not the {key.role} key")
    if key._native.origin() != conductor_key._native.origin():
        raise InputError(f"reader_key is not for the model {conductor_key.model}")


class Reader:
    """Reads the model from the nodes, and tells whether some arrays are that model."""

    def __init__(self, key: Key, conductor_key: Key, timeout: float) -> None:
        check_reader(key, conductor_key)
        self._trainer = Trainer(key, timeout=timeout)
        self._steps = {tensor.name: tensor.step for tensor in key.tensors}
        self._steps |= {
            tensor.name: self._steps[tensor.tied_to] for tensor in key.tensors if tensor.tied_to
        }

    def read(self) -> ArrayRecord:
        """The model as the nodes hold it now."""
        self._trainer.sync()
        return self._last_read()

    def expect(self, arrays: ArrayRecord, remedy: str) -> None:
        """Refuse `arrays` unless they are the model as it was last read, but for rounding."""
        if self._trainer.version is None:
            self._trainer.sync()
        held = self._last_read()
        if odd := set(arrays) ^ set(held):
            raise InputError(f"{min(odd)!r} is in only one of the arrays and the model: {remedy}")
        for name, step in self._steps.items():
            given, own = arrays[name].numpy(), held[name].numpy()
            if given.shape != own.shape or not np.allclose(
                given.astype(float), own.astype(float), rtol=0, atol=step or 0, equal_nan=True
            ):
                raise InputError(f"the array {name!r} differs from the nodes' model: {remedy}")

    def _last_read(self) -> ArrayRecord:
        return to_record(self._trainer.weights(flat=True))
