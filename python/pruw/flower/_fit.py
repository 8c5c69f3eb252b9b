"""Which of Flower's strategies, wrappers and mods fit pruw, and what to use for the others.

Flower tells a strategy nothing of its wrappers, and a mod nothing of the other mods. Those that
work on arrays find none outside `PruwMod`, and mostly go on in silence. So this module looks for
them among the callers, and in the trainers' replies. Both can change in any release of Flower.
"""

import inspect
import re
from collections.abc import Iterable, Iterator
from logging import WARNING
from types import FrameType

from flwr.app import ArrayRecord, Message
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.common import log
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy.fedopt import FedOpt

from .._errors import InputError, warn

TESTED_FLOWER = "1.42"
USE_STRATEGY = "use PruwFedAvg or PruwFedProx alone"
_USE_LOCAL_DP = "for differential privacy, list flwr.clientapp.mod.LocalDpMod after PruwMod"

_FITTING = (flower.Strategy, flower.FedAvg, flower.FedProx)
# These need the model and each round's mean, and no single update.
_SERVER_OPTIMISERS = (flower.FedAdagrad, flower.FedAdam, flower.FedAvgM, flower.FedYogi, FedOpt)

# What Flower's mods say when they cannot work, with what the user should do then.
_MOD_FAILURES = {
    r"^(LocalDpMod|fixedclipping_mod|adaptiveclipping_mod) expects": (
        "list PruwMod before it, and reply with one ArrayRecord"
    ),
    r"^(fixedclipping_mod|adaptiveclipping_mod) requires": (
        f"its wrapper cannot add noise to a model that it never sees, so {_USE_LOCAL_DP}"
    ),
    r"Unsupported serialization type.*pruw\.file": "list PruwMod before any mod that needs arrays",
    r"secaggplus_configs": (
        "remove secagg_mod and secaggplus_mod, since PruwMod already keeps updates from the server"
    ),
    r"fitins\.parameters": (
        "client_fn and the mods of flwr.client.mod take the legacy messages, so use @app.train() "
        "and the mods of flwr.clientapp.mod"
    ),
}


def check_version(version: str) -> None:
    """Warn of a Flower that was installed past the package's pin."""
    if not version.startswith(f"{TESTED_FLOWER}."):
        warning = (
            f"pruw.flower is tested only with Flower {TESTED_FLOWER}. With {version}, a wrapper or "
            f"mod that cannot work may go unnoticed: pip install 'flwr=={TESTED_FLOWER}.*'"
        )
        warn([warning])


def check_class(cls: type) -> None:
    """Refuse a strategy or wrapper that is, or inherits from, one that needs the arrays."""
    for base in cls.__mro__:
        if not base.__module__.startswith("flwr.") or base in _FITTING:
            continue
        if base.__name__.startswith("DifferentialPrivacy"):
            raise InputError(
                f"{base.__name__} would add no noise, since the server sees neither updates nor "
                f"model: {USE_STRATEGY}, and {_USE_LOCAL_DP}"
            )
        other_way = ", or wrap it in PruwAggregation" if base in _SERVER_OPTIMISERS else ""
        raise InputError(
            f"{base.__name__} works on updates or a model, and the server sees neither: "
            f"{USE_STRATEGY}{other_way}"
        )


def check_wrapped(strategy: object) -> None:
    """Refuse to give a strategy the mean in place of each update, if it needs single ones."""
    if not isinstance(strategy, flower.Strategy):
        raise InputError("give PruwAggregation an instance of a class of flwr.serverapp.strategy")
    for base in (base for own in _with_inner(strategy) for base in type(own).__mro__):
        if base.__module__.startswith("pruw."):
            raise InputError(f"{base.__name__} needs no PruwAggregation around it")
        if not base.__module__.startswith("flwr.") or base in _FITTING + _SERVER_OPTIMISERS:
            continue
        if base.__name__.startswith("DifferentialPrivacy"):
            raise InputError(
                f"{base.__name__} would protect nobody from the server, which reads the mean "
                f"before its noise: create the model with dp_epsilon, or {_USE_LOCAL_DP}"
            )
        raise InputError(
            f"{base.__name__} works on single updates, and the server sees only their mean: wrap "
            "FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad or FedProx"
        )


def setting(strategy: flower.Strategy, name: str, default: str) -> str:
    """A setting of a strategy, or of the first one inside it that has it."""
    found = (getattr(own, name) for own in _with_inner(strategy) if hasattr(own, name))
    return str(next(found, default))


def _with_inner(strategy: flower.Strategy) -> list[flower.Strategy]:
    """A strategy, and those that it holds at any depth."""
    found = [strategy]
    for outer in found:
        held = (own for own in vars(outer).values() if isinstance(own, flower.Strategy))
        found += [own for own in held if own not in found]
    return found


def check_wrappers(strategy: flower.Strategy, arrays: ArrayRecord | None = None) -> None:
    """Refuse the strategies that are calling this one, if they count on its arrays."""
    for frame in _callers():
        if frame.f_code.co_varnames[:1] != ("self",):
            continue
        wrapper = frame.f_locals.get("self")
        if not isinstance(wrapper, flower.Strategy) or wrapper is strategy:
            continue
        check_class(type(wrapper))
        if arrays:
            raise InputError(
                f"{type(wrapper).__name__} holds a model that training will never change, and "
                f"sees no update: {USE_STRATEGY}, or start a wrapper that needs no arrays with an "
                "empty ArrayRecord()"
            )


def check_replies(replies: Iterable[Message]) -> None:
    """Refuse replies to `train` that show a ClientApp whose mods cannot do their job."""
    for reply in replies:
        node = reply.metadata.src_node_id
        if reply.has_error():
            reason = reply.error.reason or ""
            for pattern, remedy in _MOD_FAILURES.items():
                if re.search(pattern, reason):
                    raise InputError(f"node {node} cannot train: {remedy}. It says: {reason}")
        elif reply.content.array_records:
            raise InputError("a trainer sent its weights to the server: add PruwMod to its app")
        elif any("norm_bit" in record for record in reply.content.metric_records.values()):
            raise InputError(
                f"node {node} has adaptiveclipping_mod, whose norm nothing adapts: {_USE_LOCAL_DP}"
            )


def warn_of_outer_mods() -> None:
    """Name the mods that are listed before `PruwMod`. Whether they want arrays cannot be told."""
    links = (frame for frame in _callers() if frame.f_code.co_name == "new_ffn")
    mods = [frame.f_locals.get("_mod") for frame in links]
    # The innermost is `PruwMod`, or the mod that calls it.
    for mod in mods[1:]:
        if mod not in (arrays_size_mod, message_size_mod):
            name = getattr(mod, "__name__", type(mod).__name__)
            log(WARNING, "pruw: %s is listed before PruwMod, so it sees no arrays", name)


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame.f_back if frame else None
    while frame is not None:
        yield frame
        frame = frame.f_back
