"""Lists and nested dicts of arrays, to and from arrays by name.

A leaf is named by its path, such as `params.dense.kernel` or `0`. How the leaves were nested is
their form, which travels as JSON in the metadata and so reaches every key and safetensors file.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from ._errors import InputError, tensor_error

FORM = "pruw.form"
"""The entry of the metadata that holds the form."""

_Form: TypeAlias = "dict[str, list[tuple[str | int, _Form]]] | None"
"""None for a leaf. A branch has its kind, and each child's key and form."""


def flatten(
    tree: Mapping[Any, Any] | Sequence[Any], known: Collection[str] = ()
) -> tuple[Mapping[Any, Any], str | None]:
    """The leaves by name, and their form unless `tree` is a flat dict.

    `known` has the names of the model that the leaves are for, if it exists already.
    """
    if isinstance(tree, Mapping) and not any(_nests(*item, known) for item in tree.items()):
        return tree, None
    leaves: dict[str, Any] = {}
    try:
        form = _walk(tree, "", leaves, known)
    except RecursionError:
        raise InputError("the weights contain themselves, or are nested too deeply") from None
    return leaves, json.dumps(form, separators=(",", ":"))


def unflatten(leaves: Mapping[str, Any], form: str | None) -> Any:
    """The leaves in their form; as they are if it is missing or does not fit them."""
    if form is None:
        return leaves
    # Another program may have copied the metadata to a file with other tensors.
    unplaced = dict(leaves)
    try:
        tree = _build(json.loads(form), "", unplaced)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return leaves
    return leaves if unplaced else tree


def refuse_training_checkpoint(weights: object) -> None:
    """Refuse a dict that holds a state dict among other things, which would all be averaged."""
    if not isinstance(weights, Mapping):
        return
    inner = [name for name, value in weights.items() if isinstance(value, Mapping)]
    others = [name for name in ("epoch", "global_step") if isinstance(weights.get(name), int)]
    others += [name for name in inner if str(name).startswith("optimizer")]
    models = [name for name in inner if name not in others]
    if models and others:
        raise tensor_error(
            models[0],
            f"is a dict itself, beside {others[0]!r} as in a checkpoint of a training run: "
            f"pass the state dict, such as [{models[0]!r}]",
        )


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


def _holds_numbers(value: Any) -> bool:
    """Whether a list is an array written out, such as [[1, 2], [3, 4]]."""
    while _is_list(value) and value:
        value = value[0]
    return isinstance(value, Number | np.generic | str)


def _stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of the one array that NumPy would make of `value`, if it can."""
    if isinstance(value, Mapping):
        return None
    if not _is_list(value):
        return tuple(getattr(value, "shape", ()))
    shapes = {_stacked_shape(item) for item in value} or {()}
    shape = shapes.pop()
    return None if shape is None or shapes else (len(value), *shape)


def _has_under(path: str, known: Collection[str]) -> bool:
    return any(name.startswith(f"{path}.") for name in known)


def _nests(name: Any, value: Any, known: Collection[str]) -> bool:
    """Whether this entry makes its dict a tree."""
    if isinstance(value, Mapping):
        return True
    if not _is_list(value) or name in known or _holds_numbers(value):
        return False
    # In a flat dict, a list of arrays of one shape stands for one tensor.
    return _has_under(name, known) or _stacked_shape(value) is None


def _walk(branch: Any, prefix: str, leaves: dict[str, Any], known: Collection[str]) -> _Form:
    """Add the leaves under `branch` to `leaves`, and return its form."""
    items: Iterable[tuple[Any, Any]]
    if isinstance(branch, Mapping):
        kind, items = "dict", branch.items()
    else:
        _refuse_short(len(branch), prefix, known)
        kind, items = "tuple" if isinstance(branch, tuple) else "list", enumerate(branch)
    children: list[tuple[str | int, _Form]] = []
    for key, child in items:
        name = f"{prefix}{key}"
        if not isinstance(key, str | int):
            raise tensor_error(name, "must be named by a string")
        is_branch = _is_list(child) and name not in known and not _holds_numbers(child)
        if is_branch or isinstance(child, Mapping):
            children.append((key, _walk(child, f"{name}.", leaves, known)))
            continue
        if name in leaves:
            raise tensor_error(name, "is the name of two paths, joined by dots: rename a key")
        leaves[name] = child
        children.append((key, None))
    return {kind: children}


def _refuse_short(length: int, prefix: str, known: Collection[str]) -> None:
    """A list that leaves tensors out shifts the others, maybe onto ones of the same shape."""
    for missing in (f"{prefix}{length}", f"{prefix}arr_{length}"):
        if missing in known or _has_under(missing, known):
            raise tensor_error(
                missing,
                f"is missing from a list of {length}: give every tensor of the model's list, "
                "trained or not, or a dict by place for only some",
            )


def _build(form: Any, prefix: str, unplaced: dict[str, Any]) -> Any:
    ((kind, children),) = form.items()
    built = {}
    for key, child in children:
        name = f"{prefix}{key}"
        built[key] = unplaced.pop(name) if child is None else _build(child, f"{name}.", unplaced)
    return built if kind == "dict" else {"list": list, "tuple": tuple}[kind](built.values())
