"""A copy of one local node's traffic, read as docs/develop/wire.md describes it."""

import hashlib
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from federation import Array

KeyFile = dict[str, Any]
MODULUS = 2**31 - 1


class Exchange(NamedTuple):
    path: str
    received: bytes
    sent: bytes


@contextmanager
def tap(node_url: str) -> Iterator[tuple[str, list[Exchange]]]:
    """A URL that leads to the node, and the POST requests that have passed, with their answers."""
    traffic: list[Exchange] = []

    class Relay(BaseHTTPRequestHandler):
        def relay(self) -> None:
            received = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            node = HTTPConnection(node_url.removeprefix("http://"))
            node.request(self.command, self.path, received, dict(self.headers))
            answer = node.getresponse()
            sent = answer.read()
            node.close()
            if self.command == "POST":
                traffic.append(Exchange(self.path, received, sent))
            self.send_response_only(answer.status)
            self.send_header("Content-Type", answer.getheader("Content-Type", ""))
            self.send_header("Content-Length", str(len(sent)))
            self.end_headers()
            self.wfile.write(sent)

        do_GET = do_POST = do_PUT = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", traffic
        finally:
            server.shutdown()


def real_by_permuted(key: KeyFile) -> Array:
    """The permutation that a trainer's key holds."""
    cipher = Cipher(algorithms.ChaCha20(bytes.fromhex(key["seed"]), bytes(16)), None).encryptor()

    def shuffle(count: int) -> Array:
        items = np.arange(count)
        for last in range(count - 1, 0, -1):
            limit = 2**32 // (last + 1) * (last + 1)
            while (word := int.from_bytes(cipher.update(bytes(4)), "little")) >= limit:
                pass
            other = word % (last + 1)
            items[last], items[other] = items[other], items[last]
        return items

    segments, size = key["params"]["segments"], key["params"]["segment_size"]
    within = np.stack([segment * size + shuffle(size) for segment in range(segments)])
    across = shuffle(segments) if key["params"]["scheme"] == "case2" else np.arange(segments)
    real: Array = within[across].ravel()
    return real


def unpack(packed: bytes, count: int, subpackets: int) -> Array:
    width = (subpackets // count).bit_length() - 1
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
    low = bits[: count * width].reshape(count, width) @ (1 << np.arange(width))
    high = np.flatnonzero(bits[-(-count * width // 8) * 8 :]) - np.arange(count)
    indices: Array = (high << width) + low
    return indices


class View:
    """One round at node 1. Of the key it uses only what every node knows."""

    def __init__(self, traffic: list[Exchange], key: KeyFile, number: int) -> None:
        params = key["params"]
        self.subpackets = params["segments"] * params["segment_size"]
        written = params["written"]
        is_mixed = key.get("rules", {}).get("mix", False)
        private_bytes = 48 + 4 * written * (2 if is_mixed else 1)
        scope = b"pruw/1/update" + bytes.fromhex(key["instance"]) + struct.pack("<Q", number)
        self.positions: dict[str, Array] = {}
        """By each update's id: its permuted indices, or under mixing the node's shares of them."""
        for path, received, sent in traffic:
            if path.endswith("/updates"):
                public = received[4:-private_bytes]
                self.positions[hashlib.sha256(scope + public).hexdigest()] = (
                    np.frombuffer(received[-4 * written :], "<u4")
                    if is_mixed
                    else unpack(public[32 * params["nodes"] :], written, self.subpackets)
                )
            elif path.endswith("/open"):
                self.mixed_shares = np.frombuffer(sent, "<u4")
            elif path.endswith("/indices"):
                head = 4 + int.from_bytes(received[:4], "little")
                self.opened = np.frombuffer(received[head:], "<u4")

    def by_updates(self) -> dict[str, Array]:
        """Each update's list. A share is an index plus noise, so it is taken for the index."""
        return {update: own % self.subpackets for update, own in self.positions.items()}

    def by_opened_rows(self) -> dict[str, Array]:
        """A row goes to the update that had its share, or else to the one that had its place."""
        ids = sorted(self.positions)
        before = np.concatenate([self.positions[update] for update in ids])
        places = dict(zip(before.tolist(), range(len(before)), strict=True))
        rows = [places.get(share, at) for at, share in enumerate(self.mixed_shares.tolist())]
        senders = np.array(rows) // (len(before) // len(ids))
        return {update: self.opened[senders == sender] for sender, update in enumerate(ids)}


def opened_rows(traffic: list[Exchange]) -> Array:
    """The permuted index of each row of a guarded round, from the three openings that apply it."""
    body = next(exchange.received for exchange in traffic if exchange.path.endswith("/apply"))
    head = 4 + int.from_bytes(body[:4], "little")
    # An opening is a node's shares, its number, and its signature of 16 words.
    first, second, _ = np.frombuffer(body[head:], "<u4").astype(np.int64).reshape(3, -1)
    a, b = int(first[-17]), int(second[-17])
    # The share of node a is f(a) / a, and the index is f(0).
    factor = a * b * pow(b - a, -1, MODULUS) % MODULUS
    indices: Array = (first[:-17] - second[:-17]) % MODULUS * factor % MODULUS
    return indices
