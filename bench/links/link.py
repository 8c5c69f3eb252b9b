"""One party's link to the network, as a proxy on loopback that delays and paces its bytes."""

import asyncio
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

PIECE_BYTES = 16_384


class Direction:
    """A queue in front of a wire. All of a party's connections share it."""

    def __init__(self, delay: float, bits_per_second: float) -> None:
        self.delay = delay
        self.bits_per_second = bits_per_second
        self.carried = 0
        self._free_at = 0.0

    def arrival(self, count: int) -> float:
        """When `count` bytes that are sent now reach the other end."""
        self.carried += count
        start = max(self._free_at, time.monotonic())
        self._free_at = start + 8 * count / self.bits_per_second
        return self._free_at + self.delay


class Link:
    """Forwards to servers on loopback. Headers count towards its bytes."""

    def __init__(self, round_trip: float, bits_per_second: float) -> None:
        self.up = Direction(round_trip / 2, bits_per_second)
        self.down = Direction(round_trip / 2, bits_per_second)
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def to(self, url: str) -> str:
        """The address that reaches the server at `url` over this link."""
        port = urlsplit(url).port

        async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            # TCP's handshake takes a round trip.
            await asyncio.sleep(self.up.delay + self.down.delay)
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(
                _carry(reader, far_writer, self.up), _carry(far_reader, writer, self.down)
            )

        listen = asyncio.start_server(connected, "127.0.0.1", 0)
        server = asyncio.run_coroutine_threadsafe(listen, self._loop).result()
        return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def _carry(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, way: Direction
) -> None:
    on_the_wire: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue()

    async def send() -> None:
        with suppress(ConnectionError):
            while piece := await reader.read(PIECE_BYTES):
                on_the_wire.put_nowait((way.arrival(len(piece)), piece))
        on_the_wire.put_nowait(None)

    async def deliver() -> None:
        while due := await on_the_wire.get():
            arrival, piece = due
            await asyncio.sleep(arrival - time.monotonic())
            writer.write(piece)
        writer.close()

    await asyncio.gather(send(), deliver())
