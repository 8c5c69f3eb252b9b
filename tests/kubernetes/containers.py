"""Runs a container's command as the Dockerfile sets it up, in namespaces made by bubblewrap.

This system's /usr stands in for the image's Debian, and the tests' binary for its release build.
"""

import json
import os
import re
import signal
import ssl
import subprocess
import time
import urllib.request
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

ROOT = Path(__file__).parents[2]
BINARY = os.environ["PRUW_BINARY"]
_LAST_STAGE = (ROOT / "Dockerfile").read_text().rsplit("\nFROM ", 1)[1]


def instruction(name: str) -> str:
    """The argument of the one such instruction in the image's last stage."""
    [argument] = re.findall(rf"^{name} (.*)$", _LAST_STAGE, re.MULTILINE)
    return argument


def run(*command: str | Path, stdin: str | None = None, cwd: Path | None = None) -> str:
    done = subprocess.run(
        command, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr + done.stdout
    return done.stdout


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not holds():
        assert time.monotonic() < deadline, f"never: {what}"
        time.sleep(0.1)


def fetch(url: str, token: str | None = None, method: str = "GET") -> str | None:
    """A good answer's body. Like a kubelet's probe, it takes any certificate."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_NONE
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(url, headers=headers, method=method)
    try:
        with urllib.request.urlopen(request, context=tls, timeout=90) as answer:
            return answer.read().decode()
    except OSError:
        return None


def assert_trained(folder: Path, rounds: int) -> None:
    """`trained.safetensors` is the sample model, plus half of each sample delta in each round."""
    model, first, second = (
        load_file(folder / f"files/{name}.safetensors") for name in ("model", "delta-1", "delta-2")
    )
    trained = load_file(folder / "trained.safetensors")
    assert trained.keys() == model.keys()
    for name, values in model.items():
        expected = values + rounds * (first[name] + second[name]) / 2
        np.testing.assert_allclose(trained[name], expected, atol=1e-5)


@dataclass
class Container:
    """A container with a read-only root, no capabilities, and neither /tmp nor /proc."""

    args: list[str]
    env: dict[str, str]
    mounts: list[tuple[Path, str, bool]]
    """Each one's source, its target, and whether it is read-only."""
    entrypoint: list[str] = field(default_factory=lambda: json.loads(instruction("ENTRYPOINT")))

    def command(self, line: Sequence[str], *options: str) -> list[str]:
        user, group = instruction("USER").split(":")
        binary = instruction("COPY").split()[-1]
        command = ["bwrap", *options, "--unshare-user", "--unshare-pid", "--as-pid-1"]
        command += ["--uid", user, "--gid", group, "--cap-drop", "ALL", "--die-with-parent"]
        for path in ("/usr", "/bin", "/lib", "/lib64", "/etc/ssl"):
            command += ["--ro-bind-try", path, path]
        command += ["--tmpfs", os.path.dirname(binary), "--ro-bind", BINARY, binary]
        command += ["--dev", "/dev", "--dir", instruction("WORKDIR")]
        for source, target, is_read_only in self.mounts:
            command += ["--ro-bind" if is_read_only else "--bind", str(source), target]
        command += ["--remount-ro", "/", "--chdir", instruction("WORKDIR"), "--clearenv"]
        for name, value in {"PATH": "/usr/local/bin:/usr/bin:/bin", **self.env}.items():
            command += ["--setenv", name, value]
        return [*command, *line]

    def exec(self, *line: str) -> str:
        """Runs another command with this container's environment and mounts."""
        return run(*self.command(line))

    def run(self, *args: str) -> str:
        """Runs the container to its end, with `args` in place of its own if there are any."""
        return self.exec(*self.entrypoint, *(args or self.args))

    def start(self) -> None:
        reading, writing = os.pipe()
        command = self.command([*self.entrypoint, *self.args], "--info-fd", str(writing))
        self._process = subprocess.Popen(
            command, pass_fds=[writing], stdout=subprocess.PIPE, text=True
        )
        os.close(writing)
        with open(reading) as info:
            self._pid = json.load(info)["child-pid"]
        assert self._process.stdout is not None
        assert self._process.stdout.readline().startswith("listening on ")

    def stop(self) -> None:
        """Process 1 gets no default handlers, so this shows that pruw has its own."""
        with self._process:
            os.kill(self._pid, signal.SIGTERM)
        assert self._process.returncode == 0
