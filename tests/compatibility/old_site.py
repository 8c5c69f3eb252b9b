"""A cluster on which an old release's command and today's take turns."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
from safetensors.numpy import load_file, save_file

# This is what that release's `pruw` script does, without the time that importing NumPy takes.
MAIN = "import sys, _native; sys.exit(_native.main(sys.argv, (sys.executable, [])))"
OLD = [sys.executable, "-S", "-c", MAIN]
NEW = [os.environ["PRUW_BINARY"]]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.environ["PRUW_OLD_RELEASE"] + "/python/pruw"}


class Site:
    """A folder with nodes, keys and the files of `pruw sample`."""

    def __init__(self, folder):
        self.folder = folder
        self.nodes = {}
        self.run(OLD, "sample files")
        self.expected = self.values("files/model")
        for number in (1, 2):
            self.thin_out(self.folder / f"files/delta-{number}.safetensors")

    @staticmethod
    def thin_out(delta):
        """Clears most of each tensor, so that a sparse update holds all that is left."""
        tensors = {name: values.copy() for name, values in load_file(delta).items()}
        for values in tensors.values():
            values.reshape(-1)[values.size // 4 :] = 0
        save_file(tensors, delta)

    def run(self, program, line, code=0):
        """Gives what the command printed, or its error if it is to fail with `code`."""
        command = [*program, *line.split()]
        done = subprocess.run(
            command, cwd=self.folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout

    def set_up(self, program, count):
        entries = []
        for node in range(1, count + 1):
            with socket.create_server(("127.0.0.1", 0)) as free:
                port = free.getsockname()[1]
            entries.append(self.run(program, f"node init node-{node} --listen 127.0.0.1:{port}"))
            self.start(program, node)
        (self.folder / "cluster.toml").write_text("".join(entries))

    def start(self, program, node):
        command = [*program, "serve", "--log-level", "error", f"node-{node}"]
        self.nodes[node] = subprocess.Popen(
            command, cwd=self.folder, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True
        )
        assert "listening" in self.nodes[node].stdout.readline()

    def stop(self, node):
        with self.nodes.pop(node) as process:
            process.terminate()

    def create(self, options):
        files = "--cluster cluster.toml --weights files/model.safetensors --out keys"
        self.run(OLD, f"create digits {files} {options}")

    def round(self, trainers, conductor, keys="keys"):
        for number, program in enumerate(trainers, start=1):
            delta = f"--delta files/delta-{number}.safetensors --state {number}.state"
            self.run(program, f"push --key {keys}/trainer.key --weight 0.5 {delta}")
            self.expected += self.values(f"files/delta-{number}") / 2
        committed = json.loads(self.run(conductor, f"commit --key {keys}/conductor.key --json"))
        assert committed["included"] == len(trainers)

    def values(self, name):
        tensors = load_file(self.folder / f"{name}.safetensors")
        return np.concatenate([tensors[key].ravel() for key in sorted(tensors)], dtype=float)

    def assert_exact(self, program, keys="keys"):
        self.run(program, f"pull --key {keys}/trainer.key --out pulled.safetensors")
        np.testing.assert_allclose(self.values("pulled"), self.expected, atol=1e-5)
        self.run(program, f"verify --key {keys}/owner.key")
