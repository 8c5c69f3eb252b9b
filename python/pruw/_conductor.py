"""The conductor."""

import json
from typing import Any

from . import _native
from ._errors import file_content, warn, whole_number
from ._key import Key, StrPath, as_key
from ._results import Committed, Receipt, Status, build, parse_status


def _committed(data: dict[str, Any]) -> Committed:
    dropped = {update["id"]: update["reason"] for update in data["dropped"]}
    return build(Committed, data, dropped=dropped)


class Conductor:
    """Closes rounds, and never sees the model. It may die at any step or run twice at once."""

    def __init__(self, key: Key | StrPath, *, timeout: float = 30, heal: bool = True) -> None:
        """Take a conductor's or an owner's key. No node is contacted yet.

        A commit goes on to catch up the nodes that are behind. With `heal=False` it returns at
        once, and leaves that to `heal()`, which may run in another thread.
        """
        self.key = as_key(key)
        self._native = _native.Conductor(self.key._native, timeout, heal)

    def commit(self, round: int | None = None) -> Committed:
        """Close the open round, or finish one that was left half closed.

        With `round`, close that one or return its result, which is safe to repeat.
        """
        data = json.loads(self._native.commit(round))
        warn(data["warnings"])
        return _committed(data)

    def stage(self, sealed: bytes) -> Receipt:
        """Hand a trainer's sealed update to the nodes of a guarded model. It is safe to repeat."""
        data = json.loads(self._native.stage(file_content("sealed", sealed)))
        return Receipt(data["round"], data["id"])

    def publish(self, since: int | None = None, *, values: bool = True) -> bytes:
        """The latest version of a guarded model, as one file for every trainer to `receive`.

        The conductor cannot read it. With `since`, it is for trainers whose `since` is that or
        higher, and has only the changes where that is smaller. Without `values`, it tells trainers
        only the open round and what has become of their updates.
        """
        return self._native.publish(None if since is None else whole_number("since", since), values)

    def heal(self) -> list[int]:
        """Bring the nodes that are behind up to date while training goes on, and return them.

        The other nodes hand them their shares, of which the conductor learns nothing. A node that
        stays behind gets a warning. One that is empty or damaged needs `Owner.repair`.
        """
        caught_up, warnings = self._native.heal()
        warn(warnings)
        return caught_up

    def rounds(self, *, before: int | None = None, limit: int = 20) -> list[Committed]:
        """Up to `limit` closed rounds below `before`, newest first."""
        return [_committed(data) for data in json.loads(self._native.rounds(before, limit))]

    def status(self) -> Status:
        """The state of the model at each node."""
        return parse_status(self._native.status())

    def __repr__(self) -> str:
        return f"Conductor({self.key})"
