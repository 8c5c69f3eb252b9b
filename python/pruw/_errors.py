"""What can go wrong. No message carries a value, a position or a token."""

import warnings
from collections.abc import Iterable
from numbers import Integral


class PruwError(Exception):
    """The base of every error that pruw raises."""

    code: str | None = None
    """The stable code with which most of the failing nodes refused, such as `key_revoked`."""
    nodes: tuple[int, ...] = ()
    """The nodes that failed, numbered from 1."""
    unsent: bool = False
    """Whether the trainer has kept the update. The same submit again sends it, and only once."""


class InputError(PruwError, ValueError):
    """An argument, or the content of a file, cannot be used."""


class TensorError(InputError):
    """One tensor cannot be used. The message has the remedy."""

    tensor: str = ""
    """Its name."""


class CheckpointError(InputError):
    """A file is no whole safetensors or .npz checkpoint, or cannot hold these tensors."""


class PlanError(InputError):
    """The model does not fit these nodes with these options."""


class AccessError(PruwError):
    """The key is damaged, of the wrong role, revoked or from before a rotation."""


class FileError(PruwError, OSError):
    """A local file cannot be read or written."""


class UnavailableError(PruwError):
    """Too few nodes are up and current."""


class TooFewUpdatesError(PruwError):
    """The round has fewer than `min_updates` usable updates, and stays open."""


class InconsistentError(PruwError):
    """The nodes' data contradict each other: verify and repair them."""


class ConflictError(PruwError):
    """The model's state is in the way, as when its name is taken or it is paused."""


class ClusterError(PruwError):
    """A local cluster cannot be started or is closed."""


class PruwWarning(UserWarning):
    """A call succeeded, but something needs attention soon."""


def tensor_error(name: str, problem: str) -> TensorError:
    error = TensorError(f'tensor "{name}" {problem}')
    error.tensor = name
    return error


def warn(texts: Iterable[str]) -> None:
    """Warn at the line that called the caller."""
    for text in texts:
        warnings.warn(text, PruwWarning, stacklevel=3)


def file_content(option: str, value: object) -> bytes:
    """`value` as the bytes of a file, or an error that names the option."""
    if not isinstance(value, bytes | bytearray | memoryview):
        raise InputError(f"{option}: give the file's bytes, not a {type(value).__name__}")
    return bytes(value)


def whole_number(option: str, value: object) -> int:
    """`value` as a count or a version, or an error that names the option."""
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**64:
        raise InputError(f"{option}: give a whole number that is not negative")
    return int(value)
