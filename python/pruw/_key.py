"""Keys: what one role needs to use one model."""

import json
import os
from typing import NoReturn

from . import _native
from ._plan import Plan, build_plan
from ._results import TensorInfo, build

StrPath = str | os.PathLike[str]


class Key:
    """The credentials of one role for one model.

    An owner's or a trainer's key also holds the permutations, and the tensors' names and shapes.
    """

    def __init__(self, native: _native.Key) -> None:
        """Not for direct use: see `load` and `from_bytes`."""
        self._native = native

    @classmethod
    def load(cls, path: StrPath) -> "Key":
        """Read a key file."""
        return cls(_native.Key.load(path))

    @classmethod
    def from_bytes(cls, content: bytes) -> "Key":
        """Read the content of a key file, as a secret store hands it out."""
        return cls(_native.Key.from_bytes(content))

    def save(self, path: StrPath) -> None:
        """Write the key to a file that only its owner can read, replacing any that is there."""
        self._native.save(path)

    @property
    def role(self) -> str:
        """`owner`, `trainer` or `conductor`."""
        return self._native.role()

    @property
    def model(self) -> str:
        """The model's name."""
        return self._native.model()

    @property
    def holder(self) -> str | None:
        """The enrolled trainer whose key this is, if it is not a shared one."""
        return self._native.holder()

    @property
    def guarded(self) -> bool:
        """Whether the model trusts neither its conductor nor any node."""
        return self._native.guarded()

    @property
    def min_updates(self) -> int:
        """The fewest updates that a round may add up."""
        return self._native.min_updates()

    @property
    def plan(self) -> Plan:
        """The model's dimensions, with what they cost and leak."""
        return build_plan(json.loads(self._native.plan()))

    @property
    def tensors(self) -> list[TensorInfo]:
        """The model's tensors, in order. A conductor's key knows none."""
        listed = json.loads(self._native.tensors())
        return [build(TensorInfo, info, shape=tuple(info["shape"])) for info in listed]

    def __repr__(self) -> str:
        return f"Key({self.role} of {self.model})"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a key is secret and is never pickled: pass the path of its file")


def as_key(key: Key | StrPath) -> Key:
    return key if isinstance(key, Key) else Key.load(key)
