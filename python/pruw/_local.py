"""Real node processes on this machine."""

import os
import sys
from pathlib import Path
from typing import Self

from . import _native
from ._errors import ClusterError
from ._key import StrPath

# A node loads the native module alone, so it needs neither NumPy nor this process's import path.
_NODE = (
    "import sys; sys.path.append(sys.argv.pop(1)); import _native; "
    "sys.exit(_native.main(sys.argv, (sys.executable, [])))"
)


def launcher() -> tuple[str, list[str]]:
    """The executable and the arguments that start the `pruw` command for a node."""
    if not _native.HAS_NODE:
        raise ClusterError(
            "this build of pruw is for trainers only, and has no node and no command"
        )
    return sys.executable, ["-I", "-S", "-c", _NODE, os.path.dirname(_native.__file__)]


class LocalCluster:
    """Nodes on loopback, for trying pruw and for tests. They keep nothing private from you.

    They run until `close`, the end of a `with` block or the end of this process.
    """

    def __init__(self, nodes: int = 4, *, dir: StrPath | None = None, tls: bool = False) -> None:
        """Start `nodes` nodes on free ports, in a folder that is removed with them.

        With `dir` they live there and keep their models. A cluster that is already in `dir` is
        started as it is.
        """
        if nodes < 0:
            raise ClusterError("nodes cannot be negative")
        folder = None if dir is None else os.path.abspath(dir)
        command = launcher()
        self._native = _native.LocalCluster(nodes, folder, tls, command)
        self.file: Path = self._native.file()
        """Its `cluster.toml`."""
        self.urls: list[str] = self._native.urls()
        """Where the nodes listen."""

    def kill(self, node: int) -> None:
        """End a node with SIGKILL. Nodes are numbered from 1."""
        self._native.kill(node)

    def restart(self, node: int) -> None:
        """Start a node again, and wait until it listens."""
        self._native.restart(node)

    def close(self) -> None:
        """Stop the nodes."""
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"LocalCluster({len(self.urls)} nodes in {self.file.parent})"
