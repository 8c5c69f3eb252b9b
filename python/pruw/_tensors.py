"""NumPy arrays and torch tensors, to and from the bytes that the client takes."""

import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import InputError, tensor_error
from ._key import StrPath

if TYPE_CHECKING:
    import torch

Tensors = Mapping[str, Any] | StrPath
"""Arrays or tensors by name, or the path of a safetensors or .npz file."""

_DTYPES: dict[str, np.dtype[Any]] = {
    "bf16": np.dtype(ml_dtypes.bfloat16),
    "bool": np.dtype(np.bool_),
    **{f"f{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": np.dtype(f"<{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)},
}
_LABELS = {dtype.name: label for label, dtype in _DTYPES.items()}
_CONVERT = "convert it to a dense float, integer or bool array, or leave it out"


class Weights(dict[str, NDArray[Any]]):
    """NumPy arrays by name, in the model's order."""

    metadata: dict[str, str]
    """The free-form metadata of a safetensors file."""

    def __init__(self, arrays: Any = (), metadata: Mapping[str, str] | None = None) -> None:
        super().__init__(arrays)
        self.metadata = dict(metadata or {})


def load(path: StrPath) -> Weights:
    """Read a safetensors or .npz file, whatever its name. A pickle is refused, never run."""
    return to_numpy(_native.Tensors.load(path))


def save(weights: Tensors, path: StrPath) -> None:
    """Write an .npz file if the name ends in `.npz`, and a safetensors file otherwise."""
    to_native(weights).save(path)


def delta(after: Tensors, before: Tensors) -> Weights:
    """`after - before` for each tensor in `after`, as float32 or float64.

    Unlike a plain subtraction it is right for unsigned and boolean tensors, and gives 0 where both
    hold the same infinity.
    """
    return to_numpy(to_native(after).minus(to_native(before)))


def _is_torch(value: object) -> bool:
    # A program that has not imported torch holds no tensor of it.
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _from_torch(tensor: "torch.Tensor") -> NDArray[Any]:
    torch = sys.modules["torch"]
    if tensor.dtype == torch.bfloat16:
        bits: NDArray[Any] = tensor.detach().view(torch.int16).numpy(force=True)
        return bits.view(_DTYPES["bf16"])
    array: NDArray[Any] = tensor.numpy(force=True)
    return array


def _as_array(name: str, value: Any) -> NDArray[Any]:
    try:
        if _is_torch(value):
            return _from_torch(value)
        # Flower's arrays and TensorFlow's tensors have this method.
        return np.asarray(value.numpy() if hasattr(value, "numpy") else value)
    except (TypeError, ValueError, RuntimeError) as error:
        kind = type(value).__name__
        raise tensor_error(name, f"is a {kind} that NumPy cannot hold: {_CONVERT}") from error


def _entry(name: object, value: Any) -> tuple[str, str, Sequence[int], bytes]:
    if not isinstance(name, str):
        raise tensor_error(repr(name), "must be named by a string")
    if isinstance(value, Mapping):
        raise tensor_error(name, f"is a dict itself: pass the state dict, such as [{name!r}]")
    array = _as_array(name, value)
    label = _LABELS.get(array.dtype.name)
    if label is None:
        raise tensor_error(name, f"has the dtype {array.dtype}: {_CONVERT}")
    return name, label, array.shape, array.astype(_DTYPES[label], copy=False).tobytes(order="C")


def to_native(tensors: Tensors) -> _native.Tensors:
    if isinstance(tensors, str | os.PathLike):
        return _native.Tensors.load(tensors)
    if not isinstance(tensors, Mapping):
        raise InputError(
            f"give arrays by name, such as model.state_dict(), not a {type(tensors).__name__}"
        )
    metadata = tensors.metadata if isinstance(tensors, Weights) else {}
    return _native.Tensors([_entry(name, value) for name, value in tensors.items()], metadata)


def to_numpy(tensors: _native.Tensors) -> Weights:
    arrays = {
        name: np.frombuffer(data, _DTYPES[label]).reshape(shape)
        for name, label, shape, data in tensors.entries()
    }
    return Weights(arrays, tensors.metadata())


def to_torch(weights: Weights) -> "dict[str, torch.Tensor]":
    import torch

    def convert(array: NDArray[Any]) -> "torch.Tensor":
        if array.dtype == _DTYPES["bf16"]:
            return torch.from_numpy(array.view(np.int16)).view(torch.bfloat16)
        return torch.from_numpy(array)

    return {name: convert(array) for name, array in weights.items()}


def _memory(value: Any) -> Hashable | None:
    """What two tensors share exactly if they are one and the same."""
    if _is_torch(value) and value.numel() > 0:
        return value.device, value.data_ptr(), value.dtype, value.shape, value.stride()
    if isinstance(value, np.ndarray) and value.size > 0:
        return value.ctypes.data, value.dtype, value.shape, value.strides
    return None


def find_ties(tensors: Tensors) -> dict[str, str]:
    """For each tensor that is the same memory as an earlier one, that one's name."""
    ties: dict[str, str] = {}
    # The values are kept, or a mapping that makes them on demand would reuse their memory.
    first: dict[Hashable, tuple[str, Any]] = {}
    for name, value in tensors.items() if isinstance(tensors, Mapping) else ():
        if (memory := _memory(value)) is not None:
            target, _ = first.setdefault(memory, (name, value))
            if target != name:
                ties[name] = target
    return ties
