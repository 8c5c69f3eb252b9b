"""Each round's sum, for a server that keeps the model itself.

The nodes then hold a running total of all rounds. It has nothing to do with the server's model and
may wrap around in the field, but the difference of two versions is still exact.
"""

import math

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray

from .._errors import InputError, tensor_error
from .._key import Key
from .._trainer import Trainer

_MODULUS = 2**31 - 1


class Sums:
    """Reads what a round has added, and turns it into the mean of the sites' arrays."""

    def __init__(self, key: Key, timeout: float) -> None:
        self._trainer = Trainer(key, timeout=timeout)
        self._tensors = {tensor.name: tensor for tensor in key.tensors}

    def check(self, arrays: ArrayRecord) -> None:
        """Refuse arrays whose names or shapes are not those that the nodes add up."""
        remedy = "create the model from these arrays, or use `pruw rotate --weights`"
        if odd := set(arrays) ^ set(self._tensors):
            raise InputError(f"{min(odd)!r} is in only one of the arrays and the model: {remedy}")
        for name, tensor in self._tensors.items():
            if (shape := tuple(arrays[name].shape)) != tensor.shape:
                raise tensor_error(name, f"has shape {shape}, not {tensor.shape}: {remedy}")

    def total(self) -> tuple[int, NDArray[np.int64]]:
        """The nodes' version, and their running total in steps."""
        # Past the Python method, whose warnings of ranges are about a model.
        self._trainer._native.sync(False)
        version = self._trainer.version
        assert version is not None, "it has just been read"
        return version, np.frombuffer(self._trainer._native.fixed_point(), "<i4").astype(np.int64)

    def mean(self, sent: ArrayRecord, added: NDArray[np.int64], share: float) -> ArrayRecord:
        """The mean of arrays that were trained from `sent`.

        `added` is what their round has added to the total, and `share` the sum of their weights.
        """
        changes = self._changes(added)
        mean = ArrayRecord()
        for name, array in sent.items():
            start = array.numpy()
            change = changes.get(self._tensors[name].tied_to or name, 0.0)
            # Flower's own mean of whole numbers is a float64 too.
            dtype = start.dtype if start.dtype.kind == "f" else np.float64
            mean[name] = Array(np.asarray(start + change / share, dtype))
        return mean

    def with_frozen(self, arrays: ArrayRecord, sent: ArrayRecord) -> ArrayRecord:
        """`arrays` with the frozen tensors of `sent`, which a strategy's rounding would move."""
        result = ArrayRecord()
        for name, array in arrays.items():
            tensor = self._tensors.get(name)
            is_frozen = tensor is not None and tensor.step is None and tensor.tied_to is None
            result[name] = sent[name] if is_frozen else array
        return result

    def _changes(self, added: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        steps = (added + _MODULUS // 2) % _MODULUS - _MODULUS // 2
        changes: dict[str, NDArray[np.float64]] = {}
        for name, tensor in self._tensors.items():
            if tensor.step is None or tensor.range is None:
                continue
            own, steps = np.split(steps, [math.prod(tensor.shape)])
            changes[name] = own.reshape(tensor.shape).astype(np.float64) * tensor.step
            if np.abs(changes[name]).max(initial=0) >= tensor.range:
                problem = (
                    f"has changed by more than its range of ±{tensor.range:g} in one round, so "
                    "the sum may have wrapped around: widen it with `pruw rotate --range`"
                )
                raise tensor_error(name, problem)
        return changes
