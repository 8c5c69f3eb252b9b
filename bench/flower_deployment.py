"""Train a model of any size on a real SuperLink and SuperNodes, and print the figures as JSON."""

import argparse
import json
import re
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import pruw

APP = Path(__file__).parent / "flower_app"
sys.path += [str(APP), str(Path(__file__).parents[1] / "examples/flower")]

import engine  # noqa: E402

NODES = 4
TRAINERS = 2
ROUNDS = 3


@contextmanager
def dead_ends(count: int) -> Iterator[list[str]]:
    """Addresses of this process's own that refuse every connection."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for own in sockets:
            own.bind(("127.0.0.1", 0))
        yield [f"http://127.0.0.1:{own.getsockname()[1]}" for own in sockets]


def cut_off(key: Path, nodes: list[str], elsewhere: list[str]) -> None:
    """Leave a key no way to the nodes."""
    text = key.read_text()
    for node, dead_end in zip(nodes, elsewhere, strict=True):
        text = re.sub(rf"{re.escape(node)}\b", dead_end, text)
    key.write_text(text)
    try:
        pruw.Trainer(key, timeout=1).status()
    except pruw.UnavailableError:
        return
    raise RuntimeError(f"{key.name} still reaches the nodes")


def train(home: Path, keys: Path, kill: bool) -> dict[str, Any]:
    journals = [home / f"journal-{number}" for number in range(TRAINERS)]
    supernodes: list[engine.Config] = [
        {
            "pruw-key": str(keys / f"site-{number}.key"),
            "journal": str(journal),
            "killed-after-submit": 2 if kill and number == 0 else 0,
        }
        for number, journal in enumerate(journals)
    ]
    key = str(keys / "conductor.key")
    config: engine.Config = {"rounds": ROUNDS, "trainers": TRAINERS, "conductor-key": key}
    with engine.superlink(home, supernodes):
        start = time.monotonic()
        history = engine.run(home, config, APP)
        seconds = time.monotonic() - start
    messages = [json.loads(line) for path in journals for line in path.read_text().splitlines()]
    files = (path for path in (home / "supernode-0/pruw").rglob("*") if path.is_file())
    return {
        "rounds": history,
        "seconds": round(seconds),
        "clientapp_peak_bytes": 1024 * max(message["peak_kib"] for message in messages),
        "clientapp_most_cpu_seconds": round(max(message["cpu_seconds"] for message in messages), 1),
        "state_bytes": sum(path.stat().st_size for path in files),
    }


def check(keys: Path) -> dict[str, float]:
    """A value that was counted once is 1 of its step, and one that was counted twice is more."""
    from ramp_app import step

    with pruw.Trainer(keys / "owner.key", timeout=300) as reader:
        reader.sync()
        w = reader.weights()["w"]
    steps = w / step(w.size)
    return {
        "sum": float(w.sum(dtype=np.float64)),
        "most_steps": float(steps.max()),
        "mean_steps": float(steps.mean(dtype=np.float64)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=25_000_000)
    parser.add_argument("--write-rate", type=float, default=0.01)
    parser.add_argument("--kill", action="store_true", help="kill a ClientApp after its 2nd submit")
    parser.add_argument("--mix", action="store_true", help="mix without guarding the model")
    args = parser.parse_args()

    with (
        tempfile.TemporaryDirectory() as folder,
        pruw.LocalCluster(NODES) as cluster,
        dead_ends(NODES) as elsewhere,
    ):
        home = Path(folder)
        keys = home / "keys"
        weights = {"w": np.zeros(args.parameters, np.float32)}
        owner = pruw.Owner.create(
            cluster,
            "ramp",
            weights,
            keys,
            guarded=not args.mix,
            scheme="direct",
            mix=True,
            write_rate=args.write_rate,
            min_updates=TRAINERS,
            timeout=300,
        )
        for number in range(TRAINERS):
            path = keys / f"site-{number}.key"
            owner.enroll(path.stem).save(path)
            if not args.mix:
                cut_off(path, cluster.urls, elsewhere)
        print(json.dumps({**train(home, keys, args.kill), **check(keys)}))


if __name__ == "__main__":
    main()
