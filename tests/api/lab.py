"""Real nodes and conductors on loopback, driven only through the `pruw` command and HTTP."""

import hashlib
import json
import os
import random
import socket
import struct
import subprocess
from contextlib import ExitStack
from pathlib import Path

import requests

ROOT = Path(__file__).parents[2]
PRUW = Path(os.environ.get("PRUW_BINARY", ROOT / "target/debug/pruw")).resolve()
SPECS = {name: ROOT / f"openapi/{name}.json" for name in ("node", "conductor")}


def free_ports(count):
    """The first of `count` free ports in a row, below those of outgoing connections."""
    while True:
        first = random.SystemRandom().randrange(10_000, 20_000 - count)
        with ExitStack() as held:
            try:
                for port in range(first, first + count):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
        return first


def session(token=None):
    made = requests.Session()
    made.trust_env = False
    if token:
        made.headers["Authorization"] = f"Bearer {token}"
    return made


def save(path, tensors):
    """Writes lists of numbers as a safetensors file of f32 vectors."""
    header, data = {}, b""
    for name, values in tensors.items():
        start, data = len(data), data + struct.pack(f"<{len(values)}f", *values)
        header[name] = {"dtype": "F32", "shape": [len(values)], "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    path.write_bytes(struct.pack("<Q", len(text)) + text + data)


def load(path):
    """Reads a safetensors file of f32 tensors as flat lists."""
    content = path.read_bytes()
    start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:start])
    header.pop("__metadata__", None)
    return {
        name: memoryview(content[start:][slice(*tensor["data_offsets"])]).cast("f").tolist()
        for name, tensor in header.items()
    }


class Lab:
    """A folder, and the processes that run in it until the `with` block ends."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)

    def run(self, line):
        command = [PRUW, *line.split()]
        ran = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=120)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout.strip()

    def spawn(self, name, command, **options):
        pipes = {"stdout": subprocess.PIPE, "text": True}
        self.processes[name] = subprocess.Popen(command, cwd=self.folder, **pipes, **options)
        return self.processes[name]

    def start(self, name, line):
        """Starts a service, and gives its URL."""
        process = self.spawn(name, [PRUW, *line.split(), "--log-level", "error"])
        first = process.stdout.readline()
        assert first.startswith("listening on "), f"{name} did not start"
        return first.split()[-1]

    def kill(self, name):
        with self.processes.pop(name) as process:
            process.kill()

    def serve(self, node):
        return self.start(node, f"serve nodes/node-{node}")

    def cluster(self, nodes, flags=""):
        self.run(f"cluster init nodes --nodes {nodes} --base-port {free_ports(nodes)} {flags}")
        return [self.serve(node) for node in range(1, nodes + 1)]

    def create(self, tensors, flags=""):
        save(self.folder / "model.safetensors", tensors)
        files = "--cluster nodes/cluster.toml --weights model.safetensors --out keys"
        self.run(f"create digits {files} {flags}")

    def key(self, role):
        return json.loads((self.folder / f"keys/{role}.key").read_text())

    def at_node(self, node, role):
        """A session with a role's token for one node, and the model's URL there."""
        entry = self.key(role)["nodes"][node - 1]
        return session(entry["token"]), f"{entry['url']}/v1/models/digits"

    def push(self, delta):
        """Stages an update from the Rust trainer, and gives its id."""
        save(self.folder / "delta.safetensors", delta)
        line = "push --key keys/trainer.key --delta delta.safetensors --no-sync --json"
        return json.loads(self.run(line))["id"]

    def enroll(self, *names):
        for name in names:
            self.run(f"enroll {name} --key keys/owner.key --out keys/{name}.key")

    def push_as(self, name, delta, flags=""):
        """Has an enrolled Rust trainer push with its state file, and gives the update's id."""
        save(self.folder / "delta.safetensors", delta)
        line = f"push --key keys/{name}.key --state {name}.state --delta delta.safetensors"
        return json.loads(self.run(f"{line} --json {flags}"))["id"]

    def bare_update(self, number):
        """An update of zeros that node 1 takes in that round, in the JSON form."""
        key, salt = self.key("trainer"), random.randbytes(32)
        written = key["params"]["written"]
        place = bytes.fromhex(key["instance"]) + struct.pack("<QI", number, 1)
        commitment = hashlib.sha256(b"pruw/1/commitment" + place + salt + bytes(16 + 4 * written))
        return {
            "commitments": [commitment.hexdigest()] * len(key["nodes"]),
            "indices": list(range(written)),
            "salt": salt.hex(),
            "masks": [0] * 4,
            "symbols": [0] * written,
        }

    def commit(self):
        return json.loads(self.run("commit --key keys/conductor.key --json"))

    def pull(self):
        self.run("pull --key keys/trainer.key --out pulled.safetensors")
        return load(self.folder / "pulled.safetensors")

    def conduct(self, flags="", name="conductor"):
        """Starts a conductor, and gives its URL and its token."""
        line = "conduct --key keys/conductor.key"
        url = self.start(name, f"{line} --listen 127.0.0.1:0 {flags}")
        return url, self.run(f"{line} --print-token")
