"""The time and peak memory of large rounds of a guarded model, through two conductors.

It runs on Linux, with five nodes at their default limits, of which one is a spare.
"""

import argparse
import json
import subprocess
import tempfile
import time
import urllib.request
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import pruw

NODES = 5
CONDUCTORS = 2


class Service:
    """A node or a conductor that is running."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        assert process.stdout is not None
        self.pid = process.pid
        self.url = next(word for word in process.stdout.readline().split() if "://" in word)

    def peak_megabytes(self) -> int:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        [kibibytes] = [line.split()[1] for line in lines if line.startswith("VmHWM")]
        return round(int(kibibytes) * 1024 / 1e6)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / 100


@contextmanager
def service(*command: str | Path) -> Iterator[Service]:
    with subprocess.Popen(
        [*command, "--log-level", "off"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield Service(process)
        finally:
            process.terminate()


def train(urls: list[str], delta: np.ndarray, weight: float, number: int, key: Path) -> None:
    """Sends one update, with the delta turned so that each trainer writes other rows."""
    with pruw.Trainer(key, via=urls[number % len(urls)], timeout=600) as trainer:
        trainer.submit({"w": np.roll(delta, 17 * number)}, weight)


def commit(url: str, token: str, number: int) -> int:
    """Closes a round, and returns how many updates it included."""
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(f"{url}/v1/rounds/{number}/close", b"", headers)
    with urllib.request.urlopen(request) as answer:
        return len(json.load(answer)["included"])


@contextmanager
def phase(name: str, services: dict[str, list[Service]]) -> Iterator[None]:
    """Prints the seconds of what it surrounds, and the most CPU time of each kind of service."""
    before = {each.pid: each.cpu_seconds() for kind in services.values() for each in kind}
    began = time.perf_counter()
    yield
    line = f"{name:8}{time.perf_counter() - began:8.1f} s"
    for kind, running in services.items():
        cpu = max(each.cpu_seconds() - before[each.pid] for each in running)
        peak = max(each.peak_megabytes() for each in running)
        line += f"   {kind}: {cpu:6.1f} s of CPU, {peak:5} MB at most so far"
    print(line, flush=True)


def measure(options: argparse.Namespace, folder: Path, stack: ExitStack) -> None:
    def run(*arguments: str | Path) -> str:
        command = [options.pruw, *arguments]
        return subprocess.run(
            command, cwd=folder, check=True, stdout=subprocess.PIPE
        ).stdout.decode()

    run("cluster", "init", "nodes", "--nodes", str(NODES), "--base-port", str(options.base_port))
    homes = [folder / f"nodes/node-{node}" for node in range(1, NODES + 1)]
    services = {"node": [stack.enter_context(service(options.pruw, "serve", h)) for h in homes]}
    delta = np.random.default_rng(1).standard_normal(options.parameters, np.float32) / 64
    np.savez(folder / "model.npz", w=delta)
    with phase("create", services):
        model = ["model", "--cluster", "nodes/cluster.toml", "--weights", "model.npz"]
        run("create", *model, "--out", "keys", "--guarded", "--spare", "1", "--write-rate", "0.05")
    names = [f"t{number}" for number in range(options.trainers)]
    (folder / "names").write_text("\n".join(names))
    with phase("enroll", services):
        run("enroll", "--key", "keys/owner.key", "--names", "names", "--out", "trainers")

    conduct = [options.pruw, "conduct", "--key", folder / "keys/conductor.key"]
    services["conductor"] = [
        stack.enter_context(service(*conduct, "--listen", "127.0.0.1:0")) for _ in range(CONDUCTORS)
    ]
    urls = [conductor.url for conductor in services["conductor"]]
    token = run(*conduct[1:], "--print-token").strip()
    keys = [folder / f"trainers/{name}.key" for name in names]
    for number in range(1, options.rounds + 1):
        with phase("submit", services), ThreadPoolExecutor(options.threads) as pool:
            list(pool.map(partial(train, urls, delta, 1 / len(keys)), range(len(keys)), keys))
        with phase("commit", services):
            if commit(urls[0], token, number) != len(keys):
                raise RuntimeError("the round dropped an update")
        with phase("read", services), pruw.Trainer(keys[0], via=urls[1], timeout=600) as reader:
            reader.sync()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pruw", type=lambda path: Path(path).resolve(), required=True)
    parser.add_argument("--parameters", type=int, default=200_000)
    parser.add_argument("--trainers", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--base-port", type=int, default=17500)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=pruw.PruwWarning)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        measure(options, Path(folder), stack)


if __name__ == "__main__":
    main()
