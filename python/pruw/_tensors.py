"""NumPy arrays and torch tensors, to and from the bytes that the client takes."""

import os
import sys
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import InputError, tensor_error
from ._forms import FORM, flatten, unflatten
from ._key import StrPath

if TYPE_CHECKING:
    import torch

Tensors = Mapping[str, Any] | Sequence[Any] | StrPath
"""Arrays or tensors by name, in a list or in nested dicts and lists; or a checkpoint's path."""

_DTYPES: dict[str, np.dtype[Any]] = {
    "bf16": np.dtype(ml_dtypes.bfloat16),
    "f8_e4m3": np.dtype(ml_dtypes.float8_e4m3fn),
    "f8_e5m2": np.dtype(ml_dtypes.float8_e5m2),
    "bool": np.dtype(np.bool_),
    **{f"f{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": np.dtype(f"<{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)},
}
_LABELS = {dtype.name: label for label, dtype in _DTYPES.items()}
# torch has these under the same names, and exchanges them with NumPy only as their bits.
_AS_BITS = {"bfloat16": "int16", "float8_e4m3fn": "int8", "float8_e5m2": "int8"}
_CONVERT = "convert it to a dense float, integer or bool array, or leave it out"


class Weights(dict[str, NDArray[Any]]):
    """NumPy arrays by name, in the model's order."""

    metadata: dict[str, str]
    """The free-form metadata of a safetensors file."""

    def __init__(self, arrays: Any = (), metadata: Mapping[str, str] | None = None) -> None:
        super().__init__(arrays)
        self.metadata = dict(metadata or {})


def load(path: StrPath, *, flat: bool = False) -> Weights | Any:
    """Read a safetensors or .npz file, or the folder or index of a checkpoint in shards.

    A list or tree that pruw saved as safetensors comes back as one, unless `flat` asks for arrays
    by name. A pickle is refused, never run.
    """
    return in_form(_native.Tensors.load(path), flat=flat)


def save(weights: Tensors, path: StrPath) -> None:
    """Write an .npz file if the name ends in `.npz`, and a safetensors file otherwise."""
    to_native(weights).save(path)


def delta(after: Tensors, before: Tensors) -> Weights | Any:
    """`after - before` for each tensor in `after`, in its form, as float32 or float64.

    Unlike a plain subtraction it is right for unsigned and boolean tensors, and gives 0 where both
    hold the same infinity.
    """
    earlier = to_native(before)
    later = to_native(after, set(earlier.names()))
    return unflatten(to_numpy(later.minus(earlier)), later.metadata().get(FORM))


def _is_torch(value: object) -> bool:
    # A program that has not imported torch holds no tensor of it.
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _from_torch(tensor: "torch.Tensor") -> NDArray[Any]:
    torch = sys.modules["torch"]
    name = str(tensor.dtype).removeprefix("torch.")
    if name in _AS_BITS:
        bits: NDArray[Any] = tensor.detach().view(getattr(torch, _AS_BITS[name])).numpy(force=True)
        return bits.view(_DTYPES[_LABELS[name]])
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
    array = _as_array(name, value)
    label = _LABELS.get(array.dtype.name)
    if label is None:
        raise tensor_error(name, f"has the dtype {array.dtype}: {_CONVERT}")
    return name, label, array.shape, array.astype(_DTYPES[label], copy=False).tobytes(order="C")


def to_native(tensors: Tensors, known: Collection[str] = ()) -> _native.Tensors:
    """`known` has the names of the model that the tensors are for, if it exists already."""
    if isinstance(tensors, str | os.PathLike):
        return _native.Tensors.load(tensors)
    if not isinstance(tensors, Mapping | list | tuple):
        raise InputError(
            "give arrays by name or in a list, such as model.state_dict() or model.get_weights(), "
            f"not a {type(tensors).__name__}"
        )
    leaves, form = flatten(tensors, known)
    metadata = tensors.metadata if isinstance(tensors, Weights) else {}
    if form is not None:
        metadata = {**metadata, FORM: form}
    return _native.Tensors([_entry(name, value) for name, value in leaves.items()], metadata)


def to_numpy(tensors: _native.Tensors) -> Weights:
    """Arrays by name, which remember no other form."""
    arrays = {
        name: np.frombuffer(data, _DTYPES[label]).reshape(shape)
        for name, label, shape, data in tensors.entries()
    }
    metadata = tensors.metadata()
    metadata.pop(FORM, None)
    return Weights(arrays, metadata)


def in_form(tensors: _native.Tensors, *, flat: bool = False) -> Weights | Any:
    """Arrays in the form that they were first given in, or by name."""
    return unflatten(to_numpy(tensors), None if flat else tensors.metadata().get(FORM))


def to_torch(tensors: _native.Tensors) -> "dict[str, torch.Tensor] | Any":
    import torch

    def convert(array: NDArray[Any]) -> "torch.Tensor":
        name = array.dtype.name
        if name in _AS_BITS:
            return torch.from_numpy(array.view(_AS_BITS[name])).view(getattr(torch, name))
        return torch.from_numpy(array)

    leaves = {name: convert(array) for name, array in to_numpy(tensors).items()}
    return unflatten(leaves, tensors.metadata().get(FORM))


def _memory(value: Any) -> Hashable | None:
    """What two tensors share exactly if they are one and the same."""
    if _is_torch(value) and value.numel() > 0:
        return value.device, value.data_ptr(), value.dtype, value.shape, value.stride()
    if isinstance(value, np.ndarray) and value.size > 0:
        return value.ctypes.data, value.dtype, value.shape, value.strides
    return None


def find_ties(tensors: Tensors) -> dict[str, str]:
    """For each tensor that is the same memory as an earlier one, that one's name."""
    if isinstance(tensors, str | os.PathLike):
        return {}
    leaves, _ = flatten(tensors)
    ties: dict[str, str] = {}
    # The values are kept, or a mapping that makes them on demand would reuse their memory.
    first: dict[Hashable, tuple[str, Any]] = {}
    for name, value in leaves.items():
        if (memory := _memory(value)) is not None:
            target, _ = first.setdefault(memory, (name, value))
            if target != name:
                ties[name] = target
    return ties
