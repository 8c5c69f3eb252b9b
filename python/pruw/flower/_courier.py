"""The server's part in carrying a guarded model's files, so that sites need no way to the nodes."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from flwr.app import ArrayRecord, Message

from .._conductor import Conductor
from .._errors import PruwError, UnavailableError
from .._results import Receipt
from . import _protocol as protocol

_UPLOADS_AT_ONCE = 4


class Courier:
    """Puts published reads into messages, and takes sealed updates from replies to the nodes."""

    def __init__(self, conductor: Conductor) -> None:
        self.names: dict[int, str] = {}
        """The enrolled name that each Flower node has told. Nodes check what it signs, not this."""
        self._conductor = conductor
        self._since: dict[int, int] = {}

    def note(self, reply: Message) -> None:
        """Remember who a site is, and which read it needs next."""
        node = reply.metadata.src_node_id
        # A site that fails may have lost its copy, so it gets the whole model next.
        self._since.pop(node, None)
        record = reply.content.config_records.get(protocol.RECORD) if reply.has_content() else None
        if record is None:
            return
        if isinstance(name := record.get(protocol.NAME), str):
            self.names[node] = name
        if isinstance(since := record.get(protocol.SINCE), int) and since >= 0:
            self._since[node] = since

    def enclose_reads(self, messages: Iterable[Message], *, values: bool) -> None:
        """Give each message the read that its site needs. Sites that need the same share one."""
        reads: dict[int | None, ArrayRecord] = {}
        for message in messages:
            since = self._since.get(message.metadata.dst_node_id)
            if since not in reads:
                reads[since] = protocol.enclose(self._conductor.publish(since, values=values))
            message.content[protocol.FILE] = reads[since]

    def stage(self, replies: list[Message]) -> list[Receipt | PruwError]:
        """For each reply the receipt of its sealed update, or why the nodes do not take it."""
        with ThreadPoolExecutor(_UPLOADS_AT_ONCE) as pool:
            return list(pool.map(self._stage_one, replies))

    def _stage_one(self, reply: Message) -> Receipt | PruwError:
        try:
            return self._conductor.stage(protocol.enclosed(reply.content, "a sealed update"))
        except PruwError as error:
            if isinstance(error, UnavailableError) and error.code is None:
                raise
            # One site's bad file, old file or revoked key must not end the others' round.
            return error
