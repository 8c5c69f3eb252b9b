"""Release 1's command with today's nodes, and the steps of docs/upgrading.md."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import load_file

# This is what release 1's `pruw` script does, without the time that importing NumPy takes.
MAIN = "import sys, _native; sys.exit(_native.main(sys.argv, (sys.executable, [])))"
OLD = [sys.executable, "-S", "-c", MAIN]
NEW = [os.environ["PRUW_BINARY"]]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.environ["PRUW_RELEASE_1"] + "/python/pruw"}


class Site:
    """A folder with nodes, keys and the files of `pruw sample`."""

    def __init__(self, folder):
        self.folder = folder
        self.nodes = {}
        self.run(OLD, "sample files")
        self.expected = self.values("files/model")

    def run(self, program, line):
        command = [*program, *line.split()]
        done = subprocess.run(
            command, cwd=self.folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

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
        self.run(OLD, f"create digits {files} --write-rate 1 {options}")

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


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for node in list(site.nodes):
        site.stop(node)


@pytest.mark.parametrize("scheme, nodes", [("case1", 5), ("direct", 3)])
def test_the_old_command_works_with_new_nodes(site, scheme, nodes):
    site.set_up(NEW, nodes)
    site.create(f"--scheme {scheme} --spare 1")
    site.round([OLD, NEW], OLD)
    site.stop(2)
    site.round([OLD, NEW], NEW)
    site.start(NEW, 2)
    [repaired] = json.loads(site.run(OLD, "repair --key keys/owner.key --json"))["repaired"]
    assert repaired["node"] == 2
    assert json.loads(site.run(OLD, "status --key keys/trainer.key --json"))["version"] == 2
    for line in ("enroll ada", "keys", "revoke ada", "rotate --out next", "reissue --out next"):
        site.run(OLD, f"{line} --key {'next' if 'reissue' in line else 'keys'}/owner.key")
    site.round([OLD, NEW], OLD, "next")
    site.assert_exact(OLD, "next")
    site.run(OLD, "delete --key next/owner.key")


def test_a_running_cluster_is_upgraded_and_then_mixes(site):
    site.set_up(OLD, 4)
    site.create("--scheme direct --spare 1")
    for node in range(1, 5):
        site.round([OLD, OLD], OLD)
        site.stop(node)
        site.start(NEW, node)
    site.round([OLD, NEW], NEW)

    def unpaired():
        return json.loads(site.run(NEW, "status --key keys/owner.key --json"))["unpaired"]

    assert unpaired() == [1, 2, 3, 4]
    site.run(NEW, "repair --key keys/owner.key")
    assert unpaired() == []
    site.assert_exact(OLD)
    site.run(NEW, "rotate --key keys/owner.key --out next --mix")
    site.round([NEW, NEW], NEW, "next")
    site.assert_exact(NEW, "next")
