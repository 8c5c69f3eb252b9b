"""Flower's simulation engine behind a SuperLink of its own, which talks to this machine only."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

APP = Path(__file__).parent
START_SECONDS = 120


def environment(home: Path) -> dict[str, str]:
    """Switches off telemetry, update checks and run-time installs, for Flower and for Ray."""
    # Without this file Ray asks the cloud metadata addresses where it runs, usage stats or not.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        **os.environ,
        "HOME": str(home),
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(sys.path),
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        # Despite its name, this keeps Ray on loopback on any system.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "OMP_NUM_THREADS": "1",
    }


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def superlink(home: Path) -> Iterator[None]:
    """Run a SuperLink that simulates its SuperNodes, with its files in `home`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "own"\n[superlink.own]\naddress = "127.0.0.1:{port}"\n'
        "insecure = true\n"
    )
    command = ["flower-superlink", "--insecure", "--simulation", "--port", str(port)]
    log = home / "superlink.log"
    with log.open("w") as out:
        process = subprocess.Popen(command, env=environment(home), stdout=out, stderr=out)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _listens(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the SuperLink did not start:\n{log.read_text()}")
            time.sleep(0.2)
        yield
    finally:
        process.terminate()
        process.wait()


def run(home: Path, config: Mapping[str, str | int]) -> list[dict[str, float]]:
    """`flwr run` the app on that SuperLink, and return each round's metrics."""
    history = home / "history.json"
    history.unlink(missing_ok=True)
    settings = {**config, "history": str(history)}
    command = ["flwr", "run", str(APP), "--stream", "--run-config"]
    command += [" ".join(f"{name}={json.dumps(value)}" for name, value in settings.items())]
    command += ["--federation-config"]
    command += [f"num-supernodes={config['trainers']} client-resources-num-cpus=1"]
    subprocess.run(command, env=environment(home), stdout=sys.stderr, check=True)
    if not history.exists():
        raise RuntimeError("the Flower run failed: its log is above")
    rounds: list[dict[str, float]] = json.loads(history.read_text())
    return rounds
